//! The length of the steps, which surveys fit to the gradient's rounding errors and to its curvature.

use super::steps::Site;
use super::survey::Noise;
use crate::Result;
use crate::kernels::blocks::is_single;
use crate::runtime::{Space, Vector};
use crate::saved::saved_fields;

/// The first steps are this share of `x`.
const FIRST_SHARE: f64 = 1e-8;
/// That share, for a gradient that was computed in float32.
const FIRST_SHARE_IN_SINGLE: f64 = 3e-4;
/// Differences with a smaller relative error serve for substitution.
pub(super) const ACCURATE: f64 = 1e-5;
/// The search for a pattern needs this error, or else it takes more differences.
pub(super) const ACCURATE_FOR_DETECTION: f64 = 5e-7;
/// In float32, no steps do much better than this.
const ACCURATE_IN_SINGLE: f64 = 3e-3;
/// The surveys that look for better steps.
const MOST_SURVEYS: usize = 4;
/// From one survey to the next, the steps change by this many times the factor by which the error is too large.
const OVERSHOOT: f64 = 10.0;
/// They change by no more than this.
const MOST_CHANGE: f64 = 1e3;
/// The variables are in mixed units if the middle four fifths of the Hessian's diagonal span more than this factor.
const MIXED_UNITS: f64 = 1e4;

#[derive(Default)]
pub(super) struct Calibration {
    /// The steps' share of `x`, and their least length. Both are 0 before the first survey.
    lengths: [f64; 2],
    /// Those of the best survey of this series, and what it showed.
    best: [f64; 2],
    pub noise: Noise,
    /// The surveys of this series. A new series is due while it is 0.
    pub surveys: usize,
    /// What each variable's least step is multiplied by; empty if the variables have one unit.
    units: Vector<f64>,
}

saved_fields!(Calibration: lengths, best, noise, surveys, units);

impl Calibration {
    pub fn steps(&mut self, site: Site) -> Result<Vector<f64>> {
        let scaled = site.x.iter().enumerate().map(|(j, x)| x / self.units.get(j).unwrap_or(&1.0));
        let size = (scaled.map(|x| x * x).sum::<f64>() / site.x.len() as f64).sqrt();
        let [share, least] = &mut self.lengths;
        if *share == 0.0 {
            *share = if is_single(site.g) { FIRST_SHARE_IN_SINGLE } else { FIRST_SHARE };
        }
        *least = least.max(*share * size);
        site.steps(*share, if least.is_normal() { *least } else { *share }, &self.units)
    }

    /// Whether a survey with this `noise` is the best of its series.
    pub fn is_best(&self, noise: Noise) -> bool {
        self.surveys == 0 || noise.relative < self.noise.relative
    }

    /// Takes the result of a survey, and returns whether another is due, with other steps.
    pub fn record(&mut self, site: Site, noise: Noise, accurate: f64) -> bool {
        let accurate = if is_single(site.g) { ACCURATE_IN_SINGLE } else { accurate };
        let ([share, least], is_best) = (self.lengths, self.is_best(noise));
        let (least, was_longer) =
            (if least.is_normal() { least } else { share }, self.surveys == 0 || share == self.best[0]);
        if is_best {
            (self.best, self.noise) = ([share, least], noise);
        }
        self.surveys += 1;
        // Longer steps are tried first, since `x` is often still far smaller than the terms of the gradient. They turn
        // back once, if the second survey is no better than the first.
        let factor = (OVERSHOOT * self.noise.relative / accurate).min(MOST_CHANGE);
        let next = match (is_best, was_longer) {
            _ if self.noise.relative <= accurate || self.surveys == MOST_SURVEYS => None,
            (true, true) => Some([share, least * factor]),
            (true, false) => Some([share / factor, least / factor]),
            (false, _) => (self.surveys == 2).then(|| self.best.map(|length| length / factor)),
        };
        self.lengths = next.unwrap_or(self.best);
        next.is_some()
    }

    /// Gives each variable a step of the same energy, if this `diagonal` of the Hessian is the first to show mixed units.
    pub fn learn_units(&mut self, space: &Space, diagonal: &[f64]) -> Result<bool> {
        let mut sizes = Vec::from_iter(diagonal.iter().map(|entry| entry.abs()).filter(|size| size.is_normal()));
        sizes.sort_unstable_by(f64::total_cmp);
        let [Some(low), Some(median), Some(high)] = [1, 5, 9].map(|tenths| sizes.get(sizes.len() * tenths / 10)) else {
            return Ok(false);
        };
        let is_mixed = self.units.is_empty() && *high > MIXED_UNITS * low;
        if is_mixed {
            let unit =
                |j: usize| Some((median / diagonal[j].abs()).sqrt()).filter(|unit| unit.is_normal()).unwrap_or(1.0);
            *self = Self { units: space.tabulate(diagonal.len(), unit)?, ..Self::default() };
        }
        Ok(is_mixed)
    }
}
