//! The objective along a direction. No search evaluates a point twice.
//!
//! Where noise hides the change of the value, or there are no values, the change is the integral of the slope by the
//! trapezoidal rule. So any search then goes by slopes, with the approximate Wolfe conditions of Hager and Zhang (2005).

use std::iter::zip;
use std::sync::Arc;

use super::Bounds;
use super::evaluations::{Evaluations, Ledger, Point, Trial, fingerprint, hashed, joined};
use crate::kernels::blocks;
use crate::rules::Projection;
use crate::runtime::{Space, Vector};
use crate::saved::saved_fields;
use crate::steps::Line;
use crate::{Error, Result, Status};

/// A step has reached a plateau if its gain is below this share of what the first slope promised, and the last slope
/// promises less than this share of the gain. On a parabola the first share is a half.
const PLATEAU: f64 = 0.01;
/// Without values, a step on to a plateau is cut to this share until the slope is steep again.
const RETREAT: f64 = 0.25;
/// A change of the value may be noise if it is this many times what the slopes at both ends explain.
const UNEXPLAINED: f64 = 10.0;
/// Its difference quotient must also be this many times a longer trial's. With a wrong gradient, the two would agree.
const DIVERGING_QUOTIENT: f64 = 3.0;
/// A change of the value by more than this share of its size is not taken for noise. After a short step, the share may be
/// of the whole decrease, since a value near 0 can be a difference of large terms.
const MOST_NOISE: f64 = 1e-3;
/// A step is short if it changes the variables by this share in the mean. A longer one may have reached a plateau.
const SHORT_STEP: f64 = 0.01;
/// The noise is taken as this many times the change that showed it, which is only one sample.
const NOISE_MARGIN: f64 = 4.0;

/// What is fixed when a search begins.
#[derive(Clone, Copy, Default)]
pub(super) struct Heading {
    /// -1 where the ray runs against `p`.
    pub sign: f64,
    pub slope: f64,
    pub first_trial: f64,
    /// The step that `max_step` allows.
    pub longest: f64,
    /// The decrease since the start.
    pub decrease: f64,
}

saved_fields!(Heading: sign, slope, first_trial, longest, decrease);

#[derive(Clone)]
pub(super) struct Ray {
    pub space: Space,
    pub evaluations: Evaluations,
    pub iteration: usize,
    /// With the whole gradient.
    pub origin: Point,
    pub p: Vector<f64>,
    pub heading: Heading,
    pub bounds: Option<Bounds>,
    /// The rule's own, and `max_step`.
    pub projection: Option<(Projection<f64>, f64)>,
    /// Steps are chosen to go downhill.
    pub searches: bool,
}

/// The end of a step.
pub(super) struct Arrival {
    pub point: Point,
    pub alpha: f64,
    /// The slope there, and `gᵀg`.
    pub sums: [f64; 2],
    /// That of the value, by the slopes if noise hides it.
    pub change: f64,
    /// The rule's projection has moved the point.
    pub is_projected: bool,
}

impl Ray {
    fn point(&self, ledger: &mut Ledger, alpha: f64) -> Result<(Vector<f64>, u64)> {
        let (space, from, p) = (&self.space, &self.origin.x[..], &self.p[..]);
        let mut x = ledger.spares.take(space)?;
        let halves = space.sweep([&mut x], |rows, [x]| {
            blocks::set_sum(x, &from[rows.clone()], self.heading.sign * alpha, &p[rows.clone()]);
            self.bounds.iter().for_each(|bounds| bounds.clip(rows.clone(), x));
            hashed(space.first_seed(0) + rows.start, x)
        })?;
        let Some((project, max_step)) = &self.projection else { return Ok((x, joined(halves))) };
        project(&mut x)?;
        zip(&mut *x, from).for_each(|(x, from)| *x = x.clamp(from - max_step, from + max_step));
        self.bounds.iter().for_each(|bounds| bounds.clip(0..x.len(), &mut x));
        fingerprint(space, &x).map(|fingerprint| (x, fingerprint))
    }

