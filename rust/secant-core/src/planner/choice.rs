//! Which preconditioner. None wins everywhere, and the wrong one can cost a hundred times the right
//! one. So a run starts with Jacobi, and moves to a candidate only when the iterations ahead would cost more.

use super::candidates::{self, Built, Candidate, Subject};
use super::ledger::{Ledger, Outlook};
use super::prior::presumed_cost;
use super::{FIRST_REVIEW, Fingerprint};
use crate::engine::{Progress, remaining_iterations};
use crate::precond::multigrid::NearNullSpace;
use crate::precond::{Assembled, Preconditioner};
use crate::runtime::Space;
use crate::{Error, Result};

/// A matrix that has drifted less than this from the last suggests that a set-up would last.
const SLOW_DRIFT: f64 = 0.05;
/// One that has drifted less than this is about as hard.
const RELATED: f64 = 0.7;

pub struct Choice {
    candidates: Vec<Box<dyn Candidate>>,
    /// Set-ups run on another thread while the iteration goes on.
    in_background: bool,
    pub near_null_space: NearNullSpace,
    ledger: Ledger,
    present: Present,
    column: Column,
}

/// What holds for the present matrix.
#[derive(Default)]
struct Present {
    fingerprint: Option<Fingerprint>,
    in_use: Option<Built>,
    /// The candidate behind that.
    provider: usize,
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
    pub fn new(entries: &Assembled, in_background: bool) -> Self {
        let candidates =
            entries.off_diagonal.map_or_else(|| candidates::all(in_background), |_| candidates::across_ranks());
        Self::among(candidates, in_background)
    }

    pub(super) fn among(candidates: Vec<Box<dyn Candidate>>, in_background: bool) -> Self {
        let (near_null_space, ledger, present, column) = Default::default();
        Self { candidates, in_background, near_null_space, ledger, present, column }
    }

    /// Turns to a matrix of a sequence, of the same size as any earlier one.
    pub fn carry(&mut self, space: &Space, entries: &Assembled, fingerprint: &Fingerprint) -> Result<()> {
        let finished = std::mem::take(&mut self.present);
        let drift =
            finished.fingerprint.map_or(f64::INFINITY, |before| before.scaled_drift_to(fingerprint, &entries.matrix));
        self.ledger
            .next_matrix(drift < SLOW_DRIFT && finished.in_use.is_none(), drift < RELATED && finished.in_use.is_some());
        drop(finished.in_use);
        self.present.fingerprint = Some(fingerprint.clone());
        for (k, candidate) in self.candidates.iter_mut().enumerate() {
            let carried = candidate.carry(
                Subject { space, entries, near_null_space: &self.near_null_space, trial: &|_| Ok(false) },
                fingerprint,
            )?;
            if self.present.in_use.is_none() {
                (self.present.in_use, self.present.provider) = (carried, k);
            }
        }
        Ok(())
    }

    /// No candidate is in use.
    pub fn is_plain(&self) -> bool {
        self.present.in_use.is_none()
    }

    pub fn in_use(&self) -> Option<(&'static str, &Preconditioner<f64>)> {
        self.present.in_use.as_ref().map(|built| (built.name, &built.preconditioner))
    }

    /// Closes the account of a column, and returns how many of its iterations were with its last preconditioner.
    pub fn end_column(&mut self, plain: f64, iterations: usize) -> usize {
        self.count(plain, iterations);
        let latest = iterations - self.column.changed_at;
        if !self.is_plain() {
            self.candidates[self.present.provider].served(latest);
        }
        latest
    }

    /// Turns to a right-hand side, which may have had iterations in a block. `waiting` more follow.
    pub fn begin_column(&mut self, waiting: usize) {
        self.column = Column { waiting, ..Column::default() };
    }

    pub(super) fn next_review(&self) -> usize {
        if self.candidates.iter().any(|candidate| candidate.is_busy()) { 0 } else { self.column.next_review }
    }

    /// Enters the iterations since the last call, and returns what one costs. With Jacobi that is `plain`.
    fn count(&mut self, plain: f64, iteration: usize) -> f64 {
        let each = plain + self.present.in_use.as_ref().map_or(0.0, |built| built.application);
        let counted = std::mem::replace(&mut self.column.counted, iteration);
        self.ledger.spend(each * iteration.saturating_sub(counted) as f64);
        each
    }

