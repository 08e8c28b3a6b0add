//! Minimising a general smooth function with the same rules and step policies.
//!
//! The caller drives a [`Minimizer`]: it advances until it needs an evaluation, and is told that. A line search that
//! lacks one is abandoned, and later runs again from its start on the evaluations that are known.

mod accuracy;
mod base;
mod bounds;
mod curvature;
mod escapes;
mod evaluations;
mod learner;
mod many;
mod minimizer;
mod outcome;
mod probes;
mod ray;
mod refits;
mod schedule;
mod step;
mod stopping;

pub use base::Source;
pub use bounds::Bounds;
pub use evaluations::{Answer, Evaluate, Point, Request};
pub use learner::Learner;
pub use many::Many;
pub use minimizer::{Minimizer, Next};
pub use outcome::{Interruption, Outcome};
pub use refits::Refit;

use crate::Result;
use crate::rules::State;
use crate::runtime::Space;

/// The default `maxiter` is this many times the unknowns, as in SciPy's BFGS.
const ITERATIONS_FOR_EACH: usize = 200;
/// The default `maxiter` is at least this, as in L-BFGS-B.
const LEAST_DEFAULT_MAXITER: usize = 15_000;

pub fn default_maxiter(unknowns: usize) -> usize {
    (ITERATIONS_FOR_EACH * unknowns).max(LEAST_DEFAULT_MAXITER)
}

pub struct Goal {
    /// Converged means that no entry of the gradient, or with bounds of `P(x - g) - x`, is larger than this. `None`
    /// asks for an accurate `x`, in any units.
    pub gtol: Option<f64>,
    /// Or that no entry is larger than this share of the largest at `x0`.
    pub rtol: Option<f64>,
    /// Or that a step has lowered the value by no more than this share of the larger of its size and 1.
    pub ftol: Option<f64>,
    /// Even with a `gtol`, a run that crawls may take steps of the engine's own, and be rescaled.
    pub may_probe: bool,
    pub maxiter: usize,
    /// No entry of a trial point differs from the iterate by more.
    pub max_step: f64,
    /// They hold at `x0`.
    pub bounds: Option<Bounds>,
    /// That of a sparse `B₀`.
    pub source: Option<Source>,
}

fn largest(space: &Space, v: &[f64]) -> Result<f64> {
    space.max_over_ranks(v.iter().fold(0.0, |most, entry| entry.abs().max(most)))
}

/// Whether the step to `state` is over this share of `x`.
fn has_moved(space: &Space, state: &State<f64>, share: f64) -> Result<bool> {
    Ok(state.step_size.abs() * largest(space, &state.p)? > share * largest(space, &state.x)?)
}
