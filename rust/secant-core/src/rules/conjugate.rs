//! PCG's recurrence in two sweeps an iteration, shared by `cg` and `two-vector`.
//!
//! ```text
//! propose:  x += α p;  p = β p - M g;  hp = H p;  pᵀhp      one pass over the matrix, x, p, g, hp
//! descend:  g += α hp;  gᵀg;  gᵀM g                          one pass over g, hp
//! ```
//!
//! `x` lags one step behind, so that it moves in the sweep that reads `p` anyway.

use super::{CgStep, Context, Proposal, ShouldContinue, State};
use crate::Result;
use crate::kernels::blocks;
use crate::layouts::{CgSweeps, DirectionUpdate};
use crate::runtime::Vector;
use crate::scalar::Scalar;

/// An `M` in float32 leaves successive gradients orthogonal to about 1e-6, and an inner iteration to 1e-1.
const LOST_ORTHOGONALITY: f64 = 1e-2;

pub(super) struct Conjugate<S> {
    /// `M g`, unless `M` is diagonal and is applied on the fly.
    z: Vector<S>,
    /// `gᵀM g`, once it is known for the current `g`.
    weight: Option<S>,
    /// The same for the gradient behind `p`.
    pub previous_weight: Option<S>,
    /// The step along `p` that `x` has yet to take.
    pub pending_step: S,
    /// That of the latest change of `g`.
    latest_step: S,
    /// `pᵀH p` of the last step of a batch.
    pub curvature: S,
}

impl<S: Scalar> Conjugate<S> {
    pub fn new() -> Self {
        Self {
            z: Vector::default(),
            weight: None,
            previous_weight: None,
            pending_step: S::zero(),
            latest_step: S::zero(),
            curvature: S::zero(),
        }
    }

    pub fn forget(&mut self) {
        (self.weight, self.previous_weight, self.pending_step) = (None, None, S::zero());
    }

    fn is_fused(context: &Context<S>) -> bool {
        context.preconditioner.is_identity() || context.preconditioner.diagonal().is_some()
    }

    fn measure(&mut self, context: &Context<S>, state: &mut State<S>) -> Result<S> {
        if context.preconditioner.is_identity() {
            return Ok(state.gg.clone());
        }
        if context.preconditioner.is_user_defined()
            && !Self::is_fused(context)
            && self.previous_weight.is_some()
            && !self.latest_step.is_zero()
        {
            return self.measure_and_test(context, state);
        }
        let scratch = if Self::is_fused(context) { &mut state.hp } else { &mut self.z };
        let z = context.preconditioner.image(&context.space, &state.g, scratch)?;
        context.space.dot(&state.g, z)
    }

    /// The same, with a free test of the user's `M`. If that is fixed and symmetric, `z` is orthogonal to the gradient
    /// before, which is `g - α hp`.
    fn measure_and_test(&mut self, context: &Context<S>, state: &State<S>) -> Result<S> {
        let z = context.preconditioner.image(&context.space, &state.g, &mut self.z)?;
        let [weight, along] = context.space.sweep([], |rows, []| {
            let z = &z[rows.clone()];
            blocks::dots([(&state.g[rows.clone()], z), (&state.hp[rows], z)])
        })?;
        if (weight.clone() - along * &self.latest_step).abs() > S::from_f64(LOST_ORTHOGONALITY) * &weight {
            context.doubt_preconditioner();
        }
        Ok(weight)
    }

    pub fn propose(&mut self, context: &Context<S>, state: &mut State<S>) -> Result<Proposal<S>> {
        context.space.ensure(&mut state.p)?;
        context.space.ensure(&mut state.hp)?;
        let weight = self.weight.take().map_or_else(|| self.measure(context, state), Ok)?;
        context.check_weight(&weight)?;
        let beta = self.previous_weight.replace(weight.clone()).map_or_else(S::zero, |previous| weight.over(&previous));
        let alpha = std::mem::replace(&mut self.pending_step, S::zero());
        let z = if Self::is_fused(context) { &state.g[..] } else { &self.z[..] };
        let diagonal = context.preconditioner.diagonal();

        let body = |rows: std::ops::Range<usize>, x: &mut [S], p: &mut [S]| {
            blocks::update_x_and_p(x, p, &alpha, &beta, diagonal.map(|d| &d[rows.clone()]), &z[rows]);
        };
        let curvature =
            context.curvature(DirectionUpdate { x: &mut state.x, body: &body }, &mut state.p, &mut state.hp)?;
        context.check_curvature(&curvature)?;
        let cg_step =
            Some(CgStep { weight: weight.to_f64(), gg: state.gg.to_f64(), step: weight.over(&curvature).to_f64() });
        Ok(Proposal { slope: -weight, curvature, cg_step })
    }

