//! What iterations cost, in nanoseconds. They are estimated from counts alone, so that choices repeat.

use crate::operator::Operator;
use crate::runtime::Space;

/// An iteration of Jacobi-preconditioned CG on a stored matrix.
pub fn iteration_cost(space: &Space, operator: &dyn Operator<f64>) -> f64 {
    let (n, entries) =
        operator.off_diagonal().map_or((space.len(), operator.entries()), |off_diagonal| off_diagonal.largest_block);
    let (n, entries) = (n as f64, entries as f64);
    // Ranks must agree, and their layouts may differ.
    let cost = 1e3
        + if operator.off_diagonal().is_none() && operator.layout().is_regular() {
            3.0 * n + 0.55 * entries
        } else {
            6.0 * n + 1.6 * entries
        };
    with_threads(cost, entries + n)
}

/// The same for a block of `width` columns, which uses neither one triangle nor narrow indices.
pub fn block_iteration_cost(space: &Space, operator: &dyn Operator<f64>, width: f64) -> f64 {
    let (n, entries) = (space.len() as f64, operator.entries() as f64);
    with_threads(entries * (1.0 + width / 8.0) + 5.0 * n * width, entries + n)
}

/// The same gain is assumed on every machine.
fn with_threads(cost: f64, size: f64) -> f64 {
    if size > 32e3 { cost / 1.7 } else { cost }
}

/// One pass over a stored vector.
pub fn pass_cost(n: usize) -> f64 {
    30.0 + 0.5 * n as f64
}
