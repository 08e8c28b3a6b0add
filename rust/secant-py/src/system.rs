//! A checked matrix and its preconditioner, ready for any number of right-hand sides.

use std::sync::Arc;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use secant_core::engine::{self, Method, Stopping};
use secant_core::kernels::{Budget, Space, cores};
use secant_core::operator::Operator;
use secant_core::precond::{self, Metric};
use secant_core::rules::Context;
use secant_core::scalar::{BigFloat, Rational};

use crate::approximation::Approximation;
use crate::errors::{guarded, in_rust};
use crate::methods;
use crate::number::{Any, Digits, enter};
use crate::observer::{Watch, Watcher, signals};
use crate::operators::{Arithmetic, Description, operator};
use crate::outcome::Outcome;
use crate::plugins::low_rank;

/// `secant._options.Limits`: rtol, atol, maxiter, fixed budget, single precision, definite.
type Limits<'py> = (Any<'py>, Any<'py>, usize, bool, bool, bool);

struct Request<'a, 'py> {
    b: &'a Any<'py>,
    x0: Option<&'a Any<'py>>,
    rule: &'a Any<'py>,
    step: &'a Any<'py>,
    limits: Limits<'py>,
    watch: Watch,
}

trait AnySystem: Send + Sync {
    fn solve(&self, request: Request) -> PyResult<Outcome>;
    fn low_rank(&self, matrix: &Any) -> PyResult<Approximation>;
}

struct Typed<S> {
    digits: Digits,
    space: Space,
    operator: Option<Arc<dyn Operator<S>>>,
    metric: Metric<S>,
}

impl<S: Arithmetic> Typed<S> {
    fn boxed(
        digits: Digits,
        space: Space,
        matrix: Option<Description>,
        preconditioner: &Any,
    ) -> PyResult<Box<dyn AnySystem>> {
        let operator = matrix.map(|matrix| operator::<S>(&space, &matrix)).transpose()?;
        let entries = operator.as_ref().map_or(0, |operator| operator.entries());
        let mut system =
            Self { digits, space: space.for_work(entries + space.len()), operator, metric: Metric::identity() };
        system.metric = system.metric(preconditioner)?;
        Ok(Box::new(system))
    }

    fn metric(&self, recipe: &Any) -> PyResult<Metric<S>> {
        let (py, parts) = (recipe.py(), recipe.extract::<Vec<Any>>()?);
        let kind: &str = parts[0].extract()?;
        let stored = || {
            let unstored =
                || PyValueError::new_err(format!("M={kind:?} needs the entries of A, which an operator does not show"));
            self.operator.as_ref().and_then(|operator| operator.stored()).ok_or_else(unstored)
        };
        match (kind, &parts[1..]) {
            ("jacobi", []) => {
                stored().and_then(|matrix| in_rust(py, || Metric::or_halting(precond::jacobi(&self.space, &matrix))))
            }
            ("given", [matrix]) => Ok(Metric::from_operator(operator(&self.space, &matrix.extract()?)?)),
            _ => Ok(Metric::identity()),
        }
    }

    fn context(&self) -> Context<S> {
        Context::new(self.space.clone(), self.metric.clone(), self.operator.clone())
    }
}

impl<S: Arithmetic> AnySystem for Typed<S> {
    fn solve(&self, request: Request) -> PyResult<Outcome> {
        let (py, (rtol, atol, maxiter, fixed_budget, single, definite)) = (request.b.py(), request.limits);
        let stopping =
            Stopping { rtol: S::from_python(&rtol)?, atol: S::from_python(&atol)?, maxiter, fixed_budget, single };
        let method = Method { rule: methods::rule(request.rule)?, policy: methods::policy(request.step)? };
        let (b, x0) = (S::array(request.b)?, request.x0.map(S::array).transpose()?);
        let (mut context, mut watcher) = (self.context(), Watcher::new(&request.watch, self.digits));
        (context.definite, context.space.interrupt) = (definite, Some(signals()));
        let vectors = ((*b).as_ref(), x0.as_deref().map(AsRef::as_ref));
        let outcome = in_rust(py, || engine::solve(context, method, vectors, &stopping, &mut watcher))?;
        Outcome::new(py, self.digits, outcome)
    }

    fn low_rank(&self, matrix: &Any) -> PyResult<Approximation> {
        let matrix = low_rank(matrix, self.space.len(), "LowRank")?;
        Ok(Approximation::new(self.digits, engine::Approximation::new(&self.context(), matrix)))
    }
}

#[pyclass(frozen, module = "secant._native")]
pub struct System {
    digits: Digits,
    inner: Box<dyn AnySystem>,
}

#[pymethods]
impl System {
    #[new]
    fn new(
        size: usize,
        digits: Digits,
        matrix: Option<Description>,
        preconditioner: &Any,
        threads: Option<usize>,
        memory_limit: usize,
    ) -> PyResult<Self> {
        let _precision = enter(digits);
        let threads = if digits.is_some() { 1 } else { threads.map_or(cores(), |threads| threads.min(cores())) };
        let space = Space::new(size, threads, Budget::new(memory_limit));
        let build = match digits {
            None => Typed::<f64>::boxed,
            Some(0) => Typed::<Rational>::boxed,
            Some(_) => Typed::<BigFloat>::boxed,
        };
        guarded(|| Ok(Self { digits, inner: build(digits, space, matrix, preconditioner)? }))
    }

    fn solve<'py>(
        &self,
        b: &Any<'py>,
        x0: Option<&Any<'py>>,
        rule: &Any<'py>,
        step: &Any<'py>,
        limits: Limits<'py>,
        watch: Watch,
    ) -> PyResult<Outcome> {
        let _precision = enter(self.digits);
        guarded(|| self.inner.solve(Request { b, x0, rule, step, limits, watch }))
    }

    /// A `secant.LowRank` on this system's `B₀`.
    fn low_rank(&self, matrix: &Any) -> PyResult<Approximation> {
        let _precision = enter(self.digits);
        guarded(|| self.inner.low_rank(matrix))
    }
}
