//! A sparse `B₀`. As Ek and Forsgren propose, it is an earlier Hessian or a matrix like it, which the rule's updates correct.

use std::sync::Arc;

use super::Minimizer;
use super::minimizer::Phase;
use super::schedule::{Outlook, Schedule};
use crate::costs;
use crate::hessian::{Estimator, Failure, Next, Pattern, Site};
use crate::kernels::blocks;
use crate::operator::{Description, Operator, Stored, Symmetry, dense_operator, sparse_operator};
use crate::planner::Inversion;
use crate::precond::Preconditioner;
use crate::runtime::{Space, Vector};
use crate::saved::{Save, Saved};
use crate::{Error, Result};

/// With no tolerance named, the gradient is expected to fall to this share.
const USUAL_REDUCTION: f64 = 1e-7;
/// An estimated diagonal entry is raised until its variable alone would move at most this many times as far as any has.
const MOST_REACH: f64 = 1e3;

/// Where `B₀` comes from.
#[derive(Clone)]
pub enum Source {
    /// The caller gives it once.
    Matrix,
    /// The caller gives it for any `x`.
    Function,
    /// It is the Hessian from differences of the gradient, on this pattern or on one that is to be found.
    Differences(Option<Pattern>),
}

pub(super) struct Base {
    pub schedule: Schedule,
    /// `None` where the caller gives the matrix.
    estimator: Option<Estimator>,
    is_constant: bool,
    /// No further matrix is to be had.
    is_final: bool,
    /// The rule has a `B₀`. If there is no `matrix`, then `given` inverts it.
    is_made: bool,
    matrix: Option<Arc<dyn Operator<f64>>>,
    inversion: Inversion,
    /// The variables that were free when it was inverted; empty without bounds.
    free: Vector<f64>,
    /// The caller's `M`, for a `B₀` that shows only its products.
    given: Preconditioner<f64>,
}

impl Base {
    pub fn new(source: Source, given: Preconditioner<f64>) -> Self {
        let (is_constant, (schedule, inversion, free)) = (matches!(source, Source::Matrix), Default::default());
        let estimator = if let Source::Differences(pattern) = source { Some(Estimator::new(pattern)) } else { None };
        Self { schedule, estimator, is_constant, is_final: false, is_made: false, matrix: None, inversion, free, given }
    }

    pub fn restart(&mut self) {
        self.schedule = Schedule::default();
        self.estimator.iter_mut().for_each(Estimator::abandon);
    }

    pub fn save(&self) -> Result<Saved> {
        let entries = self.matrix.as_ref().and_then(|matrix| matrix.stored());
        Ok(Saved::of_fields([
            ("schedule", self.schedule.save()?),
            ("estimator", self.estimator.save()?),
            ("flags", [self.is_final, self.is_made].save()?),
            ("matrix", entries.map_or(Ok(Saved::Nothing), |entries| entries.saved())?),
            ("inversion", self.inversion.save()?),
            ("free", self.free.save()?),
        ]))
    }

    /// Returns the inverse that the run had, which is made again.
    pub fn load(&mut self, space: &Space, saved: &Saved) -> Result<Option<Preconditioner<f64>>> {
        self.schedule.load(saved.field("schedule")?)?;
        self.estimator.load(saved.field("estimator")?)?;
        [self.is_final, self.is_made] = saved.field("flags")?.read()?;
        self.inversion.load(saved.field("inversion")?)?;
        self.free.load(saved.field("free")?)?;
        let Some(matrix) = saved.field("matrix")?.present() else {
            return Ok(self.is_made.then(|| self.given.clone()));
        };
        self.inversion.build(space, self.matrix.insert(operator_of(space, Stored::restored(matrix)?)?)).map(Some)
    }
}

fn operator_of(space: &Space, entries: Stored<f64>) -> Result<Arc<dyn Operator<f64>>> {
    match entries {
        Stored::Sparse(matrix) => sparse_operator(space, matrix, Symmetry::Assume, Description::plain("b0")),
        Stored::Dense(values) => dense_operator(space, values, Symmetry::Assume, Description::plain("b0")),
    }
}

