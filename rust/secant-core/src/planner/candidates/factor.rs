//! A Cholesky factor. Its price is found in steps, each dearer than the last: a lower bound, a look
//! at the graph, an ordering.
//!
//! In a sequence, the factor of an earlier matrix takes Jacobi's place (Ek and Forsgren 2021).

use std::sync::Arc;

use super::separator::guessed_factor;
use super::{Built, Candidate, Fingerprint, Outlook, Quote, Subject};
use crate::factor::{Analysis, costs};
use crate::operator::Stored;
use crate::precond::{Cholesky, Factored, IN_SINGLE, Preconditioner, suits_single};
use crate::runtime::{Background, Lease, Space};
use crate::sparse::probing::may_be_thin;
use crate::{Error, Result};

/// A factor is no use for a matrix that has drifted from its own by more than this.
const MOST_DRIFT: f64 = 0.3;

/// The guess is often far too high for a matrix whose ordering costs less than this.
const SMALL: f64 = 5e7;

/// Something made from a matrix, which has a signature if it is one of a sequence.
type From<T> = (T, Option<Fingerprint>);

#[derive(Default)]
pub struct Factor {
    in_background: bool,
    analysis: Option<Analysis>,
    /// The entries and multiplications of a factor with this pattern.
    guess: Option<(f64, f64)>,
    /// The drift at which an earlier factor last had to be given up during a solve.
    worn_at: Option<f64>,
    kept: Option<From<Arc<Cholesky>>>,
    pending: Option<From<Background<Result<Cholesky>>>>,
    present: Present,
}

/// What is known about the present matrix.
#[derive(Default)]
struct Present {
    fingerprint: Option<Fingerprint>,
    /// How far it has drifted from the matrix of the kept factor.
    drift: Option<f64>,
    /// It has its own factor, or one is being made.
    is_settled: bool,
    is_tried: bool,
}

/// The run's own vectors come first.
fn reserve(space: &Space) -> Result<Lease> {
    space.budget.lease(8 * 4 * space.len())
}

/// For a factor with these entries and multiplications.
fn quote(rows: usize, (entries, multiplications): (f64, f64), is_single: bool) -> Quote {
    let (set_up, solve) = (costs::numeric(rows, entries, multiplications), costs::solve(rows, entries));
    if is_single { Quote { set_up: 0.6 * set_up, solve: 2.5 * solve } } else { Quote { set_up, solve } }
}

fn exact_quote(space: &Space, analysis: &Analysis, solves: f64) -> Quote {
    let (n, entries, multiplications) = (space.len(), analysis.entries, analysis.multiplications);
    let quote = quote(n, (entries, multiplications), suits_single(space, analysis, solves));
    let share = costs::band(n, entries, multiplications) / costs::numeric(n, entries, multiplications);
    Quote { set_up: quote.set_up * if analysis.is_band() { share } else { 1.0 }, ..quote }
}

impl Factor {
    pub fn new(in_background: bool) -> Self {
        Self { in_background, ..Self::default() }
    }

    fn price(&mut self, Subject { space, entries, .. }: Subject, outlook: &Outlook) -> Result<Option<Quote>> {
        let (n, solves) = (space.len(), 1.0 + outlook.others);
        let Stored::Sparse(sparse) = &entries.matrix else {
            return Ok(Some(exact_quote(space, self.analysis.get_or_insert_with(|| Analysis::dense(n)), solves)));
        };
        let (matrix, ordering) = (sparse.view(), costs::ordering(n, sparse.view().entries()));
        let thinnest = costs::band(n, matrix.entries() as f64, 0.0) + 2.0 * costs::breadth_first(n, matrix.entries());
        if self.analysis.is_none() && outlook.saving >= thinnest && may_be_thin(matrix) {
            self.analysis = Some(Analysis::band(space, matrix)?);
        }
        if let Some(analysis) = self.analysis.as_ref().filter(|analysis| analysis.suits(solves)) {
            return Ok(Some(exact_quote(space, analysis, solves)));
        }
        let priced = |size: (f64, f64)| {
            let quote = quote(n, size, costs::suits_single(n, size, solves));
            Quote { set_up: quote.set_up + ordering, ..quote }
        };
        let least = priced((matrix.entries() as f64 / 2.0, 0.0));
        // Beside what the run has cost or may cost, an ordering can be cheap insurance against a bad guess.
        let is_insured = outlook.spent > 3.0 * ordering || (ordering < SMALL && outlook.saving > 2.0 * ordering);
        if outlook.saving < least.total(outlook) || is_insured {
            return Ok(Some(least));
        }
        let guess = self.guess.map_or_else(|| guessed_factor(space, matrix), Ok)?;
        Ok(Some(priced(*self.guess.insert(guess))))
    }

