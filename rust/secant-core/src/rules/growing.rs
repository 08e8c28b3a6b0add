//! L-BFGS whose memory grows for as long as its pairs describe the function.
//!
//! It keeps the latest pairs and, as Ek and Forsgren do, the first, which span the large eigenvalues. On a quadratic
//! `pᵢᵀhⱼ = hᵢᵀpⱼ`, so an early pair that breaks this symmetry with the newest is stale, and is dropped.

use super::pairs::{Extras, Pairs};
use super::{Context, DeferredInverse, Form, Parameter, Proposal, Rule, State, Traits};
use crate::Result;
use crate::lowrank::LowRank;
use crate::saved::saved_fields;
use crate::scalar::Scalar;

/// The matrix that a plugin is shown has no more pairs than `l-bfgs` has, since each costs a pass over the others.
const SHOWN: usize = 10;
/// A pair is stale once `|pᵢᵀh - hᵢᵀp|` is this share of `√(pᵢᵀhᵢ · pᵀh)`. From 1e-3 to 1e-2, the evaluations on the
/// benchmark's problems hardly change.
const STALE: f64 = 3e-3;
/// The test takes a pass over the early pairs. Testing at every step saved nothing.
const STEPS_BETWEEN_TESTS: usize = 4;

/// The matrix that the pairs update.
pub enum Initial<S> {
    /// A diagonal that is learnt; or `Fitted`, where the user gives `M`.
    Diagonal,
    /// `γ B₀⁻¹`, with `γ = pᵀh / hᵀB₀⁻¹h` of the latest pair.
    Fitted,
    /// `B₀⁻¹/σ`
    Given(Parameter<S>),
}

pub struct GrowingLbfgs<S> {
    /// The most pairs.
    most: usize,
    /// How many of them are the latest steps.
    latest: usize,
    initial: Initial<S>,
    pairs: Pairs<S>,
    /// `1/σ` of the latest direction, if that is given.
    latest_gamma: Option<S>,
}

saved_fields!(GrowingLbfgs<S>: pairs, latest_gamma);

impl<S: Scalar> GrowingLbfgs<S> {
    /// `1 ≤ latest ≤ most`
    pub fn new(most: usize, latest: usize, initial: Initial<S>) -> Self {
        Self { most, latest, initial, pairs: Pairs::default(), latest_gamma: None }
    }

    /// `p` is the newest direction.
    fn drop_stale(&mut self, context: &Context<S>, p: &[S]) -> Result<()> {
        let early = self.pairs.len().saturating_sub(self.latest);
        for (i, hp) in self.pairs.h_times(&context.space, early, p)?.into_iter().enumerate().rev() {
            let (pairs, newest) = (&self.pairs, self.pairs.len() - 1);
            let gap = hp - pairs.ph(i, newest);
            if gap.over(pairs.ph(i, i)) * gap.over(pairs.ph(newest, newest)) > S::from_f64(STALE * STALE) {
                self.pairs.remove(i);
            }
        }
        Ok(())
    }
}

impl<S: Scalar> Rule<S> for GrowingLbfgs<S> {
    fn direction(&mut self, context: &Context<S>, state: &mut State<S>) -> Result<Option<S>> {
        context.space.ensure(&mut state.hp)?;
        let gamma = match &self.initial {
            Initial::Given(sigma) => self.latest_gamma.insert(sigma.at(context, state)?.inverse()).clone(),
            _ => self.pairs.fitted_gamma(),
        };
        self.pairs.direction(context, state, &gamma, &S::one()).map(|_| None)
    }

    fn update(&mut self, context: &Context<S>, state: &State<S>, taken: &Proposal<S>) -> Result<()> {
        self.pairs.forget_gradient();
        if !context.learns_from(&taken.curvature) {
            return Ok(());
        }
        if self.pairs.len() == self.most {
            self.pairs.remove(self.most - self.latest);
        }
        let may_go_stale = context.is_general() && self.most > self.latest;
        let extras = Extras {
            learns_diagonal: matches!(self.initial, Initial::Diagonal),
            keeps_h: may_go_stale || context.bases > 0,
        };
        self.pairs.push(context, state, &taken.curvature, extras)?;
        if may_go_stale && state.iteration.is_multiple_of(STEPS_BETWEEN_TESTS) {
            self.drop_stale(context, &state.p)?;
        }
        Ok(())
    }

    fn forget(&mut self) {
        self.pairs.clear();
    }

    fn restart(&mut self) {
        self.pairs.forget_gradient();
    }

    fn rebase(&mut self, context: &Context<S>) -> Result<()> {
        self.pairs.rebase(context, self.latest.min(super::KEPT_FOR_NEW_BASE))
    }

    /// A low-rank form has no room for the diagonal. On a general function, a plugin still gets an estimate.
    fn matrix(&mut self, context: &Context<S>, _: &State<S>, form: Form) -> Result<Option<LowRank<S>>> {
        let is_shown = form == Form::Inverse && (context.is_general() || !self.pairs.has_diagonal());
        let count = if context.is_general() { SHOWN } else { usize::MAX };
        is_shown.then(|| self.pairs.inverse(&context.space, count, None)).transpose()
    }

    fn deferred_inverse(&self) -> Result<Option<DeferredInverse<S>>> {
        Ok(Some(self.pairs.deferred_inverse(self.latest_gamma.clone())))
    }

    fn traits(&self) -> Traits {
        Traits { has_matrix: true, ..Traits::default() }
    }
}
