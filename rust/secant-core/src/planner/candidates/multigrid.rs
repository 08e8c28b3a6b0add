//! Multigrid. Its cost follows from the size of the matrix, but whether it suits the matrix shows only in use.

use super::{Built, Candidate, Outlook, Quote, Signature, Subject};
use crate::Result;
use crate::layouts::nodes::{block_size, is_diffusive};
use crate::operator::Stored;
use crate::precond::multigrid::{Motions, multigrid};
use crate::runtime::Space;

/// A smaller matrix is always factored sooner.
const LEAST_ROWS: usize = 3_000;
/// The usual iterations, and those where the smoothest vectors are not known, as for a solid without coordinates.
const ITERATIONS: f64 = 22.0;
const BLIND_ITERATIONS: f64 = 110.0;
/// The hierarchy of an earlier matrix serves until they differ by this much.
const MOST_DRIFT: f64 = 0.1;

#[derive(Default)]
pub struct Multigrid {
    kept: Option<(Built, Option<Signature>)>,
    signature: Option<Signature>,
    iterations: Option<f64>,
    /// The present matrix has had its own.
    is_settled: bool,
    /// The latest was given up for another candidate, so it does not suit these matrices.
    has_failed: bool,
}

/// The set-up and one cycle, in nanoseconds.
fn costs(space: &Space, entries: usize) -> (f64, f64) {
    let (n, entries) = (space.len() as f64, entries as f64);
    (5e5 + 650.0 * n + 80.0 * entries, 2e4 + 12.0 * n + 1.6 * entries)
}

impl Candidate for Multigrid {
    fn quote(&mut self, Subject { space, entries, motions, .. }: Subject, outlook: &Outlook) -> Result<Option<Quote>> {
        let Stored::Sparse(matrix) = &entries.matrix else {
            return Ok(None);
        };
        let (set_up, cycle) = costs(space, matrix.view().entries());
        if self.is_settled || self.has_failed || space.len() < LEAST_ROWS || outlook.saving < set_up {
            return Ok(None);
        }
        let is_blind =
            || matches!(motions, Motions::Unknown) && (block_size(matrix.view()) > 1 || !is_diffusive(matrix.view()));
        let iterations = *self.iterations.get_or_insert_with(|| if is_blind() { BLIND_ITERATIONS } else { ITERATIONS });
        Ok(Some(Quote { set_up, solve: iterations * (cycle + outlook.plain) }))
    }

    fn build(&mut self, Subject { space, entries, motions, .. }: Subject, outlook: &Outlook) -> Result<Option<Built>> {
        (self.is_settled, self.kept) = (true, None);
        let _reserve = space.budget.lease(8 * 4 * space.len())?;
        let metric = multigrid(space, entries, motions)?;
        let Some(outline) = metric.outline().filter(|outline| !outline.is_stalled()) else {
            self.has_failed = true;
            return Ok(None);
        };
        let note =
            format!("built a multigrid at iteration {}, as iterating on was predicted to cost more", outlook.iteration);
        let note = [&[note], &outline.notes[..]].concat().join("; ");
        let (set_up, application) = costs(space, outline.levels[0].entries);
        let built = Built { name: "multigrid", metric, set_up, application, patience: 6, note };
        Ok(Some(self.kept.insert((built, self.signature.clone())).0.clone()))
    }

    fn displaced(&mut self) {
        self.has_failed |= self.kept.take().is_some() && self.is_settled;
    }

    fn carry(&mut self, subject: Subject, signature: &Signature) -> Result<Option<Built>> {
        let is_new = self
            .signature
            .replace(signature.clone())
            .is_none_or(|before| before.digest.pattern != signature.digest.pattern);
        let is_far = |then: &Signature| then.drift_to(signature, &subject.entries.matrix).plain >= MOST_DRIFT;
        self.kept.take_if(|(_, then)| then.as_ref().is_none_or(is_far));
        self.is_settled =
            self.kept.as_ref().and_then(|(_, then)| then.as_ref()).is_some_and(|then| then.digest == signature.digest);
        (self.has_failed, self.iterations) = (self.has_failed && !is_new, None);
        Ok(self.kept.as_ref().map(|(built, _)| built.clone()))
    }
}
