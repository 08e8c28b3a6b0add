//! Limited-memory BFGS (Nocedal 1980): the BFGS updates of `B₀/γ` by the latest pairs `(p, h = Hp)`.
//!
//! Within bounds and without an `M`, scaling fits a whole diagonal in place of `γ`.

use super::damping::Damping;
use super::pairs::{Extras, Pairs};
use super::{Context, DeferredInverse, Form, Parameter, Proposal, Rule, State, Traits};
use crate::Result;
use crate::lowrank::LowRank;
use crate::saved::saved_fields;
use crate::scalar::Scalar;

pub struct Lbfgs<S> {
    memory: Parameter<S, usize>,
    /// Fit `γ` to the latest pair. Otherwise it is 1.
    scaling: bool,
    damping: Damping,
    pairs: Pairs<S>,
    /// The pairs are from a general function, where they serve at any point.
    outlasts_restart: bool,
}

saved_fields!(Lbfgs<S>: damping, pairs, outlasts_restart);

impl<S: Scalar> Lbfgs<S> {
    pub fn new(memory: Parameter<S, usize>, scaling: bool) -> Self {
        Self { memory, scaling, damping: Damping::default(), pairs: Pairs::default(), outlasts_restart: false }
    }
}

impl<S: Scalar> Rule<S> for Lbfgs<S> {
    fn direction(&mut self, context: &Context<S>, state: &mut State<S>) -> Result<Option<S>> {
        let gamma = if self.scaling { self.pairs.fitted_gamma() } else { S::one() };
        self.pairs.direction(context, state, &gamma, &self.damping.factor())
    }

    fn update(&mut self, context: &Context<S>, state: &State<S>, taken: &Proposal<S>) -> Result<()> {
        self.pairs.forget_gradient();
        self.outlasts_restart = context.is_general();
        let memory = self.memory.at(context, state)?;
        self.damping.follow(context, &state.step_size);
        if !context.learns_from(&taken.curvature) {
            return Ok(());
        }
        (memory..=self.pairs.len()).for_each(|_| self.pairs.remove(0));
        let extras = Extras { learns_diagonal: self.scaling && !state.free.is_empty(), keeps_h: context.bases > 0 };
        self.pairs.push(context, state, &taken.curvature, extras)
    }

    fn forget(&mut self) {
        self.pairs.clear();
    }

    fn restart(&mut self) {
        if self.outlasts_restart { self.pairs.forget_gradient() } else { self.forget() }
    }

    fn rebase(&mut self, context: &Context<S>) -> Result<()> {
        self.pairs.rebase(context, self.pairs.len())
    }

    fn matrix(&mut self, context: &Context<S>, _: &State<S>, form: Form) -> Result<Option<LowRank<S>>> {
        let gamma = (!self.scaling).then(S::one);
        (form == Form::Inverse).then(|| self.pairs.inverse(&context.space, usize::MAX, gamma)).transpose()
    }

    fn deferred_inverse(&self) -> Result<Option<DeferredInverse<S>>> {
        Ok(Some(self.pairs.deferred_inverse((!self.scaling).then(S::one))))
    }

    fn traits(&self) -> Traits {
        Traits { has_matrix: true, mixes_scales: true, ..Traits::default() }
    }
}
