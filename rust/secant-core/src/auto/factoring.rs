//! When to factor. Neither Jacobi nor Cholesky wins everywhere, and the wrong one can cost a
//! hundred times the right one. So a run starts with Jacobi, and pays for each dearer step (a look
//! at the graph, an ordering, the factor) only when the iterations ahead would cost more.
//!
//! In a sequence, the factor of an earlier matrix takes Jacobi's place (Ek and Forsgren 2021).

use std::sync::Arc;

use super::graph::guessed_factor_cost;
use super::{Signature, iteration_cost};
use crate::engine::{Progress, remaining_iterations};
use crate::kernels::csr::Csr;
use crate::kernels::{Background, Space, Vector};
use crate::operator::{Operator, Stored};
use crate::precond::{self, Analysis, Cholesky, Factored, Lower, Metric};
use crate::rules::Context;
use crate::{Error, Result};

type Choice = Option<(&'static str, Metric<f64>)>;

/// Forecasts from fewer iterations than this mean little.
const FIRST_REVIEW: usize = 8;
/// A factor is no use for a matrix that has drifted from its own by more than this.
const MOST_DRIFT: f64 = 0.3;
/// A matrix that has drifted less than this from the last suggests that a factor would last.
const SLOW_DRIFT: f64 = 0.05;
/// Where there is no room for a factor, a run this long gets the incomplete one.
const LONG_RUN: usize = 2_000;

struct Kept {
    factor: Arc<Cholesky>,
    /// Of the matrix that it came from, in a sequence.
    signature: Option<Signature>,
    /// The matrices that it has served, and what their solves cost together with it.
    served: f64,
    spent: f64,
    /// The latest of them cost more than their mean, so a new factor lowers the mean.
    is_worn: bool,
}

struct Pending {
    job: Background<Result<Cholesky>>,
    signature: Option<Signature>,
    /// A thread does not survive `fork`.
    process: u32,
}

/// What is known about the present matrix.
#[derive(Default)]
struct Present {
    signature: Option<Signature>,
    lower: Option<Arc<Lower>>,
    guess: Option<f64>,
    /// It has its own factor, or is known to have none.
    is_settled: bool,
    lacks_room: bool,
    /// Jacobi has failed for so long that even a singular factor is worth a try.
    is_desperate: bool,
    /// The kept factor, fitted to this matrix.
    metric: Option<Metric<f64>>,
    spent: f64,
    /// Right-hand sides that wait behind the one being solved.
    waiting: usize,
}

#[derive(Default)]
pub struct Factoring {
    /// Factor on another thread while the iteration goes on.
    pub in_background: bool,
    pub analysis: Option<Analysis>,
    kept: Option<Kept>,
    pending: Option<Pending>,
    present: Present,
    /// What Jacobi has cost on the run of related matrices before this one, and how many those were.
    earlier: (f64, f64),
    next_review: usize,
    is_first_review: bool,
    /// The iteration at which the preconditioner last changed, and the last one counted in `spent`.
    marks: (usize, usize),
}

impl Factoring {
    /// Turns to a new matrix, of the same size as any earlier one. A sequence gives its signature.
    pub fn meet(&mut self, space: &Space, matrix: &Stored<f64>, signature: Option<Signature>) -> Result<()> {
        let finished = std::mem::take(&mut self.present);
        let (Some(now), Some(before)) = (&signature, &finished.signature) else {
            self.present.signature = signature;
            return Ok(());
        };
        if now.digest.pattern != before.digest.pattern {
            self.analysis = None;
        }
        let is_near = before.drift_to(now, matrix).scaled < SLOW_DRIFT;
        self.earlier = if is_near && self.kept.is_none() {
            (self.earlier.0 + finished.spent, self.earlier.1 + 1.0)
        } else {
            (0.0, 0.0)
        };
        if let Some(kept) = &mut self.kept {
            (kept.served, kept.spent) = (kept.served + 1.0, kept.spent + finished.spent);
            kept.is_worn = finished.spent > kept.spent / kept.served;
        }
        self.pending.take_if(|pending| pending.process != std::process::id());
        self.present.signature = signature;
        self.collect(space, matrix);
        self.fit(space, matrix)
    }

    pub fn has_factor(&self) -> bool {
        self.present.metric.is_some()
    }

    /// Turns to a right-hand side, which may have had iterations in a block. `waiting` more follow.
    pub fn begin_column(&mut self, waiting: usize) {
        (self.present.waiting, self.next_review, self.marks, self.is_first_review) = (waiting, 0, (0, 0), true);
    }

    /// Fits the kept factor to the present matrix, or drops it.
    fn fit(&mut self, space: &Space, matrix: &Stored<f64>) -> Result<()> {
        let Some(kept) = &self.kept else {
            return Ok(());
        };
        let mut scaling: Option<Vector<f64>> = None;
        match (&kept.signature, &self.present.signature) {
            (Some(then), Some(now)) if then.digest != now.digest => {
                let drift = then.drift_to(now, matrix);
                if !(drift.plain < MOST_DRIFT || drift.scaled < MOST_DRIFT) {
                    (self.kept, self.present.metric) = (None, None);
                    return Ok(());
                }
                // A change of units, D A D, is the one drift that a factor follows exactly.
                if drift.scaled <= drift.plain / 2.0 {
                    scaling = affordable(then.scaling_to(space, now))?;
                }
            }
            _ => self.present.is_settled = true,
        }
        if kept.factor.is_singular && !self.present.is_desperate {
            (self.present.is_settled, self.present.metric) = (true, None);
            return Ok(());
        }
        self.present.metric = Some(Metric::new(Factored { factor: kept.factor.clone(), matrix: None, scaling }));
        Ok(())
    }

    fn keep(&mut self, space: &Space, matrix: &Stored<f64>, factor: Cholesky, signature: Option<Signature>) {
        let spent = self.costs(space, matrix).map_or(0.0, |(factor, _)| factor);
        self.kept = Some(Kept { factor: Arc::new(factor), signature, served: 0.0, spent, is_worn: false });
        self.present.spent = 0.0;
    }

    /// Takes over a factor that the other thread has finished, and returns whether there was one.
    fn collect(&mut self, space: &Space, matrix: &Stored<f64>) -> bool {
        let result = self.pending.as_ref().and_then(|pending| pending.job.result());
        match (self.pending.take_if(|_| result.is_some()), result) {
            (Some(pending), Some(Ok(factor))) => self.keep(space, matrix, factor, pending.signature),
            _ => return false,
        }
        true
    }

    /// What the factor, and a solve with it, cost; `None` before the analysis.
    fn costs(&self, space: &Space, matrix: &Stored<f64>) -> Option<(f64, f64)> {
        match matrix {
            Stored::Sparse(_) => self.analysis.as_ref().map(|analysis| (analysis.factor_cost(), analysis.solve_cost())),
            Stored::Dense(_) => Some((precond::dense_cost(space.len()), (space.len() * space.len()) as f64)),
        }
    }

    pub(super) fn next_review(&self) -> usize {
        if self.pending.is_some() { 0 } else { self.next_review }
    }

    pub(super) fn review(
        &mut self,
        context: &Context<f64>,
        operator: &dyn Operator<f64>,
        progress: &Progress,
    ) -> Result<Choice> {
        let (space, iteration) = (&context.space, progress.history.len() - 1);
        if iteration < self.next_review() {
            return Ok(None);
        }
        let Some(matrix) = operator.stored() else {
            return Ok(None);
        };
        let each = self.count(context, operator, iteration);
        let mut is_new = std::mem::take(&mut self.is_first_review) && self.has_factor();
        if self.collect(space, &matrix) {
            self.fit(space, &matrix)?;
            is_new = self.has_factor();
            context.note(format!("took over a factor from the other thread at iteration {iteration}"));
        } else if self.pending.is_none() {
            self.next_review = (iteration + 1 + iteration / 8).max(if self.has_factor() { 3 } else { FIRST_REVIEW });
            if self.present.lacks_room && !self.has_factor() && iteration >= LONG_RUN.min(2 * space.len()) {
                return self.incomplete(context, &matrix, iteration);
            }
            if self.kept.is_some() && !self.has_factor() && iteration >= 2 * space.len() {
                self.present.is_desperate = true;
                self.fit(space, &matrix)?;
                context.note(format!("took up a nearly singular factor at iteration {iteration}"));
                self.marks.0 = iteration;
                return Ok(self.present.metric.clone().map(|metric| ("cholesky", metric)));
            }
            let ahead = if iteration == 0 {
                self.expected()
            } else {
                each * remaining_iterations(&progress.history[self.marks.0..], progress.goal)
            };
            if !self.present.is_settled && self.try_to_factor(space, &matrix, ahead, iteration > 0)? {
                context.note(format!(
                    "factored the matrix at iteration {iteration}, as iterating on was predicted to cost more"
                ));
                is_new = true;
            } else if is_new {
                context.note("started from the factor of an earlier solve");
            }
        }
        if is_new {
            self.marks.0 = iteration;
        }
        Ok(self.present.metric.clone().filter(|_| is_new).map(|metric| ("cholesky", metric)))
    }

    /// Adds the iterations since the last call to `spent`, and returns what one costs.
    pub fn count(&mut self, context: &Context<f64>, operator: &dyn Operator<f64>, iteration: usize) -> f64 {
        let costs = operator.stored().and_then(|matrix| self.costs(&context.space, &matrix));
        let each = iteration_cost(&context.space, operator)
            + costs.filter(|_| self.has_factor()).map_or(0.0, |(_, solve)| solve);
        self.present.spent += each * iteration.saturating_sub(std::mem::replace(&mut self.marks.1, iteration)) as f64;
        each
    }

    /// What a solve that has not begun is expected to cost, going by the earlier ones.
    fn expected(&self) -> f64 {
        match &self.kept {
            Some(kept) if kept.is_worn || self.in_background => f64::INFINITY,
            Some(_) => 0.0,
            None => self.present.spent.max(self.earlier.0 / self.earlier.1.max(1.0)),
        }
    }

    fn incomplete(&mut self, context: &Context<f64>, matrix: &Stored<f64>, iteration: usize) -> Result<Choice> {
        (self.present.lacks_room, self.analysis, self.present.lower) = (false, None, None);
        let reserve = affordable(context.space.budget.lease(16 * context.space.len()))?;
        let incomplete = affordable(precond::ichol(&context.space, matrix, 0.0))?.filter(|_| reserve.is_some());
        if incomplete.is_some() {
            context
                .note(format!("moved to ichol at iteration {iteration}, as memory_limit leaves no room for Cholesky"));
        }
        Ok(incomplete.map(|(metric, _)| ("ichol", metric)))
    }

    /// Returns whether the present matrix now has its own factor.
    fn try_to_factor(&mut self, space: &Space, matrix: &Stored<f64>, ahead: f64, has_begun: bool) -> Result<bool> {
        // Waiting columns will each cost what this one does, and a sequence that has gone on will go on as long.
        let others = self.present.waiting as f64 + self.earlier.1;
        let whole = if has_begun { ahead + self.present.spent } else { ahead };
        let saving = if others > 0.0 { ahead + others * whole } else { ahead };
        match self.factor_if_cheaper(space, matrix, saving, others) {
            // The iteration is left to find out what is wrong with the matrix.
            Err(error) => {
                (self.present.is_settled, self.present.lacks_room) = (true, !matches!(error, Error::Halt(..)));
                self.present.lower = None;
                affordable::<()>(Err(error)).map(|_| false)
            }
            factored => factored,
        }
    }

    fn lower(&mut self, space: &Space, matrix: &Csr<f64>) -> Result<Arc<Lower>> {
        let lower = self.present.lower.take().map_or_else(|| Lower::new(space, matrix).map(Arc::new), Ok)?;
        Ok(self.present.lower.insert(lower).clone())
    }

    fn factor_if_cheaper(&mut self, space: &Space, matrix: &Stored<f64>, saving: f64, others: f64) -> Result<bool> {
        if saving == 0.0 {
            return Ok(false);
        }
        // The run's own vectors come first.
        let _reserve = space.budget.lease(8 * 4 * space.len())?;
        if let (Stored::Sparse(sparse), None) = (matrix, &self.analysis) {
            let (n, entries) = (space.len(), sparse.view().entries());
            let (analysis, least) = (precond::analysis_cost(n, entries), precond::sparse_cost(n, entries as f64, 0.0));
            if saving < analysis + least {
                return Ok(false);
            }
            // Once the run has cost several analyses, one more is cheap insurance against a bad guess.
            let is_cheap = self.present.spent + self.earlier.0 > 3.0 * analysis || analysis < 1e6;
            let mut guess = || {
                *self.present.guess.get_or_insert_with(|| guessed_factor_cost(space, sparse.view()).unwrap_or(least))
            };
            if !is_cheap && saving < analysis + guess() {
                return Ok(false);
            }
            let lower = self.lower(space, sparse)?;
            Analysis::ensure(&mut self.analysis, space, &lower)?;
        }
        let (cost, solve) = self.costs(space, matrix).expect("analysed above");
        if saving < cost + 2.0 * solve * (1.0 + others) {
            return Ok(false);
        }
        let job: Box<dyn FnOnce() -> Result<Cholesky> + Send> = match matrix {
            Stored::Dense(values) => Box::new(Cholesky::dense_job(space, values)?),
            Stored::Sparse(sparse) => {
                let lower = self.lower(space, sparse)?;
                Box::new(Analysis::ensure(&mut self.analysis, space, &lower)?.job(space, &lower)?)
            }
        };
        let signature = self.present.signature.clone();
        self.present.is_settled = true;
        if self.in_background && space.thread_limit() > 1 {
            self.pending = Some(Pending { job: Background::start(job), signature, process: std::process::id() });
            return Ok(false);
        }
        let factor = space.interruptibly(cost, job)??;
        self.keep(space, matrix, factor, signature);
        self.fit(space, matrix).map(|()| self.has_factor())
    }
}

/// A choice that cannot be had is no error; an interrupt is.
pub fn affordable<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error @ Error::External(_)) => Err(error),
        other => Ok(other.ok()),
    }
}
