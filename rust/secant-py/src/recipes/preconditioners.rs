//! Preconditioners, as their Python classes order them.

use pyo3::prelude::*;
use secant_core::precond::{Preconditioner, Recipe, multigrid};
use secant_core::runtime::Space;

use crate::arrays::borrow;
use crate::factor::Factor;
use crate::number::Any;
use crate::operators::Matrix;
use crate::system::System;

pub enum Order {
    Identity,
    /// The planner's to choose, and to change.
    Auto(multigrid::NearNullSpace),
    Jacobi,
    /// `M`, and `B₀` if it is known.
    Given(Py<Matrix>, Option<Py<Matrix>>),
    InFloats(InFloats),
}

/// Those that take square roots.
pub enum InFloats {
    Ichol { shift: f64 },
    Cholesky { other: Option<Py<Matrix>> },
    Nystrom { rank: usize },
    Multigrid(multigrid::NearNullSpace),
    Built(Preconditioner<f64>),
}

#[pyclass(frozen, module = "secant._native")]
pub struct PreconditionerRecipe(pub Order);

#[pymethods]
impl PreconditionerRecipe {
    /// Whether ranks choose or build it together, and not each from its own block.
    fn spans_ranks(&self) -> bool {
        matches!(self.0, Order::Auto(_) | Order::InFloats(InFloats::Multigrid(_)))
    }

    #[staticmethod]
    fn identity() -> Self {
        Self(Order::Identity)
    }

    #[staticmethod]
    fn auto(near_null_space: Option<NearNullSpace>) -> Self {
        Self(Order::Auto(near_null_space.unwrap_or_default().0))
    }

    #[staticmethod]
    fn jacobi() -> Self {
        Self(Order::Jacobi)
    }

    #[staticmethod]
    fn given(matrix: Py<Matrix>, base: Option<Py<Matrix>>) -> Self {
        Self(Order::Given(matrix, base))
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

    #[staticmethod]
    fn multigrid(near_null_space: Option<NearNullSpace>) -> Self {
        Self(Order::InFloats(InFloats::Multigrid(near_null_space.unwrap_or_default().0)))
    }

    #[staticmethod]
    fn factored(factor: &Factor) -> Self {
        Self(Order::InFloats(InFloats::Built(factor.preconditioner())))
    }

    /// The preconditioner that another system has.
    #[staticmethod]
    fn built(system: &System) -> Self {
        Self(Order::InFloats(InFloats::Built(system.context().preconditioner)))
    }
}

impl InFloats {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Ichol { .. } => "ichol",
            Self::Cholesky { .. } => "cholesky",
            Self::Nystrom { .. } => "nystrom",
            Self::Multigrid(_) => "multigrid",
            Self::Built(_) => "user",
        }
    }

    pub fn recipe(&self, py: Python<'_>, space: &Space) -> PyResult<Recipe> {
        Ok(match self {
            &Self::Ichol { shift } => Recipe::Ichol { shift },
            Self::Cholesky { other: None } => Recipe::Cholesky(None),
            Self::Cholesky { other: Some(other) } => Recipe::Cholesky(Some(other.get().operator(py, space)?)),
            &Self::Nystrom { rank } => Recipe::Nystrom { rank },
            Self::Multigrid(near_null_space) => Recipe::Multigrid(near_null_space.clone()),
            Self::Built(preconditioner) => Recipe::Built(preconditioner.clone()),
        })
    }
}

/// What the user knows of the motions that cost no energy. The arrays are flat, by rows.
#[pyclass(frozen, from_py_object, module = "secant._native")]
#[derive(Clone, Default)]
pub struct NearNullSpace(pub multigrid::NearNullSpace);

#[pymethods]
impl NearNullSpace {
    #[staticmethod]
    fn rigid(points: &Any, dimension: usize, pairs: bool) -> PyResult<Self> {
        Ok(Self(multigrid::NearNullSpace::Rigid { points: borrow(points)?, dimension, pairs }))
    }

    #[staticmethod]
    fn given(values: &Any, count: usize) -> PyResult<Self> {
        Ok(Self(multigrid::NearNullSpace::Given(multigrid::Modes { values: borrow(values)?, count })))
    }
}
