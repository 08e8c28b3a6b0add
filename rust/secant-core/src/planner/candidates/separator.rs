//! A guess at the entries and multiplications of a Cholesky factor, for the price of a few products.

use crate::Result;
use crate::runtime::Space;
use crate::sparse::CsrView;
use crate::sparse::graph::widest_level;

/// The widest level of a breadth-first search is a separator, and the factor holds a dense block of
/// about that size. The guess is close for meshes, and far too high for graphs with hubs.
pub(super) fn guessed_factor(space: &Space, matrix: CsrView<f64>) -> Result<(f64, f64)> {
    let n = matrix.rows();
    let width = widest_level(space, matrix)? as f64;
    let multiplications = 2.5 * width.powi(3);
    Ok((matrix.entries() as f64 + 0.7 * (multiplications * n as f64).sqrt(), multiplications))
}
