//! `rule="auto"`: start cheaply, and change the method once that is predicted to pay.
//!
//! For a stored matrix every choice follows from counts and residual norms, so runs repeat.

mod candidates;
mod choice;
mod columns;
mod costs;
mod fingerprint;
mod ledger;
mod memory;
mod prior;
#[cfg(test)]
mod tests;
mod trial;

use candidates::Subject;
pub(crate) use choice::Choice;
pub(crate) use columns::{block_iterations, block_size};
pub(crate) use costs::{iteration_cost, pass_cost};
pub(crate) use fingerprint::{Digest, Fingerprint};
use memory::Memory;

use crate::engine::{Change, Planner, Progress};
use crate::operator::Operator;
use crate::precond::{self, Assembled, Preconditioner};
use crate::rules::{Cg, Context, Rule, TwoVector};
use crate::runtime::Space;
use crate::scalar::Scalar;
use crate::{Error, Result};

/// Forecasts from fewer iterations than this mean little.
const FIRST_REVIEW: usize = 8;
/// CG's four vectors, and the diagonal.
const JACOBI_VECTORS: usize = 5;

/// The rule that a run starts with, and its name.
pub fn first_rule<S: Scalar>(has_exact_steps: bool) -> (&'static str, Box<dyn Rule<S>>) {
    if has_exact_steps { ("cg", Box::new(Cg::default())) } else { ("two-vector", Box::new(TwoVector::new(None))) }
}

/// Without that, `M` stays the identity.
pub fn has_room_for_jacobi(space: &Space) -> bool {
    space.budget.limit() / (8 * space.len() + 1) >= JACOBI_VECTORS
}

/// The preconditioner that a run starts with, and its name.
pub fn first_metric<S: Scalar>(space: &Space, operator: &dyn Operator<S>) -> Result<(&'static str, Preconditioner<S>)> {
    match operator.stored().filter(|_| !S::NATIVE || has_room_for_jacobi(space)) {
        Some(matrix) => Ok(("jacobi", Preconditioner::or_failed(precond::jacobi(space, &matrix))?)),
        None => Ok(("none", Preconditioner::identity())),
    }
}

/// A choice that cannot be had is no error; an interrupt is.
pub(crate) fn affordable<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error @ Error::External(_)) => Err(error),
        other => Ok(other.ok()),
    }
}

/// The planner for one solve.
pub(crate) struct Auto<'a> {
    /// `None` where the rule is not the planner's to choose.
    memory: Option<Memory>,
    /// `None` where the preconditioner is not.
    choice: Option<&'a mut Choice>,
}

impl<'a> Auto<'a> {
    pub fn new(chooses_rule: bool, choice: Option<&'a mut Choice>) -> Self {
        Self { memory: chooses_rule.then(Memory::default), choice }
    }
}

impl Planner<f64> for Auto<'_> {
    fn review(&mut self, context: &Context<f64>, progress: &Progress) -> Result<Change<f64>> {
        let operator = context.operator.as_deref().expect("a quadratic");
        let mut change = Change::default();
        if let Some(choice) = self.choice.as_mut().filter(|choice| progress.history.len() > choice.next_review())
            && let Some(entries) = Assembled::of(&context.space, operator)
        {
            let trial = |preconditioner: &Preconditioner<f64>| trial::does_better(context, progress, preconditioner);
            let near_null_space = choice.near_null_space.clone();
            let subject =
                Subject { space: &context.space, entries: &entries, near_null_space: &near_null_space, trial: &trial };
            if let Some(built) = choice.review(subject, iteration_cost(&context.space, operator), progress)? {
                context.note(built.note);
                change.preconditioner = Some((built.name, built.preconditioner));
            }
        }
        if let Some(memory) = &mut self.memory {
            let is_direct = change
                .preconditioner
                .as_ref()
                .map_or(&context.preconditioner, |(_, preconditioner)| preconditioner)
                .is_direct();
            memory.review(context, operator, progress, is_direct, &mut change);
        }
        Ok(change)
    }

    fn next_review(&self) -> usize {
        let is_watching = self.memory.as_ref().is_some_and(Memory::is_watching);
        if is_watching { 0 } else { self.choice.as_ref().map_or(usize::MAX, |choice| choice.next_review()) }
    }
}
