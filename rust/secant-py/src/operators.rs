//! Operators and preconditioners, from the descriptions that the input layer makes.

use std::sync::Arc;

use numpy::PyArray1;
use pyo3::prelude::*;
use secant_core::Result;
use secant_core::kernels::csr::Csr;
use secant_core::kernels::interleaved::{self, Block};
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
    /// The function for blocks, where there is one.
    Option<Py<PyAny>>,
);

struct Function {
    name: String,
    function: Py<PyAny>,
    /// The same for the columns of a matrix, which it takes and returns flat, by rows.
    on_blocks: Option<Py<PyAny>>,
}

impl<S: Number> Operator<S> for Function {
    /// The function gets a copy and its result is copied, so it may do what it likes with both.
    fn apply_as_given(&self, space: &Space, v: &[S], out: &mut [S]) -> Result<()> {
        let image =
            in_python(|py| S::returned(&self.function.bind(py).call1((S::copy(py, v)?,))?, out.len(), &self.name))?;
        space.copy(out, (*image).as_ref());
        Ok(())
    }

    fn has_block_product(&self) -> bool {
        self.on_blocks.is_some()
    }

    fn apply_block(&self, space: &Space, Block { values, width, active }: Block, out: &mut [f64]) -> Result<Vec<f64>> {
        let packed: Vec<f64> = values.chunks(width).flat_map(|row| active.iter().map(|&j| row[j])).collect();
        let (function, len) = (self.on_blocks.as_ref().expect("it has a block product"), packed.len());
        let image = in_python(|py| {
            f64::returned(&function.bind(py).call1((PyArray1::from_vec(py, packed),))?, len, &self.name)
        })?;
        out.fill(0.0);
        for (out, row) in out.chunks_mut(width).zip((*image).as_ref().chunks(active.len())) {
            active.iter().zip(row).for_each(|(&j, &entry)| out[j] = entry);
        }
        Ok(interleaved::dots(space, width, values, out))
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
    let Description(name, values, structure, (complex, transposed, single), check, on_blocks) = description;
    if values.is_callable() {
        return Ok(Arc::new(Function {
            name: name.clone(),
            function: values.clone().unbind(),
            on_blocks: on_blocks.as_ref().map(|function| function.clone_ref(values.py())),
        }));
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
