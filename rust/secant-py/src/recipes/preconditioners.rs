//! Preconditioners, as their Python classes order them.

use pyo3::prelude::*;
use secant_core::precond::Recipe;
use secant_core::runtime::Space;

use crate::operators::Matrix;

pub enum Order {
    Identity,
    /// The planner's to choose, and to change.
    Auto,
    Jacobi,
    Given(Py<Matrix>),
    InFloats(InFloats),
}

/// Those that take square roots.
pub enum InFloats {
    Ichol { shift: f64 },
    Cholesky { other: Option<Py<Matrix>> },
    Nystrom { rank: usize },
}

#[pyclass(frozen, module = "secant._native")]
pub struct PreconditionerRecipe(pub Order);

#[pymethods]
impl PreconditionerRecipe {
    #[staticmethod]
    fn identity() -> Self {
        Self(Order::Identity)
    }

    #[staticmethod]
    fn auto() -> Self {
        Self(Order::Auto)
    }

    #[staticmethod]
    fn jacobi() -> Self {
        Self(Order::Jacobi)
    }

    #[staticmethod]
    fn given(matrix: Py<Matrix>) -> Self {
        Self(Order::Given(matrix))
    }

    #[staticmethod]
    fn ichol(shift: f64) -> Self {
        Self(Order::InFloats(InFloats::Ichol { shift }))
    }

    #[staticmethod]
    fn cholesky(other: Option<Py<Matrix>>) -> Self {
        Self(Order::InFloats(InFloats::Cholesky { other }))
    }

    #[staticmethod]
    fn nystrom(rank: usize) -> Self {
        Self(Order::InFloats(InFloats::Nystrom { rank }))
    }
}

impl InFloats {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Ichol { .. } => "ichol",
            Self::Cholesky { .. } => "cholesky",
            Self::Nystrom { .. } => "nystrom",
        }
    }

    pub fn recipe(&self, py: Python<'_>, space: &Space) -> PyResult<Recipe> {
        Ok(match self {
            &Self::Ichol { shift } => Recipe::Ichol { shift },
            Self::Cholesky { other: None } => Recipe::Cholesky(None),
            Self::Cholesky { other: Some(other) } => Recipe::Cholesky(Some(other.get().operator(py, space)?)),
            &Self::Nystrom { rank } => Recipe::Nystrom { rank },
        })
    }
}
