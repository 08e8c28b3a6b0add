//! The dense steps of a selected inversion. A panel is `[L₁; L₂]`, where `L₁` is square and lower triangular.

use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::BlockStructure::{Rectangular, TriangularLower, TriangularUpper};
use faer::linalg::matmul::triangular::matmul as by_triangles;
use faer::linalg::triangular_inverse::invert_lower_triangular;
use faer::{Accum, MatMut, MatRef, Par};

use crate::{Columns, ColumnsMut};

/// Sets `multipliers = L₂ L₁⁻¹`, and the lower triangle of the top of `inverse` to `(L₁ L₁ᵀ)⁻¹`. `room` has `width²`.
pub fn begin_inverse(
    panel: &[f64],
    [height, width]: [usize; 2],
    room: &mut [f64],
    multipliers: &mut [f64],
    inverse: &mut [f64],
) {
    let (top, below) = MatRef::from_column_major_slice(panel, height, width).split_at_row(width);
    invert_lower_triangular(MatMut::from_column_major_slice_mut(room, width, width), top, Par::Seq);
    let (w, set) = (MatRef::from_column_major_slice(room, width, width), Accum::Replace);
    let multipliers = MatMut::from_column_major_slice_mut(multipliers, height - width, width);
    by_triangles(multipliers, Rectangular, set, below, Rectangular, w, TriangularLower, 1.0, Par::Seq);
    let (top, _) = MatMut::from_column_major_slice_mut(inverse, height, width).split_at_row_mut(width);
    by_triangles(top, TriangularLower, set, w.transpose(), TriangularUpper, w, TriangularLower, 1.0, Par::Seq);
}

/// For `inverse = [Z₁; Z₂]`, takes `multipliersᵀ Z₂` off the lower triangle of `Z₁`, and mirrors that.
pub fn finish_inverse(inverse: &mut [f64], [height, width]: [usize; 2], multipliers: &[f64]) {
    let (top, below) = MatMut::from_column_major_slice_mut(inverse, height, width).split_at_row_mut(width);
    let left = MatRef::from_column_major_slice(multipliers, height - width, width).transpose();
    by_triangles(top, TriangularLower, Accum::Add, left, Rectangular, below, Rectangular, -1.0, Par::Seq);
    for j in 1..width {
        (0..j).for_each(|i| inverse[j * height + i] = inverse[i * height + j]);
    }
}

/// `out -= a b`, or `aᵀ b` if `transposes`. `out` is `rows × columns`, and `b` is `depth × columns`.
pub fn subtract_plain_product(
    out: ColumnsMut<f64>,
    (a, transposes): (Columns<f64>, bool),
    b: Columns<f64>,
    [rows, columns, depth]: [usize; 3],
) {
    let view = MatRef::from_column_major_slice_with_stride;
    matmul(
        MatMut::from_column_major_slice_with_stride_mut(out.values, rows, columns, out.stride),
        Accum::Add,
        if transposes {
            view(a.values, depth, rows, a.stride).transpose()
        } else {
            view(a.values, rows, depth, a.stride)
        },
        view(b.values, depth, columns, b.stride),
        -1.0,
        Par::Seq,
    );
}
