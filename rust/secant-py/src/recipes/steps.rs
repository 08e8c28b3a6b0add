//! Step policies, as their Python classes order them.

use pyo3::prelude::*;
use secant_core::steps::{Armijo, Exact, Schedule, StepPolicy, Wolfe};

use super::Value;
use super::rules::numbers;
use crate::calls::Invoke;
use crate::number::Number;
use crate::policy::PythonPolicy;

enum Kind {
    Exact,
    Schedule { values: Value },
    Armijo { c1: Value, shrink: Value },
    Wolfe { c1: f64, c2: f64 },
    Python { source: String, fresh: Value, is_fused: bool },
}

#[pyclass(frozen, module = "secant._native")]
pub struct StepRecipe(Kind);

#[pymethods]
impl StepRecipe {
    #[staticmethod]
    fn exact() -> Self {
        Self(Kind::Exact)
    }

    #[staticmethod]
    fn schedule(values: Value) -> Self {
        Self(Kind::Schedule { values })
    }

    #[staticmethod]
    fn armijo(c1: Value, shrink: Value) -> Self {
        Self(Kind::Armijo { c1, shrink })
    }

    #[staticmethod]
    fn wolfe(c1: f64, c2: f64) -> Self {
        Self(Kind::Wolfe { c1, c2 })
    }

    /// `fresh()` gives the `step_size` of a fresh copy of the user's policy. Messages call its result `source`.
    #[staticmethod]
    #[pyo3(signature = (source, fresh, is_fused=false))]
    fn python(source: String, fresh: Value, is_fused: bool) -> Self {
        Self(Kind::Python { source, fresh, is_fused })
    }
}

impl StepRecipe {
    pub fn is_exact(&self) -> bool {
        matches!(self.0, Kind::Exact)
    }

    pub fn build<S: Number>(&self, py: Python<'_>) -> PyResult<Box<dyn StepPolicy<S>>> {
        let number = |value: &Value| S::from_python(value.bind(py));
        Ok(match &self.0 {
            Kind::Exact => Box::new(Exact),
            Kind::Schedule { values } => Box::new(Schedule(numbers(values.bind(py))?)),
            Kind::Armijo { c1, shrink } => Box::new(Armijo { c1: number(c1)?, shrink: number(shrink)? }),
            &Kind::Wolfe { c1, c2 } => Box::new(Wolfe { c1, c2 }),
            Kind::Python { source, fresh, is_fused } => Box::new(PythonPolicy {
                source: source.clone(),
                step_size: fresh.bind(py).invoke(())?.unbind(),
                is_fused: *is_fused,
                graph: None,
                shown: None,
            }),
        })
    }
}
