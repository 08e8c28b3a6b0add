//! Preconditioners, as their Python classes order them. A built-in one goes by its name, so a new one needs nothing
//! here.

use std::any::Any as AnyType;
use std::collections::BTreeMap;
use std::sync::Arc;

use pyo3::prelude::*;
use secant_core::precond::{self, Preconditioner, Settings, multigrid};
use secant_core::runtime::Space;
use secant_core::session::Selection;

use crate::arrays::borrow;
use crate::errors::to_python;
use crate::factor::Factor;
use crate::number::Any;
use crate::offers::PythonOffers;
use crate::operators::{Arithmetic, Matrix};
use crate::system::System;

enum Kind {
    Identity,
    /// With the offers of plugins, if there are any.
    Auto(NearNullSpace, Option<Py<PyAny>>),
    Named {
        name: String,
        parameters: Vec<(String, f64)>,
        source: Option<Py<Matrix>>,
        near_null_space: NearNullSpace,
    },
    /// `M`, and `B₀` if it is known.
    Given(Py<Matrix>, Option<Py<Matrix>>),
    Built(Preconditioner<f64>),
}

#[pyclass(frozen, module = "secant._native")]
pub struct PreconditionerRecipe(Kind);

#[pymethods]
impl PreconditionerRecipe {
    /// Whether ranks choose or build it together, and not each from its own block.
    pub fn spans_ranks(&self) -> bool {
        match &self.0 {
            Kind::Auto(..) => true,
            Kind::Named { name, .. } => precond::named::<f64>(name).is_ok_and(|entry| entry.spans_ranks),
            _ => false,
        }
    }

    #[staticmethod]
    fn identity() -> Self {
        Self(Kind::Identity)
    }

    #[staticmethod]
    fn auto(near_null_space: Option<NearNullSpace>, offers: Option<Py<PyAny>>) -> Self {
        Self(Kind::Auto(near_null_space.unwrap_or_default(), offers))
    }

    /// `source` is a matrix to build from in place of `A`.
    #[staticmethod]
    #[pyo3(signature = (name, parameters, *, source=None, near_null_space=None))]
    fn named(
        name: String,
        parameters: BTreeMap<String, f64>,
        source: Option<Py<Matrix>>,
        near_null_space: Option<NearNullSpace>,
    ) -> Self {
        let (parameters, near_null_space) = (Vec::from_iter(parameters), near_null_space.unwrap_or_default());
        Self(Kind::Named { name, parameters, source, near_null_space })
    }

    #[staticmethod]
    fn given(matrix: Py<Matrix>, base: Option<Py<Matrix>>) -> Self {
        Self(Kind::Given(matrix, base))
    }

    #[staticmethod]
    fn factored(factor: &Factor) -> Self {
        Self(Kind::Built(factor.preconditioner()))
    }

    /// The preconditioner that another system has.
    #[staticmethod]
    fn built(system: &System) -> Self {
        Self(Kind::Built(system.context().preconditioner))
    }
}

impl PreconditionerRecipe {
    pub fn selection<S: Arithmetic>(&self, py: Python<'_>, space: &Space) -> PyResult<Selection<S>> {
        let optional =
            |matrix: &Option<Py<Matrix>>| matrix.as_ref().map(|matrix| matrix.get().operator(py, space)).transpose();
        Ok(match &self.0 {
            Kind::Identity => Selection::Given(Preconditioner::identity()),
            Kind::Auto(near_null_space, offers) => Selection::Auto(Settings {
                offers: offers.as_ref().map(|offers| Arc::new(PythonOffers(offers.clone_ref(py))) as _),
                ..near_null_space.settings()
            }),
            Kind::Named { name, parameters, source, near_null_space } => Selection::Named(
                precond::named(name).map_err(to_python)?,
                Settings { parameters: parameters.clone(), source: optional(source)?, ..near_null_space.settings() },
            ),
            Kind::Given(matrix, base) => {
                Selection::Given(Preconditioner::from_operator(matrix.get().operator(py, space)?, optional(base)?))
            }
            Kind::Built(built) => {
                let built = (built as &dyn AnyType).downcast_ref::<Preconditioner<S>>();
                Selection::Given(built.expect("the input layer passes one of floats as an operator").clone())
            }
        })
    }
}

/// What the user knows of the vectors that the matrix nearly annuls. The arrays are flat, by rows.
#[pyclass(frozen, from_py_object, module = "secant._native")]
#[derive(Clone, Default)]
pub struct NearNullSpace(multigrid::NearNullSpace);

impl NearNullSpace {
    fn settings<S>(&self) -> Settings<S> {
        Settings { near_null_space: self.0.clone(), ..Settings::default() }
    }
}

#[pymethods]
impl NearNullSpace {
    #[staticmethod]
    fn rigid(points: &Any, dimension: usize, has_rotations: bool, pairs: bool, free: Option<&Any>) -> PyResult<Self> {
        let (points, free) = (borrow(points)?, free.map(borrow).transpose()?);
        Ok(Self(multigrid::NearNullSpace::Rigid(multigrid::Solid { points, dimension, has_rotations, pairs, free })))
    }

    #[staticmethod]
    fn given(values: &Any, count: usize) -> PyResult<Self> {
        Ok(Self(multigrid::NearNullSpace::Given(multigrid::Modes { values: borrow(values)?, count })))
    }
}
