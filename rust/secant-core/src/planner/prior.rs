//! What a run is presumed to cost before its first step.

use crate::operator::Stored;
use crate::precond::Assembled;
use crate::sparse::probing::sample;

/// Few matrices that are not diagonally dominant take fewer iterations than this.
const ITERATIONS: f64 = 40.0;
/// In nanoseconds. A run that may cost more than this first shows how it goes, so that an easy one pays for nothing.
const MOST_AT_STAKE: f64 = 2e6;

/// An iteration costs `plain`.
pub(super) fn presumed_cost(entries: &Assembled, n: usize, plain: f64) -> f64 {
    // The first iterations on a dense matrix cost little beside its factor, and ranks have no factor.
    let (Stored::Sparse(_), None) = (&entries.matrix, entries.off_diagonal) else {
        return 0.0;
    };
    let cost = plain * ITERATIONS.min(n as f64);
    let rows = entries.matrix.rows(n);
    let is_dominant = |i: usize| {
        let excess = |(j, value): (usize, f64)| if j == i { 0.9 * value } else { -value.abs() };
        rows.row(i).pairs().map(excess).sum::<f64>() > 0.0
    };
    if cost > MOST_AT_STAKE || sample(n, 12).all(is_dominant) { 0.0 } else { cost }
}
