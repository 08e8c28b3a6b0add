//! `rule="auto"`: start cheaply, and change the method once that is predicted to pay.
//!
//! For a stored matrix and an `M` of its own, every choice follows from counts and residual norms, so runs repeat.

mod choice;
mod columns;
mod history;
mod memory;
mod prior;
#[cfg(test)]
mod tests;
mod trial;
mod variation;

pub(crate) use choice::Choice;
pub(crate) use columns::{block_iterations, block_size};
use memory::Memory;

use crate::Result;
use crate::engine::{Change, Planner, Progress};
use crate::precond::{Input, Preconditioner, Settings};
use crate::rules::Context;

/// Forecasts from fewer iterations than this mean little.
const FIRST_REVIEW: usize = 8;

/// The planner for one solve.
pub(crate) struct Auto<'a> {
    /// `None` where the rule is not the planner's to choose.
    memory: Option<Memory>,
    has_tested_variation: bool,
    /// `None` where the preconditioner is not.
    choice: Option<(&'a mut Choice, &'a Settings)>,
}

impl<'a> Auto<'a> {
    /// `None` if there is nothing to decide.
    pub fn new(
        chooses_rule: bool,
        preconditioner: &Preconditioner<f64>,
        choice: Option<(&'a mut Choice, &'a Settings)>,
    ) -> Option<Self> {
        let has_given_m = preconditioner.is_user_defined() || (choice.is_none() && preconditioner.is_direct());
        (chooses_rule || choice.is_some()).then(|| Self {
            memory: chooses_rule.then(|| Memory::new(has_given_m)),
            has_tested_variation: false,
            choice,
        })
    }
}

impl Planner<f64> for Auto<'_> {
    fn review(&mut self, context: &Context<f64>, progress: &Progress) -> Result<Change<f64>> {
        let (space, operator) = (&context.space, context.operator.as_deref().expect("a quadratic"));
        let mut change = Change::default();
        if let Some((choice, settings)) = &mut self.choice
            && progress.history.len() > choice.next_review()
        {
            let trial = |preconditioner: &Preconditioner<f64>| trial::does_better(context, progress, preconditioner);
            let input = Input { trial: &trial, ..Input::new(space, operator, settings) };
            if let Some((built, note)) = choice.review(input, operator.iteration_work(space).cost(), progress)? {
                context.note(note);
                context.count_products(built.products);
                change.preconditioner = Some((built.name, built.preconditioner));
            }
        }
        if self.memory.is_some()
            && context.doubts_preconditioner()
            && !std::mem::replace(&mut self.has_tested_variation, true)
            && variation::review(context, progress.problem.0, &mut change)?
        {
            self.memory = None;
        }
        if let Some(memory) = &mut self.memory {
            let is_direct = change.preconditioner.as_ref().map_or(&context.preconditioner, |(_, new)| new).is_direct();
            memory.review(context, operator, progress, is_direct, &mut change)?;
        }
        Ok(change)
    }

    fn next_review(&self) -> usize {
        let is_watching = self.memory.as_ref().is_some_and(Memory::is_watching);
        if is_watching { 0 } else { self.choice.as_ref().map_or(usize::MAX, |(choice, _)| choice.next_review()) }
    }
}
