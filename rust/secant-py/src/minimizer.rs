//! A minimisation that its caller drives.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, TryLockError};

use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};
use secant_core::engine::{self, Units};
use secant_core::hessian::Pattern;
use secant_core::rules::{self, Context, Task};
use secant_core::runtime::Vector;
use secant_core::saved::Save;
use secant_core::smooth::{self, Answer, Bounds, Evaluate, Goal, Next, Outcome, Point, Refit, Source};

use crate::approximation::Approximation;
use crate::arrays;
use crate::calls::Invoke;
use crate::errors::{in_python, in_rust, to_python};
use crate::lender::Lender;
use crate::number::{Any, Arithmetic, Number, returned_number, returned_vector};
use crate::operators::lend_functions;
use crate::recipes::{RuleRecipe, StepRecipe};
use crate::saved::{export, import};
use crate::snapshot::Presentation;
use crate::state::State;
use crate::system::System;

/// A `secant._smooth.request.Request`.
#[derive(FromPyObject)]
pub struct Request<'py> {
    pub rule: PyRef<'py, RuleRecipe>,
    pub step: PyRef<'py, StepRecipe>,
    safeguards: bool,
    gtol: Option<f64>,
    rtol: Option<f64>,
    ftol: Option<f64>,
    may_probe: bool,
    maxiter: Option<usize>,
    max_step: f64,
    bounds: Option<(Any<'py>, Any<'py>)>,
    /// Where a sparse `B₀` comes from: "matrix", "function" or "differences".
    source: Option<String>,
    /// `indptr` and `indices`, which Python has checked.
    pattern: Option<(Any<'py>, Any<'py>)>,
}

impl Request<'_> {
    fn source(&self) -> PyResult<Option<Source>> {
        let copy = |indices: &Any| Vector::copied((*arrays::indices(indices)?).as_ref()).map_err(to_python);
        let read =
            |(starts, columns): &(Any, Any)| PyResult::Ok(Pattern { starts: copy(starts)?, columns: copy(columns)? });
        Ok(match self.source.as_deref() {
            None => None,
            Some("matrix") => Some(Source::Matrix),
            Some("function") => Some(Source::Function),
            Some(_) => Some(Source::Differences(self.pattern.as_ref().map(read).transpose()?)),
        })
    }

    pub fn start(&self, mut context: Context<f64>, x0: &[f64], lender: &mut Lender) -> PyResult<smooth::Minimizer> {
        let (py, &Self { gtol, rtol, ftol, may_probe, max_step, .. }) = (self.rule.py(), self);
        let read =
            |(lower, upper): &(Any, Any)| PyResult::Ok(Bounds { lower: f64::array(lower)?, upper: f64::array(upper)? });
        let maxiter = self.maxiter.unwrap_or(smooth::default_maxiter(x0.len()));
        let goal = Goal {
            gtol,
            rtol,
            ftol,
            may_probe,
            maxiter,
            max_step,
            bounds: self.bounds.as_ref().map(read).transpose()?,
            source: self.source()?,
        };
        context.safeguards = self.safeguards;
        lend_functions(py, &mut context, lender)?;
        let method = (self.rule.build_smooth(py, lender)?, self.step.build(py, lender)?);
        smooth::Minimizer::new(context, method, x0, goal).map_err(to_python)
    }
}

/// Waiting for the lock would never end if a plugin of this very run were the caller.
pub fn exclusively<T>(mutex: &Mutex<T>) -> PyResult<MutexGuard<'_, T>> {
    match mutex.try_lock() {
        Ok(guard) => Ok(guard),
        Err(TryLockError::Poisoned(poisoned)) => Ok(poisoned.into_inner()),
        Err(TryLockError::WouldBlock) => Err(PyRuntimeError::new_err(
            "a step is being taken already, by another thread or by a plugin that is waiting for this call",
        )),
    }
}

