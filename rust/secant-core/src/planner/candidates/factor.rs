//! A Cholesky factor. Its price is found in steps, each dearer than the last: a lower bound, a look
//! at the graph, an ordering.
//!
//! In a sequence, the factor of an earlier matrix takes Jacobi's place (Ek and Forsgren 2021).

use std::sync::Arc;

use super::separator::guessed_factor_cost;
use super::{Built, Candidate, Outlook, Quote, Signature, Subject};
use crate::layouts::csr::Csr;
use crate::operator::Stored;
use crate::planner::affordable;
use crate::precond::{self, Analysis, Cholesky, Factored, Lower, Metric};
use crate::runtime::{Background, Lease, Space};
use crate::{Error, Result};

/// A factor is no use for a matrix that has drifted from its own by more than this.
const MOST_DRIFT: f64 = 0.3;

/// Something made from a matrix, which has a signature if it is one of a sequence.
type From<T> = (T, Option<Signature>);

#[derive(Default)]
pub struct Factor {
    in_background: bool,
    analysis: Option<Analysis>,
    kept: Option<From<Arc<Cholesky>>>,
    pending: Option<From<Background<Result<Cholesky>>>>,
    present: Present,
}

/// What is known about the present matrix.
#[derive(Default)]
struct Present {
    signature: Option<Signature>,
    lower: Option<Arc<Lower>>,
    guess: Option<f64>,
    /// It has its own factor, or one is being made.
    is_settled: bool,
    is_tried: bool,
}

/// The run's own vectors come first.
fn reserve(space: &Space) -> Result<Lease> {
    space.budget.lease(8 * 4 * space.len())
}

impl Factor {
    pub fn new(in_background: bool) -> Self {
        Self { in_background, ..Self::default() }
    }

    /// What the factor, and one application of it, cost; 0 before the analysis.
    fn costs(&self, Subject { space, entries, .. }: Subject) -> (f64, f64) {
        match (&entries.matrix, &self.analysis) {
            (Stored::Dense(_), _) => (precond::dense_cost(space.len()), (space.len() * space.len()) as f64),
            (_, Some(analysis)) => (analysis.factor_cost(), analysis.solve_cost()),
            (_, None) => (0.0, 0.0),
        }
    }

    fn lower(&mut self, Subject { space, entries, .. }: Subject, matrix: &Csr<f64>) -> Result<Arc<Lower>> {
        let new = || Lower::new(space, matrix, &entries.diagonal(space)?).map(Arc::new);
        let lower = self.present.lower.take().map_or_else(new, Ok)?;
        Ok(self.present.lower.insert(lower).clone())
    }

    fn is_worth_analysing(&mut self, space: &Space, matrix: &Csr<f64>, outlook: &Outlook) -> bool {
        let (n, entries) = (space.len(), matrix.view().entries());
        let (analysis, least) = (precond::analysis_cost(n, entries), precond::sparse_cost(n, entries as f64, 0.0));
        // Once the run has cost several analyses, one more is cheap insurance against a bad guess.
        let is_cheap = outlook.spent > 3.0 * analysis || analysis < 1e6;
        let mut guess =
            || *self.present.guess.get_or_insert_with(|| guessed_factor_cost(space, matrix.view()).unwrap_or(least));
        outlook.saving >= analysis + least && (is_cheap || outlook.saving >= analysis + guess())
    }

    fn price(&mut self, subject @ Subject { space, entries, .. }: Subject, outlook: &Outlook) -> Result<Option<Quote>> {
        let _reserve = reserve(space)?;
        if let (Stored::Sparse(sparse), None) = (&entries.matrix, &self.analysis) {
            if !self.is_worth_analysing(space, sparse, outlook) {
                return Ok(None);
            }
            let lower = self.lower(subject, sparse)?;
            Analysis::ensure(&mut self.analysis, space, &lower)?;
        }
        let (set_up, application) = self.costs(subject);
        Ok(Some(Quote { set_up, solve: 2.0 * application }))
    }

    /// Keeps the factor of the present matrix, or starts another thread on it.
    fn factor(&mut self, subject @ Subject { space, entries, .. }: Subject) -> Result<()> {
        let _reserve = reserve(space)?;
        let job: Box<dyn FnOnce() -> Result<Cholesky> + Send> = match &entries.matrix {
            Stored::Dense(values) => Box::new(Cholesky::dense_job(space, values, entries.diagonal(space)?)?),
            Stored::Sparse(sparse) => {
                let lower = self.lower(subject, sparse)?;
                Box::new(Analysis::ensure(&mut self.analysis, space, &lower)?.job(space, &lower)?)
            }
        };
        self.present.is_settled = true;
        let signature = self.present.signature.clone();
        if self.in_background && space.thread_limit() > 1 {
            self.pending = Some((Background::start(job), signature));
        } else {
            self.kept = Some((Arc::new(space.interruptibly(self.costs(subject).0, job)??), signature));
        }
        Ok(())
    }

