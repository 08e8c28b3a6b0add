//! A guess at the entries and multiplications of a Cholesky factor, for the price of a few products.

use crate::Result;
use crate::layouts::csr::CsrView;
use crate::runtime::{Space, Vector};

/// The widest level of a breadth-first search is a separator, and the factor holds a dense block of
/// about that size. The guess is close for meshes, and far too high for graphs with hubs.
pub(super) fn guessed_factor(space: &Space, matrix: CsrView<f64>) -> Result<(f64, f64)> {
    let n = matrix.rows();
    let (mut seen, mut queue) = (Vector::filled(&space.budget, n, false)?, Vector::filled(&space.budget, n + 1, 0u32)?);
    let (seen, queue) = (&mut seen[..], &mut queue[..]);
    let (mut head, mut tail, mut widest) = (0, 0, 0);
    for root in 0..n {
        if !std::mem::replace(&mut seen[root], true) {
            (queue[tail], tail) = (root as u32, tail + 1);
        }
        while head < tail {
            widest = widest.max(tail - head);
            let level = std::mem::replace(&mut head, tail)..tail;
            for at in level {
                for &j in matrix.row(queue[at] as usize).0 {
                    queue[tail] = j;
                    tail += usize::from(!std::mem::replace(&mut seen[j as usize], true));
                }
            }
        }
    }
    let width = widest as f64;
    let multiplications = 2.5 * width.powi(3);
    Ok((matrix.entries() as f64 + 0.7 * (multiplications * n as f64).sqrt(), multiplications))
}