fn answer(value: &Any, gradient: &Any, len: usize) -> PyResult<Answer> {
    Ok(Answer {
        value: (!value.is_none()).then(|| returned_number(value, "the value from fun")).transpose()?,
        gradient: (!gradient.is_none()).then(|| f64::returned(gradient, len, "the gradient")).transpose()?,
    })
}

/// It becomes a `dict`, with the names of SciPy's result.
#[derive(IntoPyObject)]
pub struct Report<'py> {
    x: Any<'py>,
    fun: Option<f64>,
    jac: Option<Any<'py>>,
    nit: usize,
    reason: &'static str,
    message: String,
    notes: Vec<String>,
}

#[pyclass(frozen, module = "secant._native")]
pub struct Minimizer {
    run: Mutex<smooth::Minimizer>,
    len: usize,
    lender: Lender,
}

impl Minimizer {
    fn with<T: Send>(
        &self,
        py: Python<'_>,
        body: impl FnOnce(&mut smooth::Minimizer) -> secant_core::Result<T> + Send,
    ) -> PyResult<T> {
        let run = &mut *exclusively(&self.run)?;
        in_rust(py, || body(run))
    }
}

#[pymethods]
impl Minimizer {
    #[new]
    fn new(system: &System, x0: &Any, request: Request, is_resumable: bool) -> PyResult<Self> {
        let (x0, mut lender) = (f64::array(x0)?, Lender::default());
        let mut run = request.start(system.context(), (*x0).as_ref(), &mut lender)?;
        run.is_resumable = is_resumable;
        Ok(Self { len: run.state.x.len(), run: Mutex::new(run), lender })
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        self.lender.traverse(&visit)
    }

    /// Returns "evaluation", "step", "refit", "matrix" or "end". A plugin's search calls `evaluate(x, value)`, if that is given,
    /// for the value and the gradient, or `None`.
    fn advance(&self, py: Python<'_>, evaluate: Option<Py<PyAny>>, is_estimated: bool) -> PyResult<&'static str> {
        let evaluate = evaluate.map(|function| -> Evaluate {
            Arc::new(move |smooth::Request { x, value }| {
                in_python(|py| {
                    let given: Option<(Any, Any)> = function.bind(py).invoke((f64::copy(py, &x)?, value))?.extract()?;
                    given.map(|(value, gradient)| answer(&value, &gradient, x.len())).transpose()
                })
            })
        });
        let next: Next = self.with(py, |run| {
            run.is_estimated = is_estimated;
            run.advance(evaluate)
        })?;
        Ok(next.into())
    }

    /// A copy of the point that is to be evaluated, and its value if only the gradient is wanted.
    fn request<'py>(&self, py: Python<'py>) -> PyResult<Option<(Any<'py>, Option<f64>)>> {
        let run = exclusively(&self.run)?;
        let Some(smooth::Request { x, value }) = run.request().map_err(to_python)? else { return Ok(None) };
        let space = &run.context.space;
        let x = if space.threads() == 1 {
            f64::copy(py, &x)
        } else {
            f64::hand_over(py, space.copy_of(&x).map_err(to_python)?)
        };
        Ok(Some((x?, value)))
    }

    fn tell(&self, value: &Any, gradient: &Any) -> PyResult<()> {
        let answer = answer(value, gradient, self.len)?;
        exclusively(&self.run)?.tell(answer.borrowed()).map_err(to_python)
    }

