//! Minimising a general smooth function with the same rules and step policies.

mod bounds;
mod learner;
mod ray;
mod stopping;

use std::sync::Arc;

pub use bounds::Bounds;
use bounds::Confinement;
pub use learner::Learner;
use ray::{Evaluations, Ray};
use stopping::Test;

use crate::engine::{Method, Observer, Units};
use crate::kernels::blocks;
use crate::rules::{Context, Proposal, Rule, State};
use crate::runtime::Vector;
use crate::{Error, Result, Status};

/// Iterations in a row that may lower neither the value nor the gradient.
const PATIENCE: usize = 30;
/// A first gradient whose square lies outside this range is rescaled.
const ORDINARY_SQUARES: std::ops::Range<f64> = 1e-40..1e40;
/// A first trial of `2 Δf / slope` repeats the last decrease. It is 1% longer, so that the unit step is tried in the
/// end (Nocedal and Wright, section 3.5).
const EXPECTED_DECREASE: f64 = 2.02;

pub trait Objective: Send + Sync {
    /// `f(x)`, and whether the gradient came with it and is now in `g`.
    fn value(&self, x: &[f64], g: &mut [f64]) -> Result<(f64, bool)>;
    /// The gradient at a point whose value is known.
    fn gradient(&self, x: &[f64], value: f64, g: &mut [f64]) -> Result<()>;
    /// Where a run is about to end on a gradient that was only estimated: a better one, with the tolerance that it must
    /// meet if the true one is to meet `tolerance`, and the error of a value. `None` lets the run end.
    fn recheck(&self, x: &[f64], value: f64, tolerance: f64, g: &mut [f64]) -> Result<Option<[f64; 2]>>;
}

pub struct Goal {
    /// Converged means that no entry of the gradient, or with bounds of `P(x - g) - x`, is larger than this.
    pub gtol: f64,
    /// Or than this share of the largest at `x0`.
    pub rtol: Option<f64>,
    /// Or that a step has lowered the value by no more than this share of the larger of its size and 1.
    pub ftol: Option<f64>,
    pub maxiter: usize,
    /// They hold at `x0`.
    pub bounds: Option<Bounds>,
}

pub struct Minimum {
    pub status: Status,
    pub message: String,
    /// The bound on the gradient that was aimed at; `None` if the run ended on `ftol`.
    pub tolerance: Option<f64>,
    pub state: State<f64>,
    pub rule: Box<dyn Rule<f64>>,
    /// What the caller's code raised, to be raised again with this outcome attached.
    pub error: Option<Error>,
}

pub fn minimize(
    context: &mut Context<f64>,
    method: Method<f64>,
    (objective, x0): (Arc<dyn Objective>, &[f64]),
    goal: &Goal,
    observer: &mut dyn Observer<f64>,
) -> Result<Minimum> {
    if method.rule.traits().needs_exact_steps {
        let advice = "this rule needs exact steps on a quadratic. Of its family, sympcgs and vsr1 can minimise";
        return Err(Error::Invalid(advice.into()));
    }
    let evaluations = Evaluations::new(context.space.clone(), objective, method.policy.searches(), goal.bounds.clone());
    let state = evaluations.at(context.space.copy_of(x0)?)?;
    evaluations.begin(&state)?;
    // A first direction of about unit length keeps the rules' inner products within range.
    let is_extreme =
        state.gg.is_normal() && !ORDINARY_SQUARES.contains(&state.gg) && context.preconditioner.is_identity();
    if is_extreme && context.safeguard("B₀ was scaled to suit the size of the gradient") {
        context.preconditioner = context.preconditioner.scaled((-state.gg.sqrt().log2().round()).exp2());
    }
    let (confinement, start) = (goal.bounds.clone().map(Confinement::new), (x0, state.value.unwrap_or(f64::NAN)));
    let (test, last_decrease, lowest) = Default::default();
    let mut run = Run {
        context,
        method,
        goal,
        evaluations,
        start,
        state,
        confinement,
        test,
        is_fresh: true,
        last_decrease,
        lowest,
    };
    run.hold()?;
    run.test = Test::new(goal, &run.state.g);
    let (status, message, error) = match run.converge(observer) {
        Ok(()) => (Status::Converged, String::new(), None),
        Err(Error::Halt(status, cause)) => (status, cause, None),
        Err(error @ Error::Memory { .. }) if run.state.iteration > 0 => {
            (Status::Breakdown, format!("{error}. Raise it, or use l-bfgs"), None)
        }
        Err(error @ Error::External(_)) => (Status::Stopped, "an exception ended the run".into(), Some(error)),
        Err(error) => return Err(error),
    };
    let (status, message) = run.verdict(status, message);
    Ok(Minimum { status, message, tolerance: run.test.promised(), state: run.state, rule: run.method.rule, error })
}

