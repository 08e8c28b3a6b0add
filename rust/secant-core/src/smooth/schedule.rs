//! When a sparse `B₀` is made, and when it is renewed.
//!
//! A clock would make runs differ, so costs are counted in steps, by a model of a cheap evaluation.

use super::curvature::Taken;
use crate::costs::{self, Size};
use crate::engine::remaining_iterations;
use crate::hessian::Estimator;
use crate::saved::saved_fields;

/// A forecast from fewer steps means nothing.
const FIRST_STEPS: f64 = 3.0;
/// The steps that a run is expected to take from its first `B₀` on.
const STEPS_AFTER_FIRST: f64 = 15.0;
/// The steps that it is expected to take from a later one on.
const STEPS_AFTER_LATER: f64 = 6.0;
/// A `B₀` serves for at least this share of what a new one costs.
const LEAST_SERVICE: f64 = 0.5;
/// It also serves for one in these many of the steps so far, so that vain renewals grow rare.
const STEPS_FOR_EACH_SERVED: f64 = 6.0;
/// The running mean of the misfit gives the latest step this weight.
const LATEST_WEIGHT: f64 = 0.2;
/// While the Hessian changes with every step, one that takes many evaluations is soon out of date. So it waits for this
/// many steps, times the misfit, times the cube of its colours beyond `FEW_COLOURS`.
const WAIT_FOR_MISFIT: f64 = 4.0;
/// A Hessian with no more colours than these does not wait.
const FEW_COLOURS: f64 = 6.0;
/// After an estimate has failed, the next waits for this many times the evaluations that one takes.
const WAIT_AFTER_FAILURE: f64 = 10.0;
/// A failure is taken to have cost at least these many evaluations.
const LEAST_FAILURE: f64 = 12.0;

#[derive(Default)]
pub(super) struct Schedule {
    /// The gradient's norm at each step since `B₀` was made, or since the start.
    pub history: Vec<f64>,
    /// A running mean of how far the steps' changes of the value are from a parabola's, over their curvature.
    misfit: f64,
    /// No estimate is tried before these many steps.
    not_before: f64,
}

saved_fields!(Schedule: history, misfit, not_before);

/// How far a run has come, and has to go.
#[derive(Clone, Copy)]
pub(super) struct Outlook {
    /// The steps since the start.
    pub steps: f64,
    /// The norm of the gradient at which it will end.
    pub goal: f64,
    pub unknowns: usize,
}

impl Schedule {
    pub fn record(&mut self, alpha: f64, Taken { slope, curvature, change }: Taken) {
        let misfit = ((change / alpha - slope) / (alpha * curvature) - 0.5).abs().min(1.0);
        self.misfit += LATEST_WEIGHT.max((self.history.len().max(1) as f64).recip()) * (misfit - self.misfit);
    }

    /// The start of a run is often special, as where the Hessian vanishes. So a failure there is soon tried again.
    pub fn record_failure(&mut self, Outlook { steps, .. }: Outlook, estimator: &Estimator) {
        let wait = WAIT_AFTER_FAILURE * estimator.evaluations().max(LEAST_FAILURE);
        self.not_before = if steps == 0.0 { FIRST_STEPS } else { (steps + wait).max(2.0 * steps) };
    }

    fn served(&self) -> f64 {
        self.history.len().saturating_sub(1) as f64
    }

    /// Whether the Hessian has settled enough for an estimate.
    pub fn is_calm(&self, estimator: &Estimator) -> bool {
        self.served() >= WAIT_FOR_MISFIT * self.misfit * (estimator.colours() - FEW_COLOURS).powi(3)
    }

    /// Whether the first estimate pays. A cheap one comes before any step, since the plain rule's steps roughen `x`, unless
    /// the Hessian proves to be well conditioned.
    pub fn wants_first(&self, outlook: Outlook, estimator: &Estimator) -> bool {
        if outlook.steps == 0.0 && self.not_before == 0.0 {
            return estimator.is_cheap() && !estimator.is_dominant;
        }
        let size =
            Size { rows: outlook.unknowns, entries: (outlook.unknowns as f64 * estimator.row_length()) as usize };
        let cost = estimator.evaluations() + costs::multigrid_set_up(size).cost() / costs::smooth_step(size).cost();
        self.served() >= FIRST_STEPS
            && outlook.steps >= self.not_before
            && self.is_calm(estimator)
            && remaining_iterations(&self.history, outlook.goal) > cost + STEPS_AFTER_FIRST
    }

    /// Whether a new `B₀` at this `cost` pays.
    pub fn wants_later(&self, outlook: Outlook, cost: f64) -> bool {
        self.served() >= (LEAST_SERVICE * cost).max(outlook.steps / STEPS_FOR_EACH_SERVED).max(FIRST_STEPS)
            && outlook.steps >= self.not_before
            && remaining_iterations(&self.history, outlook.goal) > cost + STEPS_AFTER_LATER
    }
}