    fn restore_x(&self, ledger: &mut Ledger, at: usize) -> Result<()> {
        if ledger.trials[at].point.x.is_empty() {
            ledger.trials[at].point.x = self.point(ledger, ledger.trials[at].alpha)?.0;
        }
        Ok(())
    }

    /// The number of the trial at `alpha`, which may be new.
    fn find(&self, ledger: &mut Ledger, alpha: f64) -> Result<usize> {
        if ledger.open != Some(self.iteration) {
            return Err(Error::Invalid("this line belongs to a step that has been taken".into()));
        }
        let alpha = alpha.clamp(-self.heading.longest, self.heading.longest);
        if let Some(at) = ledger.trials.iter().position(|trial| trial.alpha == alpha) {
            return Ok(at);
        }
        if ledger.is_abandoned {
            return Err(Error::Pending);
        }
        let earlier = ledger.trials.last_mut().map(|trial| std::mem::take(&mut trial.point.x));
        ledger.spares.extend(earlier.filter(|x| !x.is_empty()));
        let (x, fingerprint) = self.point(ledger, alpha)?;
        if let Some(at) = ledger.trials.iter().position(|trial| trial.fingerprint == fingerprint) {
            ledger.spares.extend([x]);
            return Ok(at);
        }
        let at = ledger.add(alpha, fingerprint, x);
        // A point of an earlier line was no better than this line's origin, so a search treats it as a step that is too
        // long.
        if !alpha.is_finite() || (self.searches && !ledger.visit(fingerprint)) {
            (ledger.trials[at].point.value, ledger.trials[at].has_value) = (f64::INFINITY, true);
        }
        Ok(at)
    }

    /// Gets a trial's value, and its slope if that is wanted and the value is finite.
    fn complete(&self, ledger: &mut Ledger, at: usize, wants_slope: bool) -> Result<()> {
        if ledger.trials[at].lacks(wants_slope) {
            self.restore_x(ledger, at)?;
            ledger.complete(&self.space, at, wants_slope)?;
        }
        if wants_slope && ledger.trials[at].sums.is_none() && ledger.trials[at].point.value.is_finite() {
            if self.projection.is_some() {
                self.restore_x(ledger, at)?;
            }
            ledger.trials[at].sums = Some(self.sums(&ledger.trials[at])?);
        }
        Ok(())
    }

    fn sums(&self, Trial { alpha, point: Point { x, g, .. }, .. }: &Trial) -> Result<[f64; 3]> {
        let (from, p, step) = (&self.origin.x[..], &self.p[..], self.heading.sign * alpha);
        let [slope, gg, stopped] = self.space.sweep([], |rows, []| {
            let [slope, gg] =
                blocks::dots([(&g[rows.clone()], &p[rows.clone()]), (&g[rows.clone()], &g[rows.clone()])]);
            let [slope, stopped] = match (&self.projection, &self.bounds) {
                (Some(_), _) => rows.fold([0.0; 2], |[slope, stopped], i| match x[i] == from[i] + step * p[i] {
                    true => [slope + g[i] * p[i], stopped],
                    false => [slope, stopped + 1.0],
                }),
                (None, Some(bounds)) => bounds.slope(rows, [from, g, p], *alpha),
                (None, None) => [slope, 0.0],
            };
            [slope, gg, stopped]
        })?;
        Ok([if gg.is_finite() { self.heading.sign * slope } else { f64::NAN }, gg, stopped])
    }

    /// `φ` at a trial.
    fn change(&self, ledger: &mut Ledger, at: usize) -> Result<f64> {
        self.complete(ledger, at, false)?;
        let (alpha, change) = (ledger.trials[at].alpha, ledger.trials[at].point.value - self.origin.value);
        if at == 0 || !self.is_hidden(ledger, at) {
            return self.look_for_noise(ledger, at, change).map(|()| if at == 0 { 0.0 } else { change });
        }
        self.complete(ledger, at, true)?;
        let [slope, _, stopped] = ledger.trials[at].sums.unwrap_or([f64::NAN; 3]);
        if stopped == 0.0 || slope.is_nan() {
            return Ok(0.5 * alpha * (self.heading.slope + slope));
        }
        self.restore_x(ledger, at)?;
        let (from, to) = (&self.origin, &ledger.trials[at].point);
        let term = |i: usize| 0.5 * (from.g[i] + to.g[i]) * (to.x[i] - from.x[i]);
        self.space.sum_of(term)
    }

