//! What a `secant.Solver` remembers, and the parts of a solve that only floats have.

use std::sync::{Arc, Mutex, PoisonError};

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use secant_core::Result;
use secant_core::engine::{self, Method, Observer, Outcome, Problem, Stopping};
use secant_core::kernels::{Budget, Space};
use secant_core::operator::Operator;
use secant_core::precond::Metric;
use secant_core::rules::Context;
use secant_core::scalar::{BigFloat, Rational};
use secant_core::sequence::{self, Recipe, Recycle};

use crate::errors::in_rust;
use crate::number::Any;
use crate::operators::{Arithmetic, operator};

/// Python lets one solve at a time use a session, so the lock is never waited for.
#[pyclass(frozen, from_py_object, module = "secant._native")]
#[derive(Clone)]
pub struct Session(Arc<Mutex<sequence::Session>>);

impl Session {
    pub fn single(budget: Budget) -> Self {
        Self(Arc::new(Mutex::new(sequence::Session::single(budget))))
    }

    pub fn with<R>(&self, body: impl FnOnce(&mut sequence::Session) -> R) -> R {
        body(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

#[pymethods]
impl Session {
    /// `recycle` is a number of vectors, or `None` for as many as pay.
    #[new]
    fn new(recycle: Option<usize>, in_background: bool) -> Self {
        Self(Arc::new(Mutex::new(sequence::Session::sequence(
            recycle.map_or(Recycle::Auto, Recycle::Vectors),
            in_background,
        ))))
    }

    /// The bytes that it holds between solves.
    fn held(&self) -> usize {
        self.with(|session| session.budget.used())
    }

    fn forget(&self) {
        self.with(sequence::Session::forget);
    }
}

/// One solve, ready to run.
pub struct Job<'a, S> {
    pub context: Context<S>,
    pub method: Method<'a, S>,
    pub chooses_rule: bool,
    pub problem: Problem<'a, S>,
    /// The right-hand sides that follow.
    pub waiting: usize,
    pub stopping: Stopping<S>,
}

/// Rationals and big floats go straight to the loop.
pub trait Planned: Arithmetic {
    /// Tells the session of a new matrix, and builds `M` if the recipe is one for floats.
    fn meet(
        _: &Session,
        _: &Space,
        _: &dyn Operator<Self>,
        kind: &str,
        _arguments: (Python, &[Any]),
    ) -> PyResult<Option<Metric<Self>>> {
        match kind {
            "none" | "jacobi" | "given" => Ok(None),
            _ => Err(PyValueError::new_err(format!(
                "M={kind:?} takes square roots, so it runs in floating point only. Pass jacobi or a matrix"
            ))),
        }
    }

    fn run(_: &Session, job: Job<Self>, observer: &mut dyn Observer<Self>) -> Result<Outcome<Self>> {
        engine::solve(job.context, job.method, job.problem, &job.stopping, observer)
    }

    fn floats(_context: &Context<Self>) -> Option<&Context<f64>> {
        None
    }
}

impl Planned for Rational {}
impl Planned for BigFloat {}

impl Planned for f64 {
    fn meet(
        session: &Session,
        space: &Space,
        matrix: &dyn Operator<f64>,
        kind: &str,
        (py, arguments): (Python, &[Any]),
    ) -> PyResult<Option<Metric<f64>>> {
        let recipe = match (kind, arguments) {
            ("auto", []) => Some(Recipe::Auto),
            ("ichol", [shift]) => Some(Recipe::Ichol { shift: shift.extract()? }),
            ("nystrom", [rank]) => Some(Recipe::Nystrom { rank: rank.extract()? }),
            ("cholesky", []) => Some(Recipe::Cholesky(None)),
            ("cholesky", [other]) => Some(Recipe::Cholesky(operator(space, &other.extract()?)?.stored())),
            _ => None,
        };
        in_rust(py, || session.with(|session| session.meet(space, matrix, recipe)))
    }

    fn run(session: &Session, job: Job<f64>, observer: &mut dyn Observer<f64>) -> Result<Outcome<f64>> {
        session.with(|session| {
            session.solve(
                job.context,
                (job.method, job.chooses_rule),
                (job.problem, job.waiting),
                &job.stopping,
                observer,
            )
        })
    }

    fn floats(context: &Context<f64>) -> Option<&Context<f64>> {
        Some(context)
    }
}