    /// Keeps the factor of the present matrix, or starts another thread on it. Returns whether it did
    /// either: the ordering may show that it costs too much.
    fn factor(&mut self, Subject { space, entries, .. }: Subject, outlook: &Outlook) -> Result<bool> {
        let (_reserve, diagonal) = (reserve(space)?, entries.diagonal(space)?);
        let solves = 1.0 + outlook.others;
        let was_guessed = self.analysis.as_ref().is_none_or(|analysis| !analysis.suits(solves));
        let analysis = Analysis::ensure(&mut self.analysis, space, entries.matrix.factor_rows(), solves)?;
        if was_guessed && exact_quote(space, analysis, solves).total(outlook) > outlook.saving {
            return Ok(false);
        }
        if outlook.iteration > 0 && !self.in_background {
            self.worn_at = self.present.drift.or(self.worn_at);
        }
        let (structure, matrix) = (analysis.structure(space)?, entries.matrix.clone());
        let tries_single = suits_single(space, analysis, solves);
        let job = move |space: &Space| Cholesky::new(space, &structure, &matrix, &diagonal, tries_single);
        let fingerprint = self.present.fingerprint.clone();
        self.present.is_settled = true;
        if self.in_background && space.thread_limit() > 1 {
            self.pending = Some((space.in_background(job), fingerprint));
        } else {
            self.kept = None;
            let made = job(space)?;
            analysis.needs_double |= tries_single && !made.factor.is_single();
            self.kept = Some((Arc::new(made), fingerprint));
        }
        Ok(true)
    }

    /// Frees what a failed attempt holds, for whatever comes instead.
    fn give_up(&mut self, error: &Error) {
        self.analysis.take_if(|_| !matches!(error, Error::Halt(..)));
    }

    /// Takes over a factor that the other thread has finished, and returns whether there was one.
    fn collect(&mut self) -> bool {
        let finished = self.pending.take_if(|(job, _)| job.is_finished());
        let factor = finished.and_then(|(job, fingerprint)| Some((Arc::new(job.result()?.ok()?), fingerprint)));
        factor.map(|factor| self.kept = Some(factor)).is_some()
    }

    fn is_singular(&self) -> bool {
        self.kept.as_ref().is_some_and(|(factor, _)| factor.is_singular)
    }

    /// The kept factor, fitted to the present matrix. It is dropped if it is too far off.
    fn fitted(&mut self, Subject { space, entries, .. }: Subject, mut note: String) -> Result<Option<Built>> {
        let Some((factor, fingerprint)) = &self.kept else {
            return Ok(None);
        };
        match (fingerprint, &self.present.fingerprint) {
            (Some(then), Some(now)) if then.digest != now.digest => {
                let size = then.drift_to(now, &entries.matrix);
                if size >= self.worn_at.map_or(MOST_DRIFT, |worn| MOST_DRIFT.min(worn / 3.0)) {
                    // Matrices change, so in time an old factor gets another try.
                    (self.kept, self.worn_at) = (None, self.worn_at.map(|worn| 1.05 * worn));
                    return Ok(None);
                }
                self.present.drift = Some(size);
            }
            _ => self.present.is_settled = true,
        }
        let (structure, is_single) = (&factor.factor.structure, factor.factor.is_single());
        let Quote { set_up, .. } = quote(space.len(), (structure.entries as f64, structure.multiplications), is_single);
        let application = costs::solve(space.len(), structure.entries as f64 * if is_single { 0.6 } else { 1.0 });
        if is_single {
            note = format!("{note}; {IN_SINGLE}");
        }
        let preconditioner = Preconditioner::new(Factored { factor: factor.clone(), matrix: None });
        Ok(Some(Built { name: "cholesky", preconditioner, set_up, application, patience: 3, note }))
    }

    /// [`Self::fitted`], unless the factor would blow up whatever of `b` lies outside the range.
    fn trusted(&mut self, subject: Subject, note: String) -> Result<Option<Built>> {
        let Some(built) = self.fitted(subject, note)? else {
            return Ok(None);
        };
        self.present.is_tried = true;
        Ok((!self.is_singular() || (subject.trial)(&built.preconditioner)?).then_some(built))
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
        let is_made = self.factor(subject, outlook).inspect_err(|error| self.give_up(error))?;
        let note = outlook.note("factored the matrix");
        if self.pending.is_some() || !is_made { Ok(None) } else { self.trusted(subject, note) }
    }

    fn carry(&mut self, subject: Subject, fingerprint: &Fingerprint) -> Result<Option<Built>> {
        let finished = std::mem::take(&mut self.present).fingerprint;
        if finished.is_none_or(|before| before.digest.pattern != fingerprint.digest.pattern) {
            (self.analysis, self.guess) = (None, None);
        }
        self.present.fingerprint = Some(fingerprint.clone());
        self.collect();
        Ok(self.fitted(subject, String::new())?.filter(|_| !self.is_singular()))
    }

    fn displaced(&mut self) {
        self.kept = None;
    }

    fn is_busy(&self) -> bool {
        self.pending.is_some()
    }
}
