//! Preconditioned conjugate gradients (Hestenes and Stiefel 1952): `p = -z + β p₋`.
//!
//! With exact steps `β = gᵀz / g₋ᵀz₋`. With others that can lose descent, so the rule takes the
//! hybrid of Dai and Yuan (2001), `β = max(0, min(zᵀy, gᵀz) / p₋ᵀy)`, which equals it on exact steps.

use super::conjugate::Conjugate;
use super::{Context, Proposal, Rule, ShouldContinue, State, advance_plainly, propose_plainly};
use crate::Result;
use crate::kernels::blocks;
use crate::runtime::Vector;
use crate::scalar::Scalar;

pub struct Cg<S> {
    fused: Conjugate<S>,
    z: Vector<S>,
    /// `β` and `gᵀz` for the current gradient, when `z` holds its image.
    turn: Option<(S, S)>,
    /// No step has been taken along `p`, so it is still the direction to try.
    unused: bool,
}

impl<S: Scalar> Default for Cg<S> {
    fn default() -> Self {
        Self { fused: Conjugate::new(), z: Vector::default(), turn: None, unused: false }
    }
}

impl<S: Scalar> Cg<S> {
    /// Goes on from `state.p`, a PCG direction for a gradient with this `gᵀz`.
    pub fn continuing(weight: S) -> Self {
        let mut rule = Self::default();
        rule.fused.previous_weight = Some(weight);
        rule
    }
}

impl<S: Scalar> Rule<S> for Cg<S> {
    fn direction(&mut self, context: &Context<S>, state: &mut State<S>) -> Result<Option<S>> {
        if std::mem::replace(&mut self.unused, true) {
            return Ok(None);
        }
        let (beta, weight) = match self.turn.take() {
            Some(turn) => turn,
            None => (
                S::zero(),
                context.space.dot(&state.g, context.preconditioner.image(&context.space, &state.g, &mut self.z)?)?,
            ),
        };
        context.check_weight(&weight)?;
        let z = if context.preconditioner.is_identity() { &state.g[..] } else { &self.z[..] };
        context.space.each([&mut state.p], |rows, [p]| blocks::blend(p, &beta, &-S::one(), &z[rows]));
        Ok(Some(weight))
    }

    fn update(&mut self, context: &Context<S>, state: &State<S>, taken: &Proposal<S>) -> Result<()> {
        let z = context.preconditioner.image(&context.space, &state.g, &mut self.z)?;
        let sums = context.space.dots(&[(z, &state.g), (z, &state.hp)])?;
        let (weight, along_y) = (sums[0].clone(), sums[1].times(&state.step_size));
        let least = if along_y < weight { along_y } else { weight.clone() };
        let beta = match least.is_positive() && taken.curvature.is_positive() {
            true => least / taken.curvature.times(&state.step_size),
            false => S::zero(),
        };
        (self.turn, self.unused) = (Some((beta, weight)), false);
        Ok(())
    }

    fn forget(&mut self) {
        self.fused.forget();
        (self.turn, self.unused) = (None, false);
    }

    fn propose(&mut self, context: &Context<S>, state: &mut State<S>) -> Result<Proposal<S>> {
        match context.exact_steps {
            true => self.fused.propose(context, state),
            false => propose_plainly(self, context, state),
        }
    }

    fn advance(&mut self, context: &Context<S>, state: &mut State<S>, taken: &Proposal<S>) -> Result<()> {
        match context.exact_steps {
            true => self.fused.advance(context, state, state.step_size.clone()),
            false => advance_plainly(self, context, state, taken),
        }
    }

    fn take_steps(
        &mut self,
        context: &Context<S>,
        state: &mut State<S>,
        should_continue: ShouldContinue,
    ) -> Result<()> {
        self.fused.take_steps(context, state, should_continue)
    }

    fn flush(&mut self, context: &Context<S>, state: &mut State<S>) -> Result<()> {
        self.fused.flush(context, state);
        Ok(())
    }
}
