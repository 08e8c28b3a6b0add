//! Convex quadratic problems: `min ½ xᵀH x + cᵀx` subject to `low ≤ A x ≤ high` and `l ≤ x ≤ u`.
//!
//! An interior-point method finds the active set, and active-set steps finish from there. Those come first where they are
//! likely to finish at once. A point is `z = [x, y]`, with a multiplier for each row, and its gradient is `H x + c + Aᵀy`.

mod active_set;
mod barrier;
mod certificates;
mod constraints;
mod convexity;
mod diagnosis;
mod interior;
mod problem;
mod progress;
mod projection;
mod run;
mod scaling;
mod stopping;
mod sums;
mod systems;

use std::sync::Arc;

pub use constraints::{Block, Constraints};
use problem::Problem;
pub use projection::{Findings, solve_projected};
pub use run::DEFAULT_MAXITER;
use run::Run;
pub use systems::{Inner, RuleAndPolicy};

use crate::engine::{Chosen, Observer};
use crate::operator::Operator;
use crate::runtime::{Space, Vector};
use crate::{Error, Result, Status};

#[derive(Clone, Copy)]
pub struct Quadratic<'a> {
    pub h: &'a Arc<dyn Operator<f64>>,
    pub c: &'a [f64],
    /// Each lower bound is at most its upper one. They may be infinite.
    pub bounds: Option<[&'a [f64]; 2]>,
    pub constraints: &'a Constraints,
}

pub struct Solution {
    pub x: Vector<f64>,
    /// Those of the rows and those of the bounds. With them, the Lagrangian's gradient is 0.
    pub multipliers: [Vector<f64>; 2],
    /// The multipliers that show the problem to be infeasible, or the ray that shows it to be unbounded.
    pub certificate: Option<Vector<f64>>,
    /// `x` has been rounded to float32.
    pub is_single: bool,
    pub status: Status,
    pub message: String,
    pub notes: Vec<String>,
    /// The residual norm after each step, and last that of `x`.
    pub history: Vec<f64>,
    /// The estimate of `‖x - x*‖ / ‖x‖`; infinite where there is none.
    pub relative_error: f64,
    pub products: usize,
    /// For the last linear system.
    pub chosen: Chosen,
    /// What the caller's code raised, to be raised again with this outcome attached.
    pub error: Option<Error>,
}

/// An error means that the run could not start.
pub fn solve(
    space: &Space,
    quadratic: Quadratic,
    x0: Option<&[f64]>,
    (inner, tolerances): (&Inner, [f64; 2]),
    observer: &mut dyn Observer<f64>,
) -> Result<Solution> {
    let problem = Problem::new(space, quadratic, inner.request.single)?;
    let mut run = Run::new(&problem, x0, (inner, tolerances), observer)?;
    let end = run.iterate(x0.is_some());
    let end = run.diagnose(end);
    run.finish(end.err())
}