impl Minimizer {
    fn outlook(&self) -> Outlook {
        let reduction = self.test.named(&self.goal).map_or(USUAL_REDUCTION, |bound| bound / self.test.first_gradient);
        let steps = (self.state.iteration - self.test.first_iteration) as f64;
        Outlook { steps, goal: reduction * self.test.first_norm, unknowns: self.context.space.global_len }
    }

    /// Decides whether the next step is to have a new `B₀`, and if so turns to that.
    pub(super) fn review_base(&mut self) -> Result<()> {
        let Some(base) = &mut self.base else { return Ok(()) };
        if base.is_final && !base.is_made {
            return Ok(());
        }
        base.schedule.history.push(self.state.gg.sqrt());
        let (outlook, space) = (self.outlook(), &self.context.space);
        let Some(Base { schedule, estimator, matrix, inversion, is_constant, is_final, is_made, free, .. }) =
            self.base.as_deref()
        else {
            return Ok(());
        };
        // Differences of a gradient that is made of differences would show only noise.
        let may_estimate = !self.is_estimated;
        let [set_up, application] = inversion.costs;
        let set_up = matrix
            .as_ref()
            .map_or(0.0, |matrix| set_up / (costs::smooth_step(matrix.size(space)).cost() + application));
        let is_due = match estimator {
            None => !is_made || (!is_constant && schedule.wants_later(outlook, set_up + 1.0)),
            Some(estimator) if !is_made => may_estimate && schedule.wants_first(outlook, estimator),
            Some(estimator) => {
                let is_ready =
                    may_estimate && !is_final && (!inversion.is_far_from_definite() || schedule.is_calm(estimator));
                is_ready && schedule.wants_later(outlook, set_up + estimator.evaluations())
            }
        };
        let follows_bounds = matrix.is_some() && self.confinement.is_some();
        if is_due {
            self.progress.phase = Phase::Renewal;
        } else if follows_bounds
            && schedule.wants_later(outlook, set_up)
            && space.any(|i| self.state.free[i] != free[i])?
        {
            self.invert_base()?;
        }
        Ok(())
    }

    /// Takes the differences for a Hessian, one evaluation at a time. Returns `false` if the caller has the matrix.
    pub(super) fn measure_base(&mut self) -> Result<bool> {
        let (outlook, g) = (self.outlook(), self.gradient().clone());
        let Some(Base { estimator: Some(estimator), schedule, is_made, is_final, .. }) = self.base.as_deref_mut()
        else {
            return Ok(false);
        };
        let (space, x, mut difference) =
            (&self.context.space, &self.state.x[..], self.evaluations.ledger()?.take_gradient());
        difference.iter_mut().for_each(|y| space.each([y], |rows, [y]| blocks::add_scaled(y, &-1.0, &g[rows])));
        let (bounds, max_step) = (self.goal.bounds.as_ref(), self.goal.max_step);
        let room = |i: usize, way: f64| bounds.map_or(max_step, |bounds| bounds.room(i, x[i], way).min(max_step));
        let cause = match estimator.next(Site { space, x, g: &g, room: &room }, difference) {
            Ok(Next::Difference(mut point)) => {
                space.each([&mut point], |rows, [point]| blocks::add_scaled(point, &1.0, &x[rows]));
                bounds.iter().for_each(|bounds| bounds.clip(0..point.len(), &mut point));
                return self.evaluations.ledger()?.ask_gradient(point, self.state.value.unwrap_or(0.0));
            }
            Ok(Next::Surveyed) if *is_made || schedule.wants_first(outlook, estimator) => return Ok(true),
            Ok(Next::Surveyed) => None,
            Ok(Next::Hessian(hessian)) => {
                let rebased =
                    operator_of(space, Stored::Sparse(hessian)).and_then(|hessian| self.rebase(Some(hessian)));
                return rebased.or_else(|error| self.do_without_base(error)).map(|()| true);
            }
            Ok(Next::Failure(failure)) => {
                let stays_noisy =
                    matches!(failure, Failure::Noisy | Failure::Unfit) && outlook.steps > 0.0 && blocks::is_single(&g);
                *is_final = stays_noisy || matches!(failure, Failure::Dense | Failure::TooLong);
                schedule.record_failure(outlook, estimator);
                estimator.reset();
                Some(failure)
            }
            Err(error) => {
                estimator.abandon();
                return self.do_without_base(error).map(|()| true);
            }
        };
        cause.iter().for_each(|cause| self.context.note(format!("differences gave no B0: {cause}")));
        self.progress.phase = Phase::Direction;
        Ok(true)
    }

