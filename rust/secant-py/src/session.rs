//! What a `secant.Solver` remembers, and the parts of a solve that only floats have.

use std::sync::{Arc, Mutex, PoisonError};

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use secant_core::Result;
use secant_core::engine::{self, Observer, Outcome};
use secant_core::operator::Operator;
use secant_core::precond::Preconditioner;
use secant_core::precond::multigrid::NearNullSpace;
use secant_core::rules::Context;
use secant_core::runtime::Space;
use secant_core::scalar::{BigFloat, Rational};
use secant_core::session::{self, Job, Recycle};

use crate::errors::in_rust;
use crate::operators::Arithmetic;
use crate::recipes::InFloats;

/// Python lets one solve at a time use a session, so the lock is never waited for.
#[pyclass(frozen, from_py_object, module = "secant._native")]
#[derive(Clone)]
pub struct Session(Arc<Mutex<session::Session>>);

impl Session {
    pub fn single() -> Self {
        Self(Arc::new(Mutex::new(session::Session::single())))
    }

    pub fn with<R>(&self, body: impl FnOnce(&mut session::Session) -> R) -> R {
        body(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

#[pymethods]
impl Session {
    /// `recycle` is a number of vectors, or `None` for as many as pay.
    #[new]
    fn new(recycle: Option<usize>, in_background: bool) -> Self {
        Self(Arc::new(Mutex::new(session::Session::sequence(
            recycle.map_or(Recycle::Auto, Recycle::Vectors),
            in_background,
        ))))
    }

    /// The bytes that it holds between solves.
    fn held(&self) -> usize {
        self.with(|session| session.budget.used())
    }

    fn forget(&self) {
        self.with(session::Session::forget);
    }
}

/// Rationals and big floats go straight to the loop.
pub trait Planned: Arithmetic {
    /// Tells the session of a new matrix.
    fn meet(_: &Session, _: &Space, _: &dyn Operator<Self>, _chooses_metric: Option<NearNullSpace>) -> Result<()> {
        Ok(())
    }

    fn build(
        _: Python,
        _: &Session,
        _: &Space,
        _: &dyn Operator<Self>,
        order: &InFloats,
        _solves: f64,
    ) -> PyResult<Preconditioner<Self>> {
        Err(PyValueError::new_err(format!(
            "M={:?} takes square roots, so it runs in floating point only. Pass jacobi or a matrix",
            order.name()
        )))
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
        chooses_metric: Option<NearNullSpace>,
    ) -> Result<()> {
        session.with(|session| session.meet(space, matrix, chooses_metric))
    }

    fn build(
        py: Python,
        session: &Session,
        space: &Space,
        matrix: &dyn Operator<f64>,
        order: &InFloats,
        solves: f64,
    ) -> PyResult<Preconditioner<f64>> {
        let recipe = order.recipe(py, space)?;
        in_rust(py, || session.with(|session| session.build(space, matrix, recipe, solves)))
    }

    fn run(session: &Session, job: Job<f64>, observer: &mut dyn Observer<f64>) -> Result<Outcome<f64>> {
        session.with(|session| session.solve(job, observer))
    }

    fn floats(context: &Context<f64>) -> Option<&Context<f64>> {
        Some(context)
    }
}