struct Run<'a, 'm> {
    context: &'a Context<f64>,
    method: Method<'m, f64>,
    goal: &'a Goal,
    evaluations: Evaluations,
    /// `x0` and its value.
    start: (&'a [f64], f64),
    state: State<f64>,
    confinement: Option<Confinement>,
    test: Test,
    /// The rule has learnt nothing since it was last reset.
    is_fresh: bool,
    last_decrease: Option<f64>,
    /// The best point that a step has gone uphill from.
    lowest: Option<State<f64>>,
}

impl Run<'_, '_> {
    fn value(&self) -> f64 {
        self.state.value.unwrap_or(f64::NAN)
    }

    /// The whole of it.
    fn gradient(&self) -> &Vector<f64> {
        self.confinement.as_ref().map_or(&self.state.g, |confinement| &confinement.gradient)
    }

    /// For a state with a new, whole gradient.
    fn hold(&mut self) -> Result<()> {
        let Self { context, confinement, state, .. } = self;
        confinement.as_mut().map_or(Ok(()), |confinement| confinement.hold(&context.space, state, Vector::default()))
    }

    fn start_afresh(&mut self) {
        self.method.rule.forget();
        (self.is_fresh, self.last_decrease) = (true, None);
    }

    fn show(&mut self, observer: &mut dyn Observer<f64>) -> Result<()> {
        if observer.wants_steps() {
            let whole = State { g: self.gradient().clone(), ..self.state.clone() };
            observer.step(self.context, &whole, &mut *self.method.rule, Units::PLAIN)?;
        }
        Ok(())
    }

    fn iterate(&mut self, observer: &mut dyn Observer<f64>) -> Result<()> {
        let maxiter = self.goal.maxiter;
        if !(self.value().is_finite() && self.state.gg.is_finite()) {
            return Err(Status::NonFinite.because("the objective or its gradient is NaN or infinite at x0"));
        }
        let (mut best, mut idle) = ((self.value(), self.state.gg), 0);
        while !self.is_done() {
            if self.state.iteration >= maxiter {
                return Err(
                    Status::MaxIterations.because(format!("not converged after maxiter = {maxiter} iterations"))
                );
            }
            match self.step() {
                Ok(()) => {}
                // What the rule has learnt may be at fault, so B₀ gets a try before the run ends.
                Err(Error::Halt(Status::PrecisionLimit | Status::Breakdown | Status::NonFinite, _))
                    if !self.is_fresh && self.context.safeguard("a step failed, so the rule started afresh") =>
                {
                    self.start_afresh();
                    continue;
                }
                Err(error) => return Err(error),
            }
            self.show(observer)?;
            idle = if self.value() < best.0 || self.state.gg < best.1 { 0 } else { idle + 1 };
            best = (best.0.min(self.value()), best.1.min(self.state.gg));
            if idle > PATIENCE && self.method.policy.searches() {
                return Err(Status::PrecisionLimit
                    .because("rounding errors keep the gradient from falling further. Loosen gtol"));
            }
            self.context.space.poll()?;
        }
        Ok(())
    }

