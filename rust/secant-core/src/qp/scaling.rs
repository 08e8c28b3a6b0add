//! The scales of the variables and the equalities (Curtis and Reid 1972). The method is the same in any units, but for
//! its start, its proximal term and its tests, which take their sizes from here.
//!
//! With `a` and `b` for the logarithms of the roots of the weights, and `e` for a common unit, the first of these holds
//! where `hᵢᵢ ≠ 0`, and the others are fitted by least squares:
//!
//! ```text
//! ln |hᵢᵢ| = 2 aᵢ,    ln |cᵢ| = aᵢ + e,    ln |Cⱼᵢ| = aᵢ + bⱼ,    ln |dⱼ| = bⱼ + e
//! ```

use super::Problem;
use crate::Result;
use crate::runtime::Vector;
use crate::sparse::{Csr, CsrView};

/// Sweeps of Gauss and Seidel's method. The scales need only be right to a factor of ten.
const SWEEPS: usize = 6;
/// The weights stay far within the range of floats.
const LARGEST_LOGARITHM: f64 = 300.0;

/// Of the terms that are finite: a zero entry has no logarithm.
fn mean(terms: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) =
        terms.filter(|term| term.is_finite()).fold((0.0, 0.0), |(sum, count), term| (sum + term, count + 1.0));
    (count > 0.0).then(|| sum / count)
}

/// The fitted scales of the entries of a row.
fn fits<'a>(matrix: CsrView<'a, f64>, row: usize, others: &'a [f64]) -> impl Iterator<Item = f64> + 'a {
    matrix.pairs(row).map(|(other, logarithm)| logarithm - others[other])
}

pub fn weights(problem: &Problem) -> Result<Vector<f64>> {
    let Problem { space, n, m, diagonal, .. } = problem;
    if *m == 0 && diagonal.iter().all(|&entry| entry > 0.0) {
        return Ok(diagonal.clone());
    }
    let logarithms = |values: &[f64]| space.tabulate(values.len(), |k| values[k].abs().ln());
    let of_matrix = |matrix: &Csr<f64>| {
        Result::Ok(Csr { values: std::sync::Arc::new(logarithms(matrix.view().values)?), ..matrix.clone() })
    };
    let (rows, columns) = (of_matrix(&problem.rows)?, of_matrix(&problem.columns)?);
    let (h, c, d) = (logarithms(diagonal)?, logarithms(problem.c)?, logarithms(problem.d)?);
    let mut weights = Vector::filled(&space.budget, n + m, f64::NAN)?;
    let (a, b) = weights.split_at_mut(*n);
    let mut unit = mean((0..*n).map(|i| c[i] - h[i] / 2.0)).unwrap_or(0.0);
    for sweep in 0..SWEEPS {
        // A variable waits for a scale from its equalities, unless they get none from elsewhere.
        let fallback = if sweep < SWEEPS / 2 { f64::NAN } else { 0.0 };
        let fitted = |i: usize| mean(fits(columns.view(), i, b).chain([c[i] - unit])).unwrap_or(fallback);
        space.fill(a, |i| if h[i].is_finite() { h[i] / 2.0 } else { fitted(i) })?;
        space.fill(b, |j| mean(fits(rows.view(), j, a).chain([d[j] - unit])).unwrap_or(fallback))?;
        unit = mean((0..*n).map(|i| c[i] - a[i]).chain((0..*m).map(|j| d[j] - b[j]))).unwrap_or(unit);
    }
    // Tiny entries pull a mean far off, so in the end each row and column gets a largest entry of 1.
    space.fill(b, |j| fits(rows.view(), j, a).fold(f64::NEG_INFINITY, f64::max))?;
    for (i, a) in a.iter_mut().enumerate().filter(|&(i, _)| !h[i].is_finite()) {
        *a = fits(columns.view(), i, b).filter(|fit| fit.is_finite()).reduce(f64::max).unwrap_or(*a);
    }
    for (a, h) in a.iter_mut().zip(&diagonal[..]) {
        *a = (2.0 * a.clamp(-LARGEST_LOGARITHM, LARGEST_LOGARITHM)).exp().max(h.abs());
    }
    // Each scaled row has length 1.
    let length = |j: usize| problem.rows.view().pairs(j).map(|(i, value)| value / a[i] * value).sum::<f64>();
    space.fill(b, |j| Some(length(j)).filter(|square| square.is_normal()).unwrap_or(1.0))?;
    Ok(weights)
}