    /// The preconditioner to change to, if any. An iteration with Jacobi costs `plain`.
    pub(super) fn review(&mut self, subject: Subject, plain: f64, progress: &Progress) -> Result<Option<Built>> {
        let (iteration, is_plain) = (progress.history.len() - 1, self.is_plain());
        let is_first = self.column.next_review == 0;
        if is_first && !is_plain && iteration > 0 {
            // Its iterations in a block may have been with another preconditioner, and say nothing of this one.
            self.column.counted = iteration;
            return Ok(self.take_up(iteration));
        }
        let each = self.count(plain, iteration);
        self.column.next_review = (iteration + 1 + iteration / 8).max(if is_plain { FIRST_REVIEW } else { 0 });
        let ahead = match iteration {
            0 if is_plain && !progress.is_followed => {
                self.ledger.expected(true, false).max(presumed_cost(subject.entries, subject.space.len(), plain))
            }
            0 => self.ledger.expected(is_plain, self.in_background),
            _ => each * self.forecast(progress),
        };
        let outlook = self.ledger.outlook(iteration, ahead, self.column.waiting);
        let outlook = Outlook { is_plain, plain, lacks_room: self.present.lacks_room, ..outlook };

        if let Some(built) = self.build_cheapest(subject, &outlook)? {
            self.ledger.invest(built.set_up, is_plain && iteration > 0);
            (self.column.changed_at, self.column.next_review) = (iteration, iteration + built.patience);
            return Ok(Some(self.present.in_use.insert(built).clone()));
        }
        Ok(if is_first { self.take_up(iteration) } else { None })
    }

    /// Gives this column the candidate that is in use, if one is.
    fn take_up(&mut self, iteration: usize) -> Option<Built> {
        let built = self.present.in_use.as_mut()?;
        built.note = format!("started from the {} of an earlier solve", built.name.replace("cholesky", "factor"));
        (self.column.changed_at, self.column.next_review) = (iteration, iteration + built.patience);
        Some(built.clone())
    }

    fn forecast(&self, Progress { history, goal, since, lanczos, .. }: &Progress) -> f64 {
        let stretch = &history[self.column.changed_at.max(*since)..];
        let (forecast, needed) =
            (remaining_iterations(stretch, *goal), (history[history.len() - 1] / goal).ln().max(0.0));
        // With a good M the residual may first rise, but the spectrum shows early. Until it has, the estimate
        // of the condition grows as the square of the steps. The bound is twice CG's.
        let estimates = if self.is_plain() { None } else { lanczos.estimates(1.0) };
        let condition =
            estimates.map(|(condition, _)| condition).filter(|&shown| 3.0 * shown < stretch.len().pow(2) as f64);
        condition.map_or(forecast, |condition| forecast.min(condition.sqrt() * needed))
    }

    fn build_cheapest(&mut self, subject: Subject, outlook: &Outlook) -> Result<Option<Built>> {
        let mut offers = Vec::new();
        for (k, candidate) in self.candidates.iter_mut().enumerate() {
            if !self.present.failed.contains(&k) {
                // A candidate need not look closely at what an earlier offer beats.
                let saving = offers.iter().fold(outlook.saving, |least, offer: &(usize, f64)| offer.1.min(least));
                let saving = if saving > 0.0 { saving } else { outlook.saving };
                let quote = self.present.survive(k, candidate.quote(subject, &Outlook { saving, ..*outlook }))?;
                offers.extend(quote.map(|quote| (k, quote.total(outlook))).filter(|(_, cost)| *cost <= outlook.saving));
            }
        }
        offers.sort_by(|a, b| a.1.total_cmp(&b.1));
        for (at, &(k, _)) in offers.iter().enumerate() {
            // A candidate whose quote was a guess may find that the next offer is better after all.
            let outlook = Outlook { saving: offers.get(at + 1).map_or(outlook.saving, |next| next.1), ..*outlook };
            if let Some(built) = self.present.survive(k, self.candidates[k].build(subject, &outlook))? {
                self.candidates
                    .iter_mut()
                    .enumerate()
                    .filter(|&(other, _)| other != k)
                    .for_each(|(_, other)| other.displaced());
                self.present.provider = k;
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