    /// A rule with a matrix scales its own direction. For others, expect the last decrease again.
    fn first_trial(&self, slope: f64, length: f64) -> f64 {
        let traits = self.method.rule.traits();
        match self.last_decrease {
            _ if traits.is_newton_like => 1.0,
            Some(decrease)
                if decrease > 0.0 && (traits.overshoots || (!traits.has_matrix && self.state.step_size == 1.0)) =>
            {
                (EXPECTED_DECREASE * decrease / -slope).min(1.0)
            }
            _ if traits.has_matrix && !self.is_fresh => 1.0,
            Some(decrease) if decrease > 0.0 => EXPECTED_DECREASE * decrease / -slope,
            // As in L-BFGS-B, the first step crosses a box at once, and is otherwise at most the unit one.
            _ if self.confinement.as_ref().is_some_and(|inside| inside.bounds.is_box(self.state.x.len())) => 1.0,
            _ if self.confinement.is_some() => length.recip().min(1.0),
            _ if self.context.preconditioner.is_identity() => length.recip(),
            _ => 1.0,
        }
    }

    /// Sets `state.p`, and returns the way to go along it, with `gᵀp` and `pᵀp`.
    fn direction(&mut self) -> Result<(f64, [f64; 2])> {
        let (space, state) = (&self.context.space, &mut self.state);
        space.ensure(&mut state.p)?;
        match self.confinement.is_some() && state.gg == 0.0 {
            true => state.p.fill(0.0),
            false => drop(self.method.rule.direction(self.context, state)?),
        }
        let (g, p) = (&state.g[..], &state.p[..]);
        let [slope, pp] = space
            .sweep([], |rows, []| blocks::dots([(&g[rows.clone()], &p[rows.clone()]), (&p[rows.clone()], &p[rows])]))?;
        let sign = if slope > 0.0 && self.method.policy.searches() { -1.0 } else { 1.0 };
        if sign < 0.0 {
            self.context.note("a direction pointed uphill, so the search went backwards");
        }
        match &self.confinement {
            Some(confinement) if slope.is_finite() => Ok((1.0, confinement.steer(space, state, sign)?)),
            _ => Ok((sign, [slope, pp])),
        }
    }

    fn step(&mut self) -> Result<()> {
        let (sign, [slope, pp]) = self.direction()?;
        if !(slope.is_finite() && pp.is_normal()) {
            return Err(Status::Breakdown.because("the rule gave a direction that is zero, NaN or infinite"));
        }
        let ray =
            Ray::new(&self.evaluations, &self.state, (sign, sign * slope), self.first_trial(sign * slope, pp.sqrt()));
        self.method.policy.show(self.context, &self.state);
        let alpha = self.method.policy.step_size(&ray)?;
        let is_unscaled = self.is_fresh && self.method.policy.searches() && self.context.safeguards;
        let alpha = if is_unscaled { ray.short_of_plateau(alpha)? } else { alpha };
        let (point, new_slope) = ray.arrive(alpha)?;

        let before = self.value();
        let is_lowest = self.lowest.as_ref().is_none_or(|lowest| Some(before) < lowest.value);
        if is_lowest && point.value > Some(before) {
            let left = State::at(self.state.x.clone(), self.gradient().clone(), self.state.gg);
            self.lowest = Some(State { value: Some(before), ..left });
        }
        let (space, state) = (&self.context.space, &mut self.state);
        let left = [std::mem::replace(&mut state.x, point.x), std::mem::replace(&mut state.g, point.g)];
        (state.value, state.gg, state.step_size) = (point.value, point.gg, sign * alpha);
        state.iteration += 1;
        space.ensure(&mut state.hp)?;
        let (taken, spares) = match &mut self.confinement {
            Some(confinement) => confinement.arrive(space, state, left)?,
            None => {
                let (per_step, new_g) = (state.step_size.recip(), &state.g[..]);
                space.each([&mut state.hp], |rows, [hp]| {
                    blocks::set_scaled_difference(hp, per_step, &new_g[rows.clone()], &left[1][rows])
                });
                (Proposal { slope, curvature: (sign * new_slope - slope) * per_step, cg_step: None }, left)
            }
        };
        self.evaluations.recycle(spares);
        (self.is_fresh, self.last_decrease) = (false, Some(before - self.value()));
        self.test.record(self.goal, [before, self.value()]);
        self.method.rule.update(self.context, &self.state, &taken)
    }
}
