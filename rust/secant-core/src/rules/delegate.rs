//! A rule that is called by another, which may change its directions or only ask for its matrix.

use super::{Context, Proposal, Rule, State};
use crate::Result;
use crate::kernels::blocks;
use crate::runtime::Vector;
use crate::saved::saved_fields;
use crate::scalar::Scalar;

pub struct Delegate<S> {
    rule: Box<dyn Rule<S>>,
    /// Its direction for the step to come, with the iteration of that.
    given: Option<(usize, Vector<S>)>,
    /// Where its matrix was shown. A rule expects to be asked for a direction before each update.
    shown: Option<State<S>>,
    /// Its own direction of the latest step, if a multiple of that was taken.
    previous: Option<Vector<S>>,
    /// `gᵀg` when it was last called. On a general function, another value shows that the gradient has been replaced.
    latest_gg: S,
    /// That of the context when it was last called.
    bases: usize,
}

saved_fields!(Delegate<S>: rule, given, shown, previous, latest_gg, bases);

impl<S: Scalar> Delegate<S> {
    pub fn new(rule: Box<dyn Rule<S>>) -> Self {
        Self { rule, given: None, shown: None, previous: None, latest_gg: S::zero(), bases: 0 }
    }

    /// Tells the rule if `B₀` has been replaced since it was last called.
    pub fn follow_base(&mut self, context: &Context<S>) -> Result<()> {
        if self.bases < context.bases {
            (self.bases, self.given, self.shown) = (context.bases, None, None);
            self.rule.rebase(context)?;
        }
        Ok(())
    }

    pub fn direction(&mut self, context: &Context<S>, mut state: State<S>) -> Result<Vector<S>> {
        self.follow_base(context)?;
        if context.is_general() && std::mem::replace(&mut self.latest_gg, state.gg.clone()) != state.gg {
            self.rule.restart();
            self.given = None;
        }
        if let Some((_, p)) = self.given.as_ref().filter(|(iteration, _)| *iteration == state.iteration) {
            return Ok(p.clone());
        }
        state.p = self.previous.take().unwrap_or(state.p);
        context.space.ensure(&mut state.p)?;
        context.space.ensure(&mut state.hp)?;
        self.rule.direction(context, &mut state)?;
        (self.given, self.shown) = (Some((state.iteration, state.p.clone())), None);
        Ok(state.p)
    }

    pub fn rule(&mut self) -> &mut dyn Rule<S> {
        &mut *self.rule
    }

    pub fn shown_at(&mut self, state: &State<S>) -> &mut dyn Rule<S> {
        self.shown = Some(state.clone());
        &mut *self.rule
    }

    /// A rule that has given no direction for this step, as after a restart, learns nothing from it.
    pub fn update(&mut self, context: &Context<S>, mut state: State<S>) -> Result<()> {
        if let Some(before) = self.shown.take().filter(|before| before.iteration + 1 == state.iteration) {
            self.direction(context, before)?;
        }
        let Some((_, own)) = self.given.take().filter(|(iteration, _)| iteration + 1 == state.iteration) else {
            return Ok(());
        };
        self.latest_gg = state.gg.clone();
        if let Some([slope, curvature]) = state.taken.clone().filter(|_| state.is_bent || own[..] == state.p[..]) {
            return self.rule.update(context, &state, &Proposal { slope, curvature, cg_step: None });
        }
        let (space, [g, p, hp]) = (&context.space, [&state.g, &state.p, &state.hp]);
        let sums = space.dots(&[(&own, p), (&own, &own), (p, p), (g, p), (hp, p)])?;
        let [along, square, size, slope, curvature] = <[S; 5]>::try_from(sums).expect("five pairs");
        let mut taken = Proposal { slope: slope - curvature.times(&state.step_size), curvature, cg_step: None };
        let multiple = if square.is_zero() { S::zero() } else { along / square };
        let parallel = space.combination(&[(multiple.clone(), &own)])?;
        let [gap] = space.sweep([], |rows, []| [blocks::squared_distance(&parallel[rows.clone()], &p[rows])])?;
        if multiple.is_zero() || !gap.is_noise(&size, 1.0) {
            state.is_bent = true;
        } else if multiple != S::one() {
            // A damped direction is a shorter step along the rule's own.
            state.hp = space.combination(&[(multiple.inverse(), hp)])?;
            self.previous = Some(own.clone());
            (state.p, state.step_size) = (own, state.step_size.times(&multiple));
            (taken.slope, taken.curvature) = (taken.slope / &multiple, taken.curvature / multiple.squared());
        }
        self.rule.update(context, &state, &taken)
    }
}