    /// An estimate only saves time, so a run that has no room for it goes on.
    fn do_without_base(&mut self, error: Error) -> Result<()> {
        let (Error::Memory { .. }, Some(base)) = (&error, &mut self.base) else { return Err(error) };
        (base.is_final, base.estimator) = (true, Some(Estimator::new(None)));
        self.context.note(format!("differences gave no B0: {error}"));
        self.progress.phase = Phase::Direction;
        Ok(())
    }

    /// Makes this matrix `B₀`. `None` says that the caller's `M` inverts it.
    pub fn rebase(&mut self, matrix: Option<Arc<dyn Operator<f64>>>) -> Result<()> {
        let Some(base) = self.base.as_mut().filter(|_| self.progress.phase == Phase::Renewal) else {
            return Err(Error::Invalid("no matrix has been asked for".into()));
        };
        base.matrix = matrix;
        self.invert_base().map(|()| self.progress.phase = Phase::Direction)
    }

    /// Multigrid does not always notice that a matrix is indefinite. Returns whether a larger shift has been tried.
    pub(super) fn shift_base(&mut self) -> Result<bool> {
        let may_shift = self.base.as_mut().is_some_and(|base| base.matrix.is_some() && base.inversion.distrust());
        may_shift.then(|| self.invert_base()).transpose().map(|_| may_shift)
    }

    /// The matrix that is inverted, as [`Stored::saved`] gives it, and whether that is by multigrid.
    pub fn base_matrix(&self) -> Result<Option<(Saved, bool)>> {
        let Some(Base { matrix: Some(matrix), inversion, .. }) = self.base.as_deref() else { return Ok(None) };
        Ok(Some((inversion.shifted(&self.context.space, matrix)?.saved()?, inversion.uses_multigrid())))
    }

    /// If that fails, the rule starts afresh from the identity, and a new `B₀` is due.
    fn invert_base(&mut self) -> Result<()> {
        let (Some(base), space, state) = (&mut self.base, &self.context.space, &self.state) else { return Ok(()) };
        // The old inverse goes first, so that the two never need room together.
        self.context.preconditioner = Preconditioner::identity();
        let (x, x0, is_estimate) = (&state.x, &self.test.first_x, base.estimator.is_some());
        let inverse = base.matrix.as_ref().map_or(Ok(base.given.clone()), |matrix| {
            let reach = if is_estimate { MOST_REACH * space.max_of(|i| (x[i] - x0[i]).abs())? } else { 0.0 };
            let least = |i: usize| if reach > 0.0 { state.g[i].abs() / reach } else { 0.0 };
            base.inversion.invert(space, matrix, least, |i| state.free.get(i) == Some(&0.0))
        });
        (base.schedule.history, base.free, base.is_made) = (vec![state.gg.sqrt()], state.free.clone(), inverse.is_ok());
        base.matrix.take_if(|_| inverse.is_err());
        if base.matrix.is_some() {
            let method = if base.inversion.uses_multigrid() { "multigrid" } else { "a factor" };
            self.context.note(format!("B0 was inverted by {method}"));
        }
        // The pairs that a rule has learnt with a scaling of the run's own hold that scaling.
        let had_scaling =
            !std::mem::take(&mut self.progress.scaling).is_empty() | self.progress.factor.take().is_some();
        (self.context.has_provisional_base, self.progress.last_decrease) = (false, None);
        self.context.bases += 1;
        let rebased = inverse.and_then(|inverse| {
            self.context.preconditioner = inverse;
            if had_scaling { Ok(()) } else { self.rule.rebase(&self.context) }
        });
        if had_scaling || rebased.is_err() {
            self.start_afresh();
        }
        rebased
    }
}
