//! Tables of numbers, from the bytes of a clean file.

use numpy::PyArray1;
use pyo3::prelude::*;
use secant_core::runtime::{Budget, Space, default_threads};
use secant_core::text::{self, Shape};

use crate::errors::{guarded, in_rust};
use crate::number::{Any, Number};

/// The lines of `data` from byte `start` on, as whole numbers by columns and then floats by rows.
/// `None` if anything in them is out of the ordinary.
#[pyfunction]
#[pyo3(signature = (data, start, *, integers, floats, commas))]
pub fn parse_table<'py>(
    py: Python<'py>,
    data: &[u8],
    start: usize,
    integers: usize,
    floats: usize,
    commas: bool,
) -> PyResult<Option<(Vec<Any<'py>>, Any<'py>)>> {
    let body = data.get(start..).unwrap_or_default();
    let space = Space::new(body.len() / 16, default_threads(), Budget::unlimited());
    let Some(table) = in_rust(py, || text::parse(&space, body, Shape { integers, floats, commas }))? else {
        return Ok(None);
    };
    let columns = table.integers.into_iter().map(|column| PyArray1::from_vec(py, column).into_any()).collect();
    guarded(|| Ok(Some((columns, f64::hand_over(py, table.floats.into())?))))
}
