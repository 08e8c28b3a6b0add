//! Exact steps for no evaluations, by the idea of the two-vector rule. This is Secant's own extension.
//!
//! Another rule is shown a model point `x̂ = x + pᴺ`, which is never evaluated, with its gradient `ĝ = g + Hpᴺ`. From
//! that rule's direction `d`, and any step `α ≠ 0`:
//!
//! ```text
//! p = pᴺ + κ d;    Hd = (y/α - Hpᴺ)/κ;    t = -ĝᵀd / dᵀHd;    pᴺ = (1-α) pᴺ + (t - ακ) d,  and Hpᴺ alike
//! ```
//!
//! So `x̂` has taken the exact step `t`, and on a quadratic the other rule keeps its conjugacy. Where the values show
//! that the function is not quadratic along the step, `x̂` returns to `x`, and the other rule learns from the step as
//! it was taken.

use super::{Context, DeferredInverse, Form, GrowingLbfgs, Initial, Parameter, Proposal, Rule, State, Traits};
use crate::Result;
use crate::kernels::blocks;
use crate::lowrank::LowRank;
use crate::runtime::{Space, Vector};
use crate::saved::saved_fields;
use crate::scalar::Scalar;

/// A step is quadratic if the trapezoidal rule gives its change of value to this share of the slope's. On CUTEst, 0.1
/// took 6% more evaluations.
const MISFIT: f64 = 0.01;
/// A misfit below this share of the value is rounding error.
const ROUNDING: f64 = 1e-14;
/// The exact step over the one tried. An error in `ĝ` is multiplied by 1 less this, so it must not be far out. The
/// upper end saved a tenth on a logistic regression, beside 4.
const TRUSTED: std::ops::Range<f64> = 0.05..10.0;
/// A misfit below this share of the slope's change shows a function that is quadratic to working precision.
const EXACT_FIT: f64 = 1e-9;

pub struct ModelPoint<S> {
    rule: Box<dyn Rule<S>>,
    /// On such a function it trusts any step, as the two-vector rule's finite termination asks.
    takes_any_step: bool,
    /// A rule that expects exact steps leaves the length of its direction open, and gets the latest `t`. Others get 1.
    kappa: S,
    /// `ĝ`, `d` and `Hd`.
    model: State<S>,
    /// `pᴺ` and `Hpᴺ`, which count only while `lags`.
    lag: [Vector<S>; 2],
    lags: bool,
}

saved_fields!(ModelPoint<S>: rule, kappa, model, lag, lags);

impl<S: Scalar> ModelPoint<S> {
    pub fn new(rule: Box<dyn Rule<S>>) -> Self {
        let model = State::at(Vector::default(), Vector::default(), S::zero());
        Self { rule, takes_any_step: false, kappa: S::one(), model, lag: Default::default(), lags: false }
    }

    /// The rule of Ansari-Önnestam and Forsgren on a general function. Its matrix is the BFGS update of `σB₀` by two
    /// vectors, which the first `memory` steps join.
    pub fn two_vector(sigma: Option<Parameter<S>>, memory: usize) -> Self {
        let rule = GrowingLbfgs::new(memory.saturating_add(2), 2, sigma.map_or(Initial::Fitted, Initial::Given));
        Self { takes_any_step: true, ..Self::new(Box::new(rule)) }
    }

    /// Calls the other rule at the model point. The user's functions see the `x` that was evaluated.
    fn at_model<T>(
        &mut self,
        context: &Context<S>,
        state: &State<S>,
        call: impl FnOnce(&mut dyn Rule<S>, &Context<S>, &mut State<S>) -> Result<T>,
    ) -> Result<T> {
        let (mut context, model) = (context.clone(), &mut self.model);
        context.exact_steps = true;
        (model.iteration, model.value, model.x) = (state.iteration, state.value.clone(), state.x.clone());
        let result = call(&mut *self.rule, &context, model);
        model.x = Vector::default();
        result
    }

    fn return_to(&mut self, space: &Space, state: &State<S>) -> Result<()> {
        [&mut self.model.g, &mut self.model.p, &mut self.model.hp].into_iter().try_for_each(|v| space.ensure(v))?;
        space.copy(&mut self.model.g, &state.g);
        (self.model.gg, self.lags) = (state.gg.clone(), false);
        Ok(())
    }

    /// Sets `d` and `Hd` from the step as it was taken, which a bound may have bent. Returns `ĝᵀd` and `dᵀHd`.
    fn split(&mut self, space: &Space, state: &State<S>) -> Result<[S; 2]> {
        let (per, g, lag) = (self.kappa.inverse(), &self.model.g, self.lags.then_some(&self.lag));
        space.sweep([&mut self.model.p, &mut self.model.hp], |rows, [d, hd]| {
            for (k, (out, whole)) in [(&mut *d, &state.p), (&mut *hd, &state.hp)].into_iter().enumerate() {
                blocks::set_scaled(out, &per, &whole[rows.clone()]);
                lag.iter().for_each(|lag| blocks::add_scaled(out, &-per.clone(), &lag[k][rows.clone()]));
            }
            blocks::dots([(&g[rows], d), (d, hd)])
        })
    }

