//! Symmetric eigenvalues, and products of ndarray's matrices.

use faer::{Accum, MatMut, MatRef, Par, Side};
use ndarray::{Array2, ArrayView2};

/// The matrix must be contiguous, by rows or by columns.
fn as_faer<'a>(matrix: &ArrayView2<'a, f64>) -> MatRef<'a, f64> {
    let ((rows, columns), values) = (matrix.dim(), matrix.to_slice_memory_order().expect("a contiguous matrix"));
    match matrix.is_standard_layout() {
        true => MatRef::from_row_major_slice(values, rows, columns),
        false => MatRef::from_column_major_slice(values, rows, columns),
    }
}

/// `a b`, for contiguous matrices.
pub fn multiply(a: ArrayView2<f64>, b: ArrayView2<f64>) -> Array2<f64> {
    let mut product = Array2::zeros((a.nrows(), b.ncols()));
    if a.is_empty() || b.is_empty() {
        return product;
    }
    let transposed =
        MatMut::from_column_major_slice_mut(product.as_slice_mut().expect("a new array"), b.ncols(), a.nrows());
    faer::linalg::matmul::matmul(
        transposed,
        Accum::Replace,
        as_faer(&b).transpose(),
        as_faer(&a).transpose(),
        1.0,
        Par::Seq,
    );
    product
}

/// The rising eigenvalues of a symmetric matrix, and its eigenvectors as rows.
pub fn eigh(matrix: ArrayView2<f64>) -> Option<(Vec<f64>, Array2<f64>)> {
    if matrix.is_empty() || !matrix.iter().all(|entry| entry.is_finite()) {
        return None;
    }
    let eigen = as_faer(&matrix).self_adjoint_eigen(Side::Lower).ok()?;
    let values = eigen.S().column_vector().iter().copied().collect();
    Some((values, Array2::from_shape_fn(matrix.dim(), |(k, i)| eigen.U()[(i, k)])))
}
