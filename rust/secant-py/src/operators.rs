//! Operators and preconditioners, from the descriptions that the input layer makes.

use std::sync::Arc;

use pyo3::prelude::*;
use secant_core::Result;
use secant_core::kernels::csr::Csr;
use secant_core::kernels::{Shared, Space};
use secant_core::operator::{Dense, Operator, Sparse, Symmetry, Wording};
use secant_core::scalar::{BigFloat, Rational};

use crate::arrays;
use crate::errors::{in_python, in_rust};
use crate::number::{Any, Number};

/// `secant._operands.Description`
#[derive(FromPyObject)]
pub struct Description<'py>(
    /// The name that messages use.
    pub String,
    /// The values of a stored matrix, or a function.
    Any<'py>,
    /// `indptr` and `indices`, for a sparse matrix.
    Option<(Any<'py>, Any<'py>)>,
    /// Complex, transposed, single.
    (bool, bool, bool),
    /// Whether symmetry is required, assumed or (`None`) to be found out.
    Option<bool>,
);

struct Function {
    name: String,
    function: Py<PyAny>,
}

impl<S: Number> Operator<S> for Function {
    /// The function gets a copy and its result is copied, so it may do what it likes with both.
    fn apply_as_given(&self, space: &Space, v: &[S], out: &mut [S]) -> Result<()> {
        let image =
            in_python(|py| S::returned(&self.function.bind(py).call1((S::copy(py, v)?,))?, out.len(), &self.name))?;
        space.copy(out, (*image).as_ref());
        Ok(())
    }
}

/// What differs between the scalars. Only floats have a dense layout.
pub trait Arithmetic: Number {
    fn dense(_: &Space, _: Shared<Self>, _: Symmetry, _: Wording) -> Result<Arc<dyn Operator<Self>>> {
        unreachable!("the input layer makes such a matrix sparse")
    }
}

impl Arithmetic for Rational {}
impl Arithmetic for BigFloat {}
impl Arithmetic for f64 {
    fn dense(
        space: &Space,
        values: Shared<f64>,
        symmetry: Symmetry,
        wording: Wording,
    ) -> Result<Arc<dyn Operator<f64>>> {
        Ok(Arc::new(Dense::new(space, values, symmetry, wording)?))
    }
}

pub fn operator<S: Arithmetic>(space: &Space, description: &Description) -> PyResult<Arc<dyn Operator<S>>> {
    let Description(name, values, structure, (complex, transposed, single), check) = description;
    if values.is_callable() {
        return Ok(Arc::new(Function { name: name.clone(), function: values.clone().unbind() }));
    }
    let (py, values) = (values.py(), S::array(values)?);
    let wording = Wording { name, complex: *complex, transposed: *transposed, single: *single };
    let symmetry = check.map_or(Symmetry::Detect, |check| if check { Symmetry::Require } else { Symmetry::Assume });
    let Some((starts, columns)) = structure else {
        return in_rust(py, || S::dense(space, values, symmetry, wording));
    };
    let matrix = Csr { starts: arrays::borrow(starts)?, columns: arrays::borrow(columns)?, values };
    Ok(Arc::new(in_rust(py, || Sparse::new(space, matrix, symmetry, wording))?))
}
