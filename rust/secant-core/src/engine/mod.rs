//! The iteration: one loop for every rule, step policy and scalar.

mod approximation;
mod quadratic;
mod referee;
mod units;

pub use approximation::{Approximation, base_times};
pub use quadratic::solve;
pub use units::Units;

use crate::kernels::Vector;
use crate::rules::{Context, Krylov, Rule, State};
use crate::scalar::Scalar;
use crate::steps::StepPolicy;
use crate::{Error, Result, Status};

pub struct Method<S> {
    pub rule: Box<dyn Rule<S>>,
    pub policy: Box<dyn StepPolicy<S>>,
}

/// Converged means `‖b - A x‖ ≤ max(rtol ‖b‖, atol)`, recomputed from the `x` that is returned.
#[derive(Clone)]
pub struct Stopping<S> {
    pub rtol: S,
    pub atol: S,
    pub maxiter: usize,
    /// Take all `maxiter` steps, even at the rounding floor, and return the last iterate.
    pub fixed_budget: bool,
    /// The answer is rounded to `f32` before it is judged.
    pub single: bool,
}

/// The caller's view of a run.
pub trait Observer<S: Scalar> {
    /// Whether to call `step`, which costs a sweep or two.
    fn wants_steps(&self) -> bool {
        false
    }

    /// Called after each step. `state` is in the engine's units.
    fn step(&mut self, _context: &Context<S>, _state: &State<S>, _rule: &mut dyn Rule<S>, _units: Units) -> Result<()> {
        Ok(())
    }

    /// Called after each step with the residual norms so far, and the one to reach.
    fn progress(&mut self, _history: &[f64], _goal: f64) -> Result<()> {
        Ok(())
    }
}

/// Nobody is watching.
impl<S: Scalar> Observer<S> for () {}

pub struct Outcome<S> {
    pub x: Vector<S>,
    pub status: Status,
    pub message: String,
    pub residual_norm: f64,
    /// Residual norms from `x0` on: the recurrence's, or the true one where that was computed.
    pub history: Vec<f64>,
    /// PCG's coefficients in the engine's units, one list for each stretch between restarts.
    pub krylov: Vec<Vec<Krylov>>,
    pub units: Units,
    /// What the caller's code raised, to be raised again with this outcome attached.
    pub error: Option<Error>,
    pub rule: Box<dyn Rule<S>>,
    pub context: Context<S>,
    pub state: State<S>,
}
