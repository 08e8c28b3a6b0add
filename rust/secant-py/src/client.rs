//! Python's side of a solve: it gives the driver its columns, and takes their outcomes.

use std::ops::Range;

use pyo3::exceptions::PyKeyboardInterrupt;
use pyo3::prelude::*;
use secant_core::engine::{self, Observer};
use secant_core::precond::Preconditioner;
use secant_core::rules::Context;
use secant_core::session::{self, Column};
use secant_core::{Error, Result};

use crate::calls::Invoke;
use crate::errors::in_python;
use crate::keeper::Keeper;
use crate::number::{Any, Digits, Number};
use crate::observer::Watcher;
use crate::operators::Matrix;
use crate::outcome::Outcome;
use crate::plan::Plan;

pub struct Client<'a> {
    pub plan: &'a Plan,
    /// `columns(start, stop)` gives `b` and `x0` for each.
    pub columns: &'a Py<PyAny>,
    /// `deliver(outcome)`
    pub deliver: &'a Py<PyAny>,
    pub watcher: Watcher<'a>,
    pub digits: Digits,
    /// `A`, `M` and `B₀`, where the user gave them.
    pub given: &'a [Option<Py<Matrix>>; 3],
}

impl Client<'_> {
    /// Makes `context` borrow the user's functions from a keeper.
    fn lend<S: Number>(&self, py: Python<'_>, context: &mut Context<S>) -> PyResult<Py<Keeper>> {
        let mut keeper = Keeper::default();
        let [operator, given, base] = self.given.each_ref().map(|matrix| matrix.as_ref()?.get().lent(py, &mut keeper));
        context.operator = operator.or(context.operator.take());
        if let Some(given) = given.filter(|_| context.preconditioner.is_user_defined()) {
            let (lent, factor) = (Preconditioner::from_operator(given, base), context.preconditioner.factor());
            context.preconditioner = if factor == S::one() { lent } else { lent.scaled(factor) };
        }
        Py::new(py, keeper)
    }
}

impl<S: Number> session::Client<S> for Client<'_> {
    fn observer(&mut self) -> &mut dyn Observer<S> {
        &mut self.watcher
    }

    fn columns(&mut self, range: Range<usize>) -> Result<Vec<Column<S>>> {
        in_python(|py| {
            let arrays: Vec<(Any, Option<Any>)> = self.columns.bind(py).invoke((range.start, range.end))?.extract()?;
            let column = |(b, x0): (Any, Option<Any>)| {
                let (rule, policy) = (self.plan.rule.get().build(py)?, self.plan.step.get().build(py)?);
                Ok(Column { b: S::array(&b)?, x0: x0.as_ref().map(S::array).transpose()?, rule, policy })
            };
            arrays.into_iter().map(column).collect()
        })
    }

    fn deliver(&mut self, mut outcome: engine::Outcome<S>, shows_matrix: bool) -> Result<()> {
        in_python(|py| {
            let keeper = shows_matrix.then(|| self.lend(py, &mut outcome.context)).transpose()?;
            self.deliver.bind(py).invoke((Outcome::new(py, self.digits, outcome, keeper)?,)).map(drop)
        })
    }

    fn is_interrupt(&self, error: &Error) -> bool {
        let Error::External(inner) = error else {
            return false;
        };
        inner
            .downcast_ref::<PyErr>()
            .is_some_and(|error| Python::attach(|py| error.is_instance_of::<PyKeyboardInterrupt>(py)))
    }
}
