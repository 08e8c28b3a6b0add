//! Update rules: which direction to take.
//!
//! Notation: `g = Hx + c`, `B p = -g`, `s = αp`, `y = g₊ - g = α Hp`, `z = B₀⁻¹g`.

mod active_gradients;
mod broyden;
mod cg;
mod context;
mod dai_yuan;
mod damping;
mod delegate;
mod diagonal;
mod first_directions;
mod flexible;
mod gradients;
mod gradients_literal;
mod growing;
mod inverse;
mod lbfgs;
mod limited;
mod model_point;
mod pairs;
mod parameter;
mod scaling;
mod triangle;
mod tridiagonal;
mod two_vector;

pub use active_gradients::ActiveGradients;
pub use broyden::{Broyden, Phi};
pub use cg::Cg;
pub use context::{Context, State, Task};
pub use delegate::Delegate;
pub use flexible::FlexibleCg;
pub use gradients::Gradients;
pub use gradients_literal::LiteralGradients;
pub use growing::{GrowingLbfgs, Initial};
pub use lbfgs::Lbfgs;
pub use limited::{Correction, LimitedMemory, Span};
pub use model_point::ModelPoint;
pub use parameter::{Callback, Parameter, Selection};
pub use two_vector::TwoVector;

use std::sync::Arc;

use crate::Result;
use crate::kernels::blocks;
use crate::lowrank::LowRank;
use crate::runtime::{Space, Vector};
use crate::saved::Save;
use crate::scalar::Scalar;

/// The note of a rule whose new gradient adds nothing to those that it holds.
const SPENT: &str = "rounding used up the Krylov space, so the rule started afresh";

/// A new `B₀` is of the latest point, and each pair that it keeps costs an application of its inverse. From 2 to 10 pairs, the
/// evaluations hardly change.
const KEPT_FOR_NEW_BASE: usize = 4;

/// What is known of the objective along the direction `p`.
#[derive(Clone)]
pub struct Proposal<S> {
    /// `gᵀp`
    pub slope: S,
    /// `pᵀH p`
    pub curvature: S,
    pub cg_step: Option<CgStep>,
}

/// The coefficients of one PCG step, where a rule's step amounts to one.
#[derive(Clone, Copy, Debug)]
pub struct CgStep {
    /// `gᵀB₀⁻¹g`
    pub gz: f64,
    /// `gᵀg`
    pub gg: f64,
    /// PCG's step size.
    pub step: f64,
}

/// Takes each step's coefficients and the `gᵀg` after it, and returns whether to take another.
pub type ShouldContinue<'a> = &'a mut dyn FnMut(CgStep, f64) -> bool;

/// Which matrix a rule is asked to show.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// `B = scale · B₀ + U C Uᵀ`
    Hessian,
    /// `B⁻¹ = scale · B₀⁻¹ + U C Uᵀ`
    Inverse,
}

/// Moves a trial point to where the rule wants it.
pub type Projection<S> = Arc<dyn Fn(&mut Vector<S>) -> Result<()> + Send + Sync>;

/// A rule's `B⁻¹` whose factors take long to compute, and may never be wanted.
pub struct DeferredInverse<S> {
    /// A learnt diagonal that stands in for `B₀⁻¹`, or else empty.
    pub diagonal: Vector<S>,
    #[allow(clippy::type_complexity)]
    pub factors: Box<dyn Fn(&Space) -> Result<LowRank<S>> + Send + Sync>,
}

/// `direction` and `update` define a rule. On a quadratic the engine calls `propose` and `advance`,
/// which a rule may replace to fuse its sweeps.
pub trait Rule<S: Scalar>: Save + Send {
    /// Sets `state.p`. Returns `gᵀB₀⁻¹g` if exact steps make `p` parallel to PCG's direction.
    fn direction(&mut self, context: &Context<S>, state: &mut State<S>) -> Result<Option<S>>;

    /// Learns from the step that led to `state`. It is not called for a zero step.
    fn update(&mut self, context: &Context<S>, state: &State<S>, taken: &Proposal<S>) -> Result<()>;

    /// Drops all that was learnt.
    fn forget(&mut self);

    /// `x` and `g` were replaced. A rule may keep what it knows of the curvature.
    fn restart(&mut self) {
        self.forget();
    }

    /// `B₀` was replaced. A rule that holds its steps as pairs keeps them.
    fn rebase(&mut self, _context: &Context<S>) -> Result<()> {
        self.forget();
        Ok(())
    }

    /// The rule's matrix at `state`, if it has that form.
    fn matrix(&mut self, _context: &Context<S>, _state: &State<S>, _form: Form) -> Result<Option<LowRank<S>>> {
        Ok(None)
    }