    /// The errors that the entries of the gradient may have.
    fn allowed_errors<'py>(&self, py: Python<'py>) -> PyResult<Any<'py>> {
        f64::hand_over(py, self.with(py, smooth::Minimizer::allowed_errors)?)
    }

    /// Takes the gradient, its errors, bounds on the Hessian's diagonal, and the noise.
    fn refit(&self, py: Python<'_>, found: Option<([Any; 3], f64)>) -> PyResult<()> {
        let read = |([gradient, errors, curvature], noise): ([Any; 3], f64)| {
            let vector = |values: &Any| returned_vector(values, self.len, "a vector");
            PyResult::Ok(Refit {
                gradient: vector(&gradient)?,
                errors: vector(&errors)?,
                curvature: vector(&curvature)?,
                noise,
            })
        };
        let refit = found.map(read).transpose()?;
        self.with(py, |run| run.refit(refit))
    }

    /// Takes `B₀` as the matrix of a `system`. Without one, the run's `M` inverts it.
    fn rebase(&self, py: Python<'_>, system: Option<&System>) -> PyResult<()> {
        let matrix = system
            .and_then(|system| if let Task::Quadratic(matrix) = system.context().task { Some(matrix) } else { None });
        self.with(py, |run| run.rebase(matrix))
    }

    fn restart(&self, x: &Any) -> PyResult<()> {
        let (py, x) = (x.py(), returned_vector::<f64>(x, self.len, "x0")?);
        self.with(py, |run| run.restart(&x))
    }

    /// Takes a step of an earlier run again, to this point.
    fn retrace(&self, x: &Any, value: f64, gradient: &Any, step_size: f64, iteration: usize) -> PyResult<()> {
        let (py, vector) = (x.py(), |values| returned_vector(values, self.len, "a saved vector"));
        let point = Point { x: vector(x)?, value, g: vector(gradient)? };
        self.with(py, |run| run.retrace(point, step_size, iteration))
    }

    /// The iterate, as a callback is shown it.
    fn state(&self, py: Python<'_>) -> PyResult<State> {
        let run = exclusively(&self.run)?;
        let whole = rules::State { g: run.gradient().clone(), ..run.state.clone() };
        State::new(py, &run.context, &whole, Some(Presentation { units: Units::PLAIN, complex: false }))
    }

    /// `interruption` says why a run that has not ended is not going on.
    fn report<'py>(&self, py: Python<'py>, interruption: &str) -> PyResult<Report<'py>> {
        let interruption = interruption.parse().map_err(|_| PyValueError::new_err("no such interruption"))?;
        let run = exclusively(&self.run)?;
        let Outcome { iterations, status, message, x, value, gradient } =
            run.outcome(interruption).map_err(to_python)?;
        Ok(Report {
            x: f64::copy(py, &x)?,
            fun: value,
            jac: gradient.map(|gradient| f64::copy(py, &gradient)).transpose()?,
            nit: iterations,
            reason: status.into(),
            message,
            notes: run.context.notes(),
        })
    }

    /// The values, `indptr` and `indices` of the sparse `B₀` as it is inverted, and whether that is by multigrid.
    fn base_matrix<'py>(&self, py: Python<'py>) -> PyResult<Option<(Any<'py>, bool)>> {
        let base = self.with(py, |run| run.base_matrix())?;
        base.map(|(saved, uses_multigrid)| Ok((export(py, &saved, &mut HashMap::new())?, uses_multigrid))).transpose()
    }

    /// The rule's matrix, if it has one.
    fn matrix(&self, py: Python<'_>) -> PyResult<Option<Approximation>> {
        let (mut context, mut lender) = (exclusively(&self.run)?.context.clone(), Lender::default());
        lend_functions(py, &mut context, &mut lender)?;
        let matrix = self.with(py, |run| engine::Approximation::whole(&mut *run.rule, &context, &run.state))?;
        Ok(matrix.map(|matrix| Approximation::new(Arithmetic::Floats, matrix, lender)))
    }

    fn save<'py>(&self, py: Python<'py>) -> PyResult<Any<'py>> {
        export(py, &self.with(py, |run| run.save())?, &mut HashMap::new())
    }

    fn load(&self, saved: &Any) -> PyResult<()> {
        let (py, saved) = (saved.py(), import(saved, &mut HashMap::new())?);
        self.with(py, |run| run.load(&saved))
    }
}
