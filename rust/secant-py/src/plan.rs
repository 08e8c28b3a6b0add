//! The options of a solve, on their way to the driver.

use pyo3::prelude::*;
use secant_core::session::Request;

use crate::number::Number;
use crate::recipes::{RuleRecipe, StepRecipe};

#[pyclass(frozen, module = "secant._native")]
pub struct Plan {
    pub rule: Py<RuleRecipe>,
    pub step: Py<StepRecipe>,
    /// `rtol` and `atol`, which are read once the scalar is known.
    tolerances: [Py<PyAny>; 2],
    pub request: Request,
}

#[pymethods]
impl Plan {
    #[new]
    #[pyo3(signature = (rule, step, *, columns, rtol, atol, has_default_rtol, maxiter, single, definite, safeguards, has_memory_limit))]
    #[allow(clippy::too_many_arguments)]
    fn new(
        rule: Py<RuleRecipe>,
        step: Py<StepRecipe>,
        columns: usize,
        rtol: Py<PyAny>,
        atol: Py<PyAny>,
        has_default_rtol: bool,
        maxiter: Option<usize>,
        single: bool,
        definite: bool,
        safeguards: bool,
        has_memory_limit: bool,
    ) -> Self {
        let request = Request {
            columns,
            rule: rule.get().choice(),
            has_exact_steps: step.get().is_exact(),
            maxiter,
            has_default_rtol,
            single,
            definite,
            safeguards,
            has_memory_limit,
        };
        Self { rule, step, tolerances: [rtol, atol], request }
    }
}

impl Plan {
    pub fn tolerances<S: Number>(&self, py: Python<'_>) -> PyResult<[S; 2]> {
        let [rtol, atol] = self.tolerances.each_ref().map(|tolerance| S::from_python(tolerance.bind(py)));
        Ok([rtol?, atol?])
    }
}
