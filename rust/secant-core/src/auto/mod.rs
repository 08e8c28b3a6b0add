//! `rule="auto"`: start cheaply, and change the method once that is predicted to pay.
//!
//! For a stored matrix every choice follows from counts and residual norms, so runs repeat.

mod factoring;
mod graph;
mod memory;
mod signature;

pub use factoring::{Factoring, affordable};
use memory::Memory;
pub use memory::pass_cost;
pub use signature::{Digest, Signature};

use crate::Result;
use crate::engine::{Change, Planner, Progress};
use crate::kernels::Space;
use crate::operator::Operator;
use crate::rules::Context;

/// The nanoseconds of one core that an iteration of Jacobi-preconditioned CG takes on a stored matrix.
pub fn iteration_cost(space: &Space, operator: &dyn Operator<f64>) -> f64 {
    let (n, entries) = (space.len() as f64, operator.entries() as f64);
    let cost = 1e3
        + if matches!(operator.layout(), "diagonals" | "tiles" | "dense") {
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

/// The planner for one solve.
pub struct Auto<'a> {
    /// `None` where the rule is not the planner's to choose.
    memory: Option<Memory>,
    /// `None` where the preconditioner is not.
    factoring: Option<&'a mut Factoring>,
}

impl<'a> Auto<'a> {
    pub fn new(chooses_rule: bool, factoring: Option<&'a mut Factoring>) -> Self {
        Self { memory: chooses_rule.then(Memory::default), factoring }
    }
}

impl Planner<f64> for Auto<'_> {
    fn review(&mut self, context: &Context<f64>, progress: &Progress) -> Result<Change<f64>> {
        let operator = context.operator.as_deref().expect("a quadratic");
        let mut change = Change::default();
        if let Some(factoring) = &mut self.factoring {
            change.metric = factoring.review(context, operator, progress)?;
        }
        if let Some(memory) = &mut self.memory {
            let is_direct = change.metric.as_ref().map_or(&context.metric, |(_, metric)| metric).is_direct();
            memory.review(context, operator, progress, is_direct, &mut change);
        }
        Ok(change)
    }

    fn next_review(&self) -> usize {
        let is_watching = self.memory.as_ref().is_some_and(Memory::is_watching);
        if is_watching { 0 } else { self.factoring.as_ref().map_or(usize::MAX, |factoring| factoring.next_review()) }
    }
}
