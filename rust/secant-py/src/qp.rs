//! `solve_qp`.

use std::sync::{Mutex, PoisonError};

use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use secant_core::qp::{self, Inner, Quadratic};
use secant_core::runtime::Budget;

use crate::calls::Invoke;
use crate::errors::{exception, in_python, in_rust};
use crate::lender::Lender;
use crate::number::{Any, Arithmetic, Number};
use crate::observer::{Watch, Watcher, new_space};
use crate::operators::{Matrix, Rows, constraints};
use crate::outcome::{Report, with_notes};
use crate::plan::Plan;
use crate::recipes::PreconditionerRecipe;

/// With fewer variables than this, the allocator is quicker than the reuse of vectors.
const LEAST_FOR_WORKSPACE: usize = 2000;

/// The report, the multipliers of the rows and of the bounds, a certificate, and the exception that cut the run short.
type Ending<'py> = (Report, Any<'py>, Any<'py>, Option<Any<'py>>, Option<Py<PyAny>>);

/// A `secant._quadratic.constrained.Program`.
#[derive(FromPyObject)]
pub struct Program<'py> {
    h: PyRef<'py, Matrix>,
    c: Any<'py>,
    x0: Option<Any<'py>>,
    bounds: Option<(Any<'py>, Any<'py>)>,
    rows: Vec<Rows<'py>>,
}

#[pyfunction]
pub fn solve_qp<'py>(
    program: Program<'py>,
    plan: &Plan,
    preconditioner: &PreconditionerRecipe,
    threads: Option<usize>,
    memory_limit: usize,
    watch: &Watch,
) -> PyResult<Ending<'py>> {
    let (py, c, x0) = (program.c.py(), f64::array(&program.c)?, program.x0.as_ref().map(f64::array).transpose()?);
    let c = (*c).as_ref();
    let space = new_space(c.len(), threads, Budget::new(memory_limit, c.len() >= LEAST_FOR_WORKSPACE));
    let h = program.h.operator(py, &space)?;
    let space = space.for_work(h.entries() + c.len());
    let bounds =
        program.bounds.map(|(lower, upper)| PyResult::Ok([f64::array(&lower)?, f64::array(&upper)?])).transpose()?;
    let constraints = constraints(py, c.len(), &program.rows)?;
    let bounds = bounds.as_ref().map(|both| both.each_ref().map(|side| (**side).as_ref()));
    let quadratic = Quadratic { h: &h, c, bounds, constraints: &constraints };

    let lender = Mutex::new(Lender::default());
    let method = || {
        let lender = &mut lender.lock().unwrap_or_else(PoisonError::into_inner);
        in_python(|py| Ok((plan.rule.get().build(py, lender)?, plan.step.get().build(py, lender)?)))
    };
    let inner = Inner { request: plan.request, selection: preconditioner.selection(py, &space)?, method: &method };
    let (tolerances, mut watcher) = (plan.tolerances(py)?, Watcher::new(watch, Arithmetic::Floats));
    watcher.maxiter = plan.request.maxiter.unwrap_or(qp::DEFAULT_MAXITER);
    let x0 = x0.as_deref().map(AsRef::as_ref);
    let solution = in_rust(py, || qp::solve(&space, quadratic, x0, (&inner, tolerances), &mut watcher))?;
    let x = f64::hand_over(py, solution.x)?;
    let report = Report {
        x: if solution.is_single { x.invoke_method("astype", ("float32",))? } else { x }.unbind(),
        status: solution.status.into(),
        message: with_notes(solution.message, &solution.notes),
        matvecs: solution.products,
        residual_norm: solution.history[solution.history.len() - 1],
        relative_error: Some(solution.relative_error),
        history: PyArray1::from_vec(py, solution.history).unbind(),
        notes: PyTuple::new(py, solution.notes)?.unbind(),
        events: Vec::new(),
        layout: h.layout().into(),
        rule: solution.chosen.rule,
        preconditioner: solution.chosen.preconditioner,
    };
    let [of_rows, of_bounds] = solution.multipliers.map(|multipliers| f64::hand_over(py, multipliers));
    let certificate = solution.certificate.map(|certificate| f64::hand_over(py, certificate)).transpose()?;
    Ok((report, of_rows?, of_bounds?, certificate, solution.error.map(|error| exception(py, error))))
}
