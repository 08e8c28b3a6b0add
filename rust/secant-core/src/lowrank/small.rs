//! Algebra on matrices whose size is the rank, in any scalar.

use ndarray::Array2;

use crate::scalar::Scalar;
use crate::{Result, Status};

/// An eigenvalue of `B₀⁻¹B` within these many roundings of 0, beside the scale, is all that cancellation has left.
const SINGULAR_ROUNDINGS: f64 = 4.0;

pub fn dot<S: Scalar>(a: &[S], b: &[S]) -> S {
    S::sum_products(std::iter::zip(a, b))
}

pub fn times<S: Scalar>(matrix: &Array2<S>, v: &[S]) -> Vec<S> {
    matrix.rows().into_iter().map(|row| S::sum_products(row.into_iter().zip(v))).collect()
}

/// `(shift + C G)⁻¹ C`, the small matrix of Woodbury's identity; `None` if there is no inverse.
pub fn woodbury_core<S: Scalar>(shift: &S, core: &Array2<S>, gram: &Array2<S>) -> Option<Array2<S>> {
    let k = core.nrows();
    let equation = |i: usize| {
        let entry = |j: usize| S::sum_products(core.row(i).into_iter().zip(gram.column(j)));
        let mut row: Vec<S> = (0..k).map(entry).chain(core.row(i).iter().cloned()).collect();
        row[i] += shift.clone();
        row
    };
    let solution = eliminate((0..k).map(equation).collect())?;
    Some(Array2::from_shape_fn((k, k), |(i, j)| solution[i][j].clone()))
}

/// The same for a matrix that a user has given, whose columns may differ greatly in size. They are scaled to a unit
/// Gram matrix, by powers of two.
pub fn checked_woodbury_core<S: Scalar>(shift: &S, core: &Array2<S>, gram: &Array2<S>) -> Result<Array2<S>> {
    let singular = || Status::Breakdown.because("the Hessian approximation is singular");
    let unit =
        |square: &S| Some(square.abs().root().log2().round().exp2()).filter(|root| !S::EXACT && root.is_normal());
    let units: Vec<S> = gram.diag().iter().map(|square| S::from_f64(unit(square).unwrap_or(1.0))).collect();
    let times =
        |matrix: &Array2<S>| Array2::from_shape_fn(matrix.dim(), |(i, j)| matrix[[i, j]].times(&units[i]) * &units[j]);
    let over =
        |matrix: &Array2<S>| Array2::from_shape_fn(matrix.dim(), |(i, j)| matrix[[i, j]].over(&units[i]) / &units[j]);
    let (core, gram) = (times(core), over(gram));
    let solved = woodbury_core(shift, &core, &gram).filter(|_| !shift.is_zero()).ok_or_else(singular)?;
    // The trace of `X G` adds up `1 - shift/λ` over the eigenvalues `λ` of `B₀⁻¹B` that the columns change.
    let trace = S::sum_products(solved.iter().zip(gram.t().iter()));
    let is_singular = trace.abs() * S::epsilon() > S::from_f64(1.0 / SINGULAR_ROUNDINGS);
    if is_singular { Err(singular()) } else { Ok(over(&solved)) }
}

/// The rows of `K⁻¹R`, given those of `[K R]`, by Gauss-Jordan elimination with partial pivoting.
pub fn eliminate<S: Scalar>(mut rows: Vec<Vec<S>>) -> Option<Vec<Vec<S>>> {
    let k = rows.len();
    for j in 0..k {
        let largest = (j..k).fold(j, |best, i| if rows[i][j].abs() > rows[best][j].abs() { i } else { best });
        rows.swap(j, largest);
        let pivot = std::mem::take(&mut rows[j]);
        if pivot[j].is_zero() {
            return None;
        }
        for row in rows.iter_mut().filter(|row| !row.is_empty() && !row[j].is_zero()) {
            let factor = row[j].over(&pivot[j]);
            std::iter::zip(&mut row[j + 1..], &pivot[j + 1..]).for_each(|(entry, above)| *entry -= factor.times(above));
        }
        rows[j] = pivot;
    }
    Some(rows.iter().enumerate().map(|(i, row)| row[k..].iter().map(|entry| entry.over(&row[i])).collect()).collect())
}