    /// Whether both the change of the value and the decrease that the slope promises are within the noise.
    fn is_hidden(&self, ledger: &Ledger, at: usize) -> bool {
        let (Trial { alpha, point, .. }, start) = (&ledger.trials[at], self.origin.value);
        let has_values = ledger.has_values == Some(true);
        let largest = (point.value - start).abs().max((alpha * self.heading.slope).abs());
        point.value.is_finite() && (!has_values || largest <= ledger.uncertainty([start, point.value]))
    }

    /// Raises the noise if this trial shows more, and then has the search begin again.
    fn look_for_noise(&self, ledger: &mut Ledger, at: usize, change: f64) -> Result<()> {
        let (alpha, size) = (ledger.trials[at].alpha.abs(), change.abs());
        let is_unexplained = |slope: f64| size > UNEXPLAINED * alpha * slope.abs();
        let has_gentler_quotient = |longer: &Trial| {
            let rise = (longer.point.value - self.origin.value).abs();
            longer.alpha.abs() > alpha && size * longer.alpha.abs() > DIVERGING_QUOTIENT * rise * alpha
        };
        if at > 0
            && is_unexplained(self.heading.slope)
            && ledger.trials[1..at].iter().any(has_gentler_quotient)
            && (size <= MOST_NOISE * self.origin.value.abs()
                || (size <= MOST_NOISE * self.heading.decrease && self.relative_change(alpha)? <= SHORT_STEP))
        {
            self.complete(ledger, at, true)?;
            if ledger.trials[at].sums.is_some_and(|[slope, ..]| is_unexplained(slope)) {
                ledger.noise = NOISE_MARGIN * size;
                return ledger.abandon();
            }
        }
        Ok(())
    }

    /// The mean of the variables' relative changes over a step, of which each counts as 1 at most.
    fn relative_change(&self, alpha: f64) -> Result<f64> {
        let (x, p) = (&self.origin.x, &self.p);
        let share = |i: usize| if p[i] == 0.0 { 0.0 } else { (alpha * p[i] / x[i]).abs().min(1.0) };
        Ok(self.space.sum_of(share)? / self.space.global_len as f64)
    }

    /// An unscaled step can leap over a valley on to a plateau, where the gradient vanishes. Then the step that a
    /// parabola would need for the same gain is tried too.
    pub fn short_of_plateau(&self, alpha: f64) -> Result<f64> {
        if self.evaluations.ledger()?.has_values == Some(false) {
            return self.short_of_plateau_by_slopes(alpha);
        }
        let ((value, slope), first_slope) = (self.probe(&alpha)?, self.heading.slope);
        let is_flat = value > PLATEAU * alpha * first_slope && (alpha * slope).abs() < -PLATEAU * value;
        let shorter = 2.0 * value / first_slope;
        Ok(if is_flat && self.value(&shorter)? < value { shorter } else { alpha })
    }

    /// Without values, a plateau shows in a slope that has vanished halfway already.
    fn short_of_plateau_by_slopes(&self, mut alpha: f64) -> Result<f64> {
        let share = |alpha: f64| self.probe(&alpha).map(|(_, slope)| slope / self.heading.slope);
        if alpha == 0.0 || share(alpha)? > PLATEAU || share(alpha / 2.0)? > PLATEAU {
            return Ok(alpha);
        }
        while !(self.is_too_short(&(alpha * RETREAT)) || share(alpha)? > PLATEAU) {
            alpha *= RETREAT;
        }
        Ok(alpha)
    }

