//! The stopping tests: the true residual, the same with scaled rows, and a residual that grows again.

mod divergence;
mod residual;
mod scaled;

pub(super) use divergence::DivergenceTest;
pub(super) use residual::{ResidualTest, Verdict};
pub(super) use scaled::ScaledResidual;
pub use scaled::ScaledTest;

/// Converged means `‖b - A x‖ ≤ max(rtol ‖b‖, atol)`, recomputed from the `x` that is returned.
#[derive(Clone)]
pub struct Stopping<S> {
    pub rtol: S,
    pub atol: S,
    pub maxiter: usize,
    /// Take all `maxiter` steps, even at the rounding floor, and return the last iterate.
    pub fixed_budget: bool,
    /// The caller has set `maxiter`, or watches each step. So the iterates are wanted for their own sake, and the
    /// planner does not replace them with a direct solve before the first step.
    pub wants_iterates: bool,
    /// The answer is rounded to `f32` before it is judged.
    pub single: bool,
    /// A relative residual that will do for the rounded answer, once the run has reached `rtol`.
    pub rounded_rtol: f64,
    pub scaled_test: ScaledTest,
}

impl<S> Stopping<S> {
    /// For the engine's own inner solves.
    pub fn plain(rtol: S, atol: S, maxiter: usize) -> Self {
        Self {
            rtol,
            atol,
            maxiter,
            fixed_budget: false,
            wants_iterates: false,
            single: false,
            rounded_rtol: 0.0,
            scaled_test: ScaledTest::Ignore,
        }
    }
}