    /// Whether the change of the value fits the slopes at both ends, and `t` is near the step that was tried.
    fn is_quadratic(&self, state: &State<S>, taken: &Proposal<S>, slope: &S, t: &S) -> bool {
        let Some((before, after)) = self.model.value.as_ref().zip(state.value.as_ref()) else {
            return true;
        };
        let [alpha, before, after] = [&state.step_size, before, after].map(S::to_f64);
        let misfit = after - before - alpha * (taken.slope.to_f64() + 0.5 * alpha * taken.curvature.to_f64());
        let tried = alpha * self.kappa.to_f64();
        let noise = state.noise.max(ROUNDING * before.abs());
        let fits = |share: f64| misfit.abs() <= (share * (tried * slope.to_f64()).abs()).max(noise);
        (fits(MISFIT) && TRUSTED.contains(&(t.to_f64() / tried))) || (self.takes_any_step && fits(EXACT_FIT))
    }

    /// Takes the model point by `t d`.
    fn advance_model(&mut self, space: &Space, state: &State<S>, t: &S) -> Result<()> {
        self.lag.iter_mut().try_for_each(|v| space.ensure(v))?;
        let (alpha, lags, [newton, h_newton]) = (&state.step_size, self.lags, &mut self.lag);
        let (kept, short) = (S::one() - alpha, t.clone() - alpha.times(&self.kappa));
        let State { g, p: d, hp: hd, .. } = &mut self.model;
        let [gg] = space.sweep([newton, h_newton, g], |rows, [newton, h_newton, g]| {
            for (lag, along) in [(newton, &d[rows.clone()]), (&mut *h_newton, &hd[rows.clone()])] {
                if lags { blocks::blend(lag, &kept, &short, along) } else { blocks::set_scaled(lag, &short, along) }
            }
            match state.free.get(rows.clone()) {
                Some(free) => blocks::set_product(g, free, h_newton),
                None => g.clone_from_slice(h_newton),
            }
            [blocks::add_and_norms(g, &S::one(), &state.g[rows], None)[0].clone()]
        })?;
        (self.model.gg, self.lags) = (gg, true);
        Ok(())
    }
}

impl<S: Scalar> Rule<S> for ModelPoint<S> {
    fn direction(&mut self, context: &Context<S>, state: &mut State<S>) -> Result<Option<S>> {
        let space = &context.space;
        if !self.lags {
            self.return_to(space, state)?;
        }
        // At the model's minimum, `pᴺ` alone is Newton's step.
        let is_solved = self.model.gg.is_zero();
        self.at_model(
            context,
            state,
            |rule, context, model| if is_solved { Ok(None) } else { rule.direction(context, model) },
        )?;
        let (kappa, d) = (if is_solved { S::zero() } else { self.kappa.clone() }, &self.model.p);
        let [slope] = space.sweep([&mut state.p], |rows, [p]| {
            blocks::set_scaled(p, &kappa, &d[rows.clone()]);
            if self.lags {
                blocks::add_scaled(p, &S::one(), &self.lag[0][rows.clone()]);
            }
            [blocks::dot(&state.g[rows], p)]
        })?;
        if self.lags && !(-slope).is_positive() {
            self.restart();
            return self.direction(context, state);
        }
        Ok(None)
    }

    fn update(&mut self, context: &Context<S>, state: &State<S>, taken: &Proposal<S>) -> Result<()> {
        let exact = |[slope, curvature]: &[S; 2]| {
            curvature.is_positive().then(|| -slope.over(curvature)).filter(|t| t.is_positive() && t.is_finite())
        };
        let mut along = self.split(&context.space, state)?;
        if let Some(t) = exact(&along).filter(|t| self.is_quadratic(state, taken, &along[0], t)) {
            self.advance_model(&context.space, state, &t)?;
            (self.model.step_size, self.model.is_bent) = (t, state.is_bent);
        } else {
            let lagged = std::mem::take(&mut self.lags);
            if lagged {
                along = [taken.slope.over(&self.kappa), self.split(&context.space, state)?[1].clone()];
            }
            self.return_to(&context.space, state)?;
            // The gradient has then changed by more than the step explains.
            (self.model.step_size, self.model.is_bent) = (state.step_size.times(&self.kappa), lagged || state.is_bent);
            // Such a rule can learn only from its own direction.
            if self.rule.traits().needs_exact_steps && (lagged || exact(&along).is_none()) {
                self.rule.forget();
                return Ok(());
            }
        }
        if let Some(t) = exact(&along).filter(|_| self.rule.traits().needs_exact_steps) {
            self.kappa = t;
        }
        let [slope, curvature] = along;
        let taken = Proposal { slope, curvature, cg_step: None };
        self.at_model(context, state, |rule, context, model| rule.update(context, model, &taken))
    }

    fn forget(&mut self) {
        self.rule.forget();
        (self.lags, self.kappa) = (false, S::one());
    }

    fn restart(&mut self) {
        self.rule.restart();
        self.lags = false;
    }

    fn rebase(&mut self, context: &Context<S>) -> Result<()> {
        (self.lags, self.kappa) = (false, S::one());
        self.rule.rebase(context)
    }

    /// That of the other rule. On a quadratic it must give the direction, which it may not do while `x` lags.
    fn matrix(&mut self, context: &Context<S>, state: &State<S>, form: Form) -> Result<Option<LowRank<S>>> {
        let is_misleading = self.lags && !context.is_general() && !context.exact_steps;
        if is_misleading || self.rule.traits().needs_exact_steps {
            Ok(None)
        } else {
            self.rule.matrix(context, state, form)
        }
    }

    fn deferred_inverse(&self) -> Result<Option<DeferredInverse<S>>> {
        self.rule.deferred_inverse()
    }

    fn traits(&self) -> Traits {
        Traits { has_matrix: true, ..Traits::default() }
    }
}
