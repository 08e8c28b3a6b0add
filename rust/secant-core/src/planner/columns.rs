//! Which right-hand sides advance together under CG, and for how long.

use super::FIRST_REVIEW;
use super::costs::{block_iteration_cost, iteration_cost};
use crate::engine::MOST_COLUMNS;
use crate::rules::Context;

/// The most iterations of a block while `M` may still change. No column so far took over `longest`.
///
/// A lone column shows whether a set-up pays for them all. One that proves much harder goes on alone.
pub fn block_iterations(longest: usize) -> usize {
    if longest >= FIRST_REVIEW { 2 * longest } else { 0 }
}

/// How many of the `waiting` columns; 0 for one by one.
pub fn block_size(context: &Context<f64>, waiting: usize) -> usize {
    let (space, preconditioner, columns) = (&context.space, &context.preconditioner, waiting.min(MOST_COLUMNS));
    let Some(operator) = context.operator.as_deref().filter(|operator| operator.has_block_product()) else {
        return 0;
    };
    let (n, width) = (space.len() as f64, columns.next_multiple_of(8) as f64);
    let fits = space.budget.available() as f64 > 8.0 * n * (5.0 * width + 24.0);
    if fits && columns > 2 && preconditioner.for_blocks().is_some() {
        return columns;
    }
    if !(fits && columns > 1 && (preconditioner.is_identity() || preconditioner.diagonal().is_some())) {
        return 0;
    }
    operator.tune(space, 0.0, 4 * width as usize + 16);
    let is_quicker = operator.stored().is_none()
        || block_iteration_cost(space, operator, width) < columns as f64 * iteration_cost(space, operator);
    if is_quicker { columns } else { 0 }
}
