//! Which preconditioner. None wins everywhere, and the wrong one can cost a hundred times the right
//! one. So a run starts with Jacobi, and moves to a candidate only when the iterations ahead would cost more.

use super::candidates::{self, Built, Candidate, Subject};
use super::ledger::{Ledger, Outlook};
use super::{FIRST_REVIEW, Signature};
use crate::engine::{Progress, remaining_iterations};
use crate::precond::Entries;
use crate::runtime::Space;
use crate::{Error, Result};

/// A matrix that has drifted less than this from the last suggests that a set-up would last.
const SLOW_DRIFT: f64 = 0.05;
/// A candidate in use converges quickly or is stale, and that shows early.
const FIRST_REVIEW_IN_USE: usize = 3;

pub struct Choice {
    candidates: Vec<Box<dyn Candidate>>,
    /// Set-ups run on another thread while the iteration goes on.
    in_background: bool,
    ledger: Ledger,
    present: Present,
    column: Column,
}

/// What holds for the present matrix.
#[derive(Default)]
struct Present {
    signature: Option<Signature>,
    in_use: Option<Built>,
    /// The candidates that are out of the running.
    failed: Vec<usize>,
    lacks_room: bool,
}

#[derive(Default)]
struct Column {
    /// The right-hand sides behind this one.
    waiting: usize,
    /// 0 before the first.
    next_review: usize,
    /// The iteration at which the preconditioner last changed, and the last one in the ledger.
    changed_at: usize,
    counted: usize,
}

impl Choice {
    pub fn new(in_background: bool) -> Self {
        Self::among(candidates::all(in_background), in_background)
    }

    pub(super) fn among(candidates: Vec<Box<dyn Candidate>>, in_background: bool) -> Self {
        let (ledger, present, column) = Default::default();
        Self { candidates, in_background, ledger, present, column }
    }

    /// Turns to a matrix of a sequence, of the same size as any earlier one.
    pub fn carry(&mut self, space: &Space, entries: &Entries, signature: &Signature) -> Result<()> {
        let finished = std::mem::take(&mut self.present);
        let is_near =
            finished.signature.is_some_and(|before| before.drift_to(signature, &entries.matrix).scaled < SLOW_DRIFT);
        self.ledger.next_matrix(is_near && finished.in_use.is_none());
        drop(finished.in_use);
        self.present.signature = Some(signature.clone());
        for candidate in &mut self.candidates {
            let carried = candidate.carry(Subject { space, entries, trial: &|_| Ok(false) }, signature)?;
            self.present.in_use = self.present.in_use.take().or(carried);
        }
        Ok(())
    }

    /// No candidate is in use.
    pub fn is_plain(&self) -> bool {
        self.present.in_use.is_none()
    }

    /// Turns to a right-hand side, which may have had iterations in a block. `waiting` more follow.
    pub fn begin_column(&mut self, waiting: usize) {
        self.column = Column { waiting, ..Column::default() };
    }

    pub(super) fn next_review(&self) -> usize {
        if self.candidates.iter().any(|candidate| candidate.is_busy()) { 0 } else { self.column.next_review }
    }

    /// Enters the iterations since the last call, and returns what one costs. With Jacobi that is `plain`.
    pub fn count(&mut self, plain: f64, iteration: usize) -> f64 {
        let each = plain + self.present.in_use.as_ref().map_or(0.0, |built| built.application);
        let counted = std::mem::replace(&mut self.column.counted, iteration);
        self.ledger.spend(each * iteration.saturating_sub(counted) as f64);
        each
    }

    /// The preconditioner to change to, if any. An iteration with Jacobi costs `plain`.
    pub(super) fn review(&mut self, subject: Subject, plain: f64, progress: &Progress) -> Result<Option<Built>> {
        let (iteration, is_plain) = (progress.history.len() - 1, self.is_plain());
        let (each, is_first) = (self.count(plain, iteration), self.column.next_review == 0);
        let earliest = if is_plain { FIRST_REVIEW } else { FIRST_REVIEW_IN_USE };
        self.column.next_review = (iteration + 1 + iteration / 8).max(earliest);
        let ahead = match iteration {
            0 => self.ledger.expected(is_plain, self.in_background),
            _ => {
                each * remaining_iterations(
                    &progress.history[self.column.changed_at.max(progress.since)..],
                    progress.goal,
                )
            }
        };
        let outlook = self.ledger.outlook(iteration, ahead, self.column.waiting);
        let outlook = Outlook { is_plain, lacks_room: self.present.lacks_room, ..outlook };

        if let Some(built) = self.build_cheapest(subject, &outlook)? {
            self.ledger.invest(built.set_up);
            self.present.in_use = Some(built);
        } else if let Some(built) = self.present.in_use.as_mut().filter(|_| is_first) {
            built.note = "started from the factor of an earlier solve".into();
        } else {
            return Ok(None);
        }
        self.column.changed_at = iteration;
        Ok(self.present.in_use.clone())
    }

    fn build_cheapest(&mut self, subject: Subject, outlook: &Outlook) -> Result<Option<Built>> {
        let mut offers = Vec::new();
        for (k, candidate) in self.candidates.iter_mut().enumerate() {
            if !self.present.failed.contains(&k) {
                let quote = self.present.survive(k, candidate.quote(subject, outlook))?;
                offers.extend(quote.map(|quote| (k, quote.total(outlook))).filter(|(_, cost)| *cost <= outlook.saving));
            }
        }
        offers.sort_by(|a, b| a.1.total_cmp(&b.1));
        for (k, _) in offers {
            if let Some(built) = self.present.survive(k, self.candidates[k].build(subject, outlook))? {
                return Ok(Some(built));
            }
        }
        Ok(None)
    }
}

impl Present {
    /// Puts candidate `k` out if it failed. The iteration is left to find out what is wrong with the matrix.
    fn survive<T>(&mut self, k: usize, result: Result<Option<T>>) -> Result<Option<T>> {
        result.or_else(|error| match error {
            Error::External(_) => Err(error),
            _ => {
                self.failed.push(k);
                self.lacks_room |= !matches!(error, Error::Halt(..));
                Ok(None)
            }
        })
    }
}