    /// All of its `B⁻¹`, where `matrix` shows only what fits the form of `B₀` and a low rank.
    fn deferred_inverse(&self) -> Result<Option<DeferredInverse<S>>> {
        Ok(None)
    }

    /// What it does to the trial points along its latest direction, on a general function.
    fn projection(&mut self, _context: &Context<S>, _state: &State<S>) -> Result<Option<Projection<S>>> {
        Ok(None)
    }

    /// Tells it of the run that it is about to be loaded into.
    fn attach(&mut self, _context: &Context<S>) {}

    fn traits(&self) -> Traits {
        Traits::default()
    }

    /// Chooses a direction and applies the operator once.
    fn propose(&mut self, context: &Context<S>, state: &mut State<S>) -> Result<Proposal<S>> {
        propose_plainly(self, context, state)
    }

    /// Moves by `state.step_size`, and sets `state.gg`. It may leave `x` and `g` to `flush`.
    fn advance(&mut self, context: &Context<S>, state: &mut State<S>, taken: &Proposal<S>) -> Result<()> {
        advance_plainly(self, context, state, taken)
    }

    /// Takes a batch of exact steps for as long as `should_continue`, with the bits of `propose` and `advance` but less
    /// overhead. It takes none unless they are plain PCG steps on a tuned layout.
    fn take_steps(&mut self, _context: &Context<S>, _state: &mut State<S>, _goes_on: ShouldContinue) -> Result<()> {
        Ok(())
    }

    /// Whether the latest `direction` has also set `state.hp`.
    fn has_product(&self) -> bool {
        false
    }

    /// After `propose`, brings all of `state` up to date, `p` and `hp` included.
    fn expose(&mut self, _context: &Context<S>, _state: &mut State<S>) -> Result<()> {
        Ok(())
    }

    /// Brings `state.x` and `state.g` up to date.
    fn flush(&mut self, _context: &Context<S>, _state: &mut State<S>) -> Result<()> {
        Ok(())
    }
}

#[derive(Clone, Copy, Default)]
pub struct Traits {
    pub has_matrix: bool,
    /// Its directions have the right length, even the first, so a line search should start from the unit step.
    pub is_newton_like: bool,
    /// Its matrix is only ever scaled down, so the unit step is often too long.
    pub overshoots: bool,
    /// Its directions allow for the bounds, and may take a held variable off its own.
    pub keeps_to_bounds: bool,
    pub needs_exact_steps: bool,
    pub learns_from_zero_steps: bool,
    /// It adds curvature to `B₀`, so rounding spoils it when `B₀` and `H` differ greatly in size.
    pub mixes_scales: bool,
    /// Its matrix has the tridiagonal compact form.
    pub is_broyden_class: bool,
    /// It allows an `M` that varies.
    pub is_flexible: bool,
    pub is_user_defined: bool,
}

pub fn propose_plainly<S: Scalar>(
    rule: &mut (impl Rule<S> + ?Sized),
    context: &Context<S>,
    state: &mut State<S>,
) -> Result<Proposal<S>> {
    context.space.ensure(&mut state.p)?;
    context.space.ensure(&mut state.hp)?;
    let gz = rule.direction(context, state)?;
    if !rule.has_product() {
        context.multiply(&state.p, &mut state.hp)?;
    }
    let (g, p, hp) = (&state.g[..], &state.p[..], &state.hp[..]);
    let [slope, curvature] = context.space.sweep([], |rows, []| {
        let p = &p[rows.clone()];
        blocks::dots([(&g[rows.clone()], p), (&hp[rows], p)])
    })?;
    let cg_step = gz.filter(|_| context.exact_steps && curvature.is_positive()).map(|gz| CgStep {
        gz: gz.to_f64(),
        gg: state.gg.to_f64(),
        step: (slope.over(&curvature) * slope.over(&gz)).to_f64(),
    });
    Ok(Proposal { slope, curvature, cg_step })
}

pub fn advance_plainly<S: Scalar>(
    rule: &mut (impl Rule<S> + ?Sized),
    context: &Context<S>,
    state: &mut State<S>,
    taken: &Proposal<S>,
) -> Result<()> {
    if state.step_size.is_zero() {
        return Ok(());
    }
    let (alpha, p, hp) = (&state.step_size, &state.p[..], &state.hp[..]);
    let [gg] = context.space.sweep([&mut state.x, &mut state.g], |rows, [x, g]| {
        blocks::add_scaled(x, alpha, &p[rows.clone()]);
        let [gg, _] = blocks::add_and_norms(g, alpha, &hp[rows], None);
        [gg]
    })?;
    state.gg = gg;
    match state.gg.is_finite() {
        true => rule.update(context, state, taken),
        false => Ok(()),
    }
}
