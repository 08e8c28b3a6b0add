//! How to solve a system's columns, and when to stop.

use pyo3::prelude::*;
use secant_core::engine::{Past, Stopping};

use crate::number::Number;
use crate::recipes::{RuleRecipe, StepRecipe};

#[pyclass(frozen, module = "secant._native")]
pub struct Limits {
    rtol: Py<PyAny>,
    atol: Py<PyAny>,
    #[pyo3(get)]
    pub maxiter: usize,
    fixed_budget: bool,
    single: bool,
    rounded_rtol: f64,
    /// Whether negative curvature ends the run.
    pub definite: bool,
}

#[pymethods]
impl Limits {
    #[new]
    #[pyo3(signature = (rtol, atol, maxiter, *, fixed_budget, single, rounded_rtol, definite))]
    fn new(
        rtol: Py<PyAny>,
        atol: Py<PyAny>,
        maxiter: usize,
        fixed_budget: bool,
        single: bool,
        rounded_rtol: f64,
        definite: bool,
    ) -> Self {
        Self { rtol, atol, maxiter, fixed_budget, single, rounded_rtol, definite }
    }
}

impl Limits {
    pub fn stopping<S: Number>(&self, py: Python<'_>) -> PyResult<Stopping<S>> {
        let (rtol, atol) = (S::from_python(self.rtol.bind(py))?, S::from_python(self.atol.bind(py))?);
        let Self { maxiter, fixed_budget, single, rounded_rtol, .. } = *self;
        Ok(Stopping { fixed_budget, single, rounded_rtol, ..Stopping::plain(rtol, atol, maxiter) })
    }
}

#[pyclass(frozen, module = "secant._native")]
pub struct Plan {
    pub rule: Py<RuleRecipe>,
    pub step: Py<StepRecipe>,
    /// Whether the outcome keeps a named rule's memory, to show its matrix.
    pub keeps_matrix: bool,
    /// The columns that follow.
    pub waiting: usize,
    pub safeguards: bool,
}

#[pymethods]
impl Plan {
    #[new]
    #[pyo3(signature = (rule, step, *, keeps_matrix, waiting, safeguards))]
    fn new(rule: Py<RuleRecipe>, step: Py<StepRecipe>, keeps_matrix: bool, waiting: usize, safeguards: bool) -> Self {
        Self { rule, step, keeps_matrix, waiting, safeguards }
    }
}

/// The iterations that a column has had in a block, and their products.
#[pyclass(frozen, from_py_object, module = "secant._native")]
#[derive(Clone, Default)]
pub struct HeadStart(pub Past, pub usize);

#[pymethods]
impl HeadStart {
    /// For a column whose turn never came.
    #[staticmethod]
    fn stopped() -> Self {
        Self(Past::stopped(), 0)
    }
}