    /// Frees what a failed attempt holds, for whatever comes instead.
    fn give_up(&mut self, error: &Error) {
        self.present.lower = None;
        self.analysis.take_if(|_| !matches!(error, Error::Halt(..)));
    }

    /// Takes over a factor that the other thread has finished, and returns whether there was one.
    fn collect(&mut self) -> bool {
        let finished = self.pending.take_if(|(job, _)| job.is_finished());
        let factor = finished.and_then(|(job, signature)| Some((Arc::new(job.result()?.ok()?), signature)));
        factor.map(|factor| self.kept = Some(factor)).is_some()
    }

    fn is_singular(&self) -> bool {
        self.kept.as_ref().is_some_and(|(factor, _)| factor.is_singular)
    }

    /// The kept factor, fitted to the present matrix. It is dropped if it is too far off.
    fn fitted(&mut self, subject @ Subject { space, entries, .. }: Subject, note: String) -> Result<Option<Built>> {
        let Some((factor, signature)) = &self.kept else {
            return Ok(None);
        };
        let mut scaling = None;
        match (signature, &self.present.signature) {
            (Some(then), Some(now)) if then.digest != now.digest => {
                let drift = then.drift_to(now, &entries.matrix);
                if !(drift.plain < MOST_DRIFT || drift.scaled < MOST_DRIFT) {
                    self.kept = None;
                    return Ok(None);
                }
                // A change of units, D A D, is the one drift that a factor follows exactly.
                if drift.scaled <= drift.plain / 2.0 {
                    scaling = affordable(then.scaling_to(space, now))?;
                }
            }
            _ => self.present.is_settled = true,
        }
        let (metric, (set_up, application)) =
            (Metric::new(Factored { factor: factor.clone(), matrix: None, scaling }), self.costs(subject));
        Ok(Some(Built { name: "cholesky", metric, set_up, application, note }))
    }

    /// [`Self::fitted`], unless the factor would blow up whatever of `b` lies outside the range.
    fn trusted(&mut self, subject: Subject, note: String) -> Result<Option<Built>> {
        let Some(built) = self.fitted(subject, note)? else {
            return Ok(None);
        };
        self.present.is_tried = true;
        Ok((!self.is_singular() || (subject.trial)(&built.metric)?).then_some(built))
    }

    /// A singular factor of an earlier solve waits for a right-hand side to be tried on.
    fn is_untried(&self) -> bool {
        self.is_singular() && !self.present.is_tried
    }

    /// Jacobi has failed for so long that even a singular factor is worth a try.
    fn is_last_resort(&self, space: &Space, outlook: &Outlook) -> bool {
        self.is_singular() && outlook.is_plain && outlook.iteration >= 2 * space.len()
    }
}

impl Candidate for Factor {
    fn quote(&mut self, subject: Subject, outlook: &Outlook) -> Result<Option<Quote>> {
        match &self.pending {
            Some((job, _)) => Ok(job.is_finished().then_some(Quote::FREE)),
            None if self.is_last_resort(subject.space, outlook) => Ok(Some(Quote::FREE)),
            None if self.is_untried() && outlook.saving > 0.0 => Ok(Some(Quote::FREE)),
            None if self.present.is_settled || outlook.saving == 0.0 => Ok(None),
            None => self.price(subject, outlook).inspect_err(|error| self.give_up(error)),
        }
    }

    fn build(&mut self, subject: Subject, outlook: &Outlook) -> Result<Option<Built>> {
        let when = format!("at iteration {}", outlook.iteration);
        if self.pending.is_some() {
            let note = format!("took over a factor from the other thread {when}");
            return if self.collect() { self.trusted(subject, note) } else { Ok(None) };
        }
        if self.is_last_resort(subject.space, outlook) {
            return self.fitted(subject, format!("took up a nearly singular factor {when}"));
        }
        if self.is_untried() {
            return self.trusted(subject, format!("took up the factor of an earlier solve {when}"));
        }
        self.factor(subject).inspect_err(|error| self.give_up(error))?;
        let note = format!("factored the matrix {when}, as iterating on was predicted to cost more");
        if self.pending.is_some() { Ok(None) } else { self.trusted(subject, note) }
    }

    fn carry(&mut self, subject: Subject, signature: &Signature) -> Result<Option<Built>> {
        let finished = std::mem::take(&mut self.present).signature;
        self.analysis.take_if(|_| finished.is_none_or(|before| before.digest.pattern != signature.digest.pattern));
        self.present.signature = Some(signature.clone());
        self.collect();
        Ok(self.fitted(subject, String::new())?.filter(|_| !self.is_singular()))
    }

    fn is_busy(&self) -> bool {
        self.pending.is_some()
    }
}