    /// The last point that was tried, with its step.
    pub fn last_trial(&self) -> Result<Option<(f64, Point)>> {
        let ledger = &mut *self.evaluations.ledger()?;
        let Some(at) = ledger.trials.iter().rposition(|trial| trial.has_value).filter(|&at| at > 0) else {
            return Ok(None);
        };
        self.complete(ledger, at, true)?;
        let change = self.change(ledger, at)?;
        ledger.fill_missing_gradient(&self.space, at)?;
        self.restore_x(ledger, at)?;
        let Trial { alpha, point, .. } = &ledger.trials[at];
        let value = if ledger.has_values == Some(true) { point.value } else { self.origin.value + change };
        Ok(Some((self.heading.sign * alpha, Point { value, ..point.clone() })))
    }

    /// Closes the line at `alpha`.
    pub fn arrive(&self, alpha: f64) -> Result<Arrival> {
        let ledger = &mut *self.evaluations.ledger()?;
        let at = self.find(ledger, alpha)?;
        if at == 0 {
            let tried = &ledger.trials[1..];
            return Err(match !tried.is_empty() && tried.iter().all(|trial| !trial.point.value.is_finite()) {
                true => Status::NonFinite.because("the objective is NaN or infinite at every step that was tried"),
                false => Status::PrecisionLimit.because(
                    "no step lowers the objective: its rounding errors hide the rest, or jac is not its gradient",
                ),
            });
        }
        self.complete(ledger, at, true)?;
        let Some([slope, gg, stopped]) = ledger.trials[at].sums.filter(|[slope, ..]| slope.is_finite()) else {
            return Err(Status::NonFinite
                .because("the objective or its gradient is NaN or infinite at the step that was chosen"));
        };
        let change = self.change(ledger, at)?;
        self.restore_x(ledger, at)?;
        let mut point = ledger.settle_at(at);
        if ledger.has_values == Some(false) {
            point.value = self.origin.value + change;
        }
        let alpha = alpha.clamp(-self.heading.longest, self.heading.longest);
        Ok(Arrival {
            point,
            alpha,
            sums: [slope, gg],
            change,
            is_projected: self.projection.is_some() && stopped > 0.0,
        })
    }

    fn test(&self, alpha: f64, test: impl FnOnce(&Ledger, usize) -> bool) -> bool {
        let Ok(mut ledger) = self.evaluations.ledger() else { return false };
        self.find(&mut ledger, alpha).is_ok_and(|at| test(&ledger, at))
    }
}

impl Line<f64> for Ray {
    fn iteration(&self) -> usize {
        self.iteration
    }

    fn slope(&self) -> f64 {
        self.heading.slope
    }

    fn curvature(&self) -> Option<f64> {
        None
    }

    fn value(&self, alpha: &f64) -> Result<f64> {
        let ledger = &mut *self.evaluations.ledger()?;
        self.find(ledger, *alpha).and_then(|at| self.change(ledger, at))
    }

    fn probe(&self, alpha: &f64) -> Result<(f64, f64)> {
        let ledger = &mut *self.evaluations.ledger()?;
        let at = self.find(ledger, *alpha)?;
        self.complete(ledger, at, true)?;
        Ok((self.change(ledger, at)?, ledger.trials[at].sums.map_or(f64::NAN, |[slope, ..]| slope)))
    }

    fn first_trial(&self) -> f64 {
        self.heading.first_trial
    }

    fn longest(&self) -> f64 {
        self.heading.longest
    }

    fn is_from_slopes(&self, alpha: &f64) -> bool {
        self.test(*alpha, |ledger, at| self.is_hidden(ledger, at))
    }

    fn is_bent(&self, alpha: &f64) -> bool {
        self.test(*alpha, |ledger, at| ledger.trials[at].sums.is_some_and(|[.., stopped]| stopped > 0.0))
    }

    fn is_too_short(&self, alpha: &f64) -> bool {
        let (x, step) = (&self.origin.x, self.heading.sign * alpha);
        // Only ranks can fail here, and they fail again at their next sum.
        self.space
            .all(|i| x[i] + step * self.p[i] == x[i])
            .unwrap_or_else(|error| self.space.deferred(Err(error)).is_ok())
    }

    fn shared(&self) -> Arc<dyn Line<f64>> {
        Arc::new(self.clone())
    }
}