    /// `g += α hp`. In the same sweep, `also` gets the rows, the new `g` and its part of `extra`;
    /// the total of what it returns is the result.
    pub fn update_gradient<const W: usize>(
        &mut self,
        context: &Context<S>,
        (g, gg): (&mut [S], &mut S),
        (alpha, hp): (S, &[S]),
        extra: [&mut [S]; W],
        also: impl Fn(std::ops::Range<usize>, &[S], [&mut [S]; W]) -> S + Sync,
    ) -> Result<S> {
        let (space, diagonal) = (&context.space, context.preconditioner.diagonal());
        (self.pending_step, self.latest_step) = (alpha.clone(), alpha.clone());
        let mut sums = space.local_sweep_with(g, extra, |rows, g, extra| {
            let [gg, weight] = blocks::add_and_norms(g, &alpha, &hp[rows.clone()], diagonal.map(|d| &d[rows.clone()]));
            [gg, weight, also(rows, g, extra)]
        });
        // Any other `M` is applied only once the run is known to go on, unless waiting would cost a reduction.
        let eager = !Self::is_fused(context) && space.reducer.is_some();
        if eager {
            sums[1] = space.local_dot(g, context.preconditioner.image(space, g, &mut self.z)?);
        }
        space.reduce(&mut sums)?;
        let [plain, weight, total] = sums;
        *gg = plain;
        self.weight = (eager || Self::is_fused(context)).then_some(weight);
        Ok(total)
    }

    /// `update_gradient` with nothing else in the sweep.
    pub fn advance(&mut self, context: &Context<S>, state: &mut State<S>, alpha: S) -> Result<()> {
        self.update_gradient(context, (&mut state.g, &mut state.gg), (alpha, &state.hp), [], |_, _, []| S::zero())
            .map(drop)
    }

    /// `propose` and `advance` in turn, on one process. It needs the `gᵀM g` of an earlier step.
    pub fn take_steps(
        &mut self,
        context: &Context<S>,
        state: &mut State<S>,
        should_continue: ShouldContinue,
    ) -> Result<()> {
        let layout = context
            .operator
            .as_ref()
            .and_then(|operator| operator.tuned())
            .filter(|_| Self::is_fused(context) && context.space.reducer.is_none());
        let (Some(layout), Some(weight), Some(previous)) = (layout, &mut self.weight, &mut self.previous_weight) else {
            return Ok(());
        };
        let vectors = [&mut state.x, &mut state.p, &mut state.g, &mut state.hp]
            .map(|vector| S::native_mut(vector).unwrap_or_default());
        CgSweeps::with(
            &context.space,
            &*layout,
            vectors,
            context.preconditioner.diagonal().and_then(S::native),
            |sweeps| {
                loop {
                    context.check_weight(weight)?;
                    let beta = weight.over(&std::mem::replace(previous, weight.clone()));
                    let curvature = sweeps.update_and_multiply(
                        std::mem::replace(&mut self.pending_step, S::zero()).to_f64(),
                        beta.to_f64(),
                    );
                    context.count_products(1);
                    context.check_curvature(&S::from_f64(curvature))?;
                    let cg_step =
                        CgStep { weight: weight.to_f64(), gg: state.gg.to_f64(), step: weight.to_f64() / curvature };
                    context.check_step(&S::from_f64(cg_step.step))?;
                    let [gg, new_weight] = sweeps.update_gradient(cg_step.step);
                    [state.gg, *weight, self.pending_step, self.curvature] =
                        [gg, new_weight, cg_step.step, curvature].map(S::from_f64);
                    if !should_continue(cg_step, gg) {
                        return Ok(());
                    }
                }
            },
        )
    }

    pub fn flush(&mut self, context: &Context<S>, state: &mut State<S>) {
        let (alpha, p) = (std::mem::replace(&mut self.pending_step, S::zero()), &state.p[..]);
        if !alpha.is_zero() {
            context.space.each([&mut state.x], |rows, [x]| blocks::add_scaled(x, &alpha, &p[rows]));
        }
    }
}
