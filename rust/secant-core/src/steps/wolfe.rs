//! A step that meets the strong Wolfe conditions, `φ(α) ≤ c₁ α φ'(0)` and `|φ'(α)| ≤ c₂ |φ'(0)|`, by
//! bracketing and safeguarded interpolation (Nocedal and Wright, section 3.5).

use super::{Line, StepPolicy};
use crate::Result;
use crate::scalar::Scalar;

const MOST_TRIALS: usize = 60;
/// After a wild overshoot, the next trial keeps at most this share of the bracket.
const MOST_AFTER_OVERSHOOT: f64 = 0.6;
/// An extrapolation goes at least this many times the last stride.
const LEAST_EXTRAPOLATION: f64 = 1.5;
/// The limit on that factor grows with the step, within this range.
const MOST_EXTRAPOLATION: std::ops::RangeInclusive<f64> = 8.0..=100.0;
/// A bracket that is narrower than this share of its step is given up.
const NARROWEST: f64 = 1e-10;
/// The same where noise hides the values. A slope that jumps within it is noise too, as that of a rounded `x` is.
const NARROWEST_BY_SLOPES: f64 = 1e-2;
/// A first trial at which the function is not defined is cut to this share.
const RETREAT: f64 = 0.1;
/// Each of these many trials raises that share to a higher power, since a step can be too long by any factor.
const RETREATS_AT_ONE_PACE: usize = 8;
/// A bracket that has not shrunk to this share in two trials is bisected, as in Moré and Thuente's search.
const SHRINKAGE: f64 = 0.66;
/// An interpolated trial stays within these shares of the bracket.
const INTERIOR: std::ops::RangeInclusive<f64> = 1e-4..=0.95;

pub struct Wolfe {
    pub c1: f64,
    pub c2: f64,
}

#[derive(Clone, Copy)]
struct Trial {
    alpha: f64,
    value: f64,
    slope: f64,
    /// Noise hides the value.
    is_from_slopes: bool,
}

/// Where the minimum lies, with `from` at 0 and `to` at 1. It may be NaN or out of range.
fn interpolate(from: Trial, to: Trial) -> f64 {
    let width = to.alpha - from.alpha;
    let (start, end, rise) = (from.slope * width, to.slope * width, to.value - from.value);
    if to.is_from_slopes && from.is_from_slopes {
        return start / (start - end);
    }
    // After a wild overshoot `start · t + c tᵖ` fits, where a cubic would creep back a third at a time.
    let power = (end - start) / (rise - start);
    if rise > 0.0 && power > 3.0 {
        return (start / (start - end)).powf((power - 1.0).recip()).min(MOST_AFTER_OVERSHOOT);
    }
    let mixed = start + end - 3.0 * rise;
    let root = (mixed * mixed - start * end).sqrt();
    1.0 - (end + root - mixed) / (end - start + 2.0 * root)
}

impl Wolfe {
    fn search<S: Scalar>(&self, line: &dyn Line<S>) -> Result<f64> {
        let origin = Trial { alpha: 0.0, value: 0.0, slope: line.slope().to_f64(), is_from_slopes: true };
        // `low` is the best step so far, and a minimum lies between it and `high`.
        let (mut low, mut high, mut alpha) = (origin, None::<Trial>, line.first_trial().to_f64());
        let mut widths = [f64::INFINITY; 2];
        for count in 0..MOST_TRIALS {
            let (value, slope) = line.probe(&S::from_f64(alpha))?;
            let is_from_slopes = line.is_from_slopes(&S::from_f64(alpha));
            let (now, before) = (Trial { alpha, value: value.to_f64(), slope: slope.to_f64(), is_from_slopes }, low);
            let is_finite = now.value.is_finite() && now.slope.is_finite();
            let decreases = is_finite && now.value <= self.c1 * alpha * origin.slope;
            // At a bound the slope jumps, and need not be small anywhere.
            if decreases && (now.slope.abs() <= -self.c2 * origin.slope || line.is_bent(&S::from_f64(alpha))) {
                return Ok(alpha);
            }
            if !decreases || (now.value > low.value && !is_from_slopes) {
                high = Some(now);
            } else {
                if now.slope * high.map_or(1.0, |high| high.alpha - low.alpha) >= 0.0 {
                    high = Some(low);
                }
                low = now;
            }
            let Some(high) = high else {
                if alpha >= line.longest() {
                    return Ok(alpha);
                }
                let reach = Some(interpolate(before, now)).filter(|&reach| reach > 1.0).unwrap_or(f64::INFINITY);
                alpha = before.alpha
                    + reach.clamp(
                        LEAST_EXTRAPOLATION,
                        (4.0 * alpha / line.first_trial().to_f64())
                            .clamp(*MOST_EXTRAPOLATION.start(), *MOST_EXTRAPOLATION.end()),
                    ) * (alpha - before.alpha);
                alpha = alpha.min(line.longest());
                continue;
            };
            let width = (high.alpha - low.alpha).abs();
            let narrowest = if low.is_from_slopes && high.is_from_slopes { NARROWEST_BY_SLOPES } else { NARROWEST };
            if width <= narrowest * low.alpha || line.is_too_short(&S::from_f64(high.alpha.max(low.alpha))) {
                break;
            }
            let is_defined = (high.value + high.slope).is_finite();
            let share = match interpolate(low, high) {
                _ if !is_defined && low.alpha == 0.0 => RETREAT.powi((1 + count / RETREATS_AT_ONE_PACE) as i32),
                share if is_defined && share.is_finite() && width <= SHRINKAGE * widths[0] => {
                    share.clamp(*INTERIOR.start(), *INTERIOR.end())
                }
                _ => 0.5,
            };
            (alpha, widths) = (low.alpha + share * (high.alpha - low.alpha), [widths[1], width]);
        }
        // A gain that only the slopes show does not count once a value has contradicted them.
        let is_refuted = low.is_from_slopes && high.is_some_and(|high| !high.is_from_slopes && high.slope < 0.0);
        Ok(if low.value < 0.0 && !is_refuted { low.alpha } else { 0.0 })
    }
}

impl<S: Scalar> StepPolicy<S> for Wolfe {
    fn step_size(&mut self, line: &dyn Line<S>) -> Result<S> {
        let Some(curvature) = line.curvature() else {
            return self.search(line).map(S::from_f64);
        };
        // On a quadratic, one interpolation gives the exact step.
        let (slope, (value, new_slope)) = (line.slope(), line.probe(&S::one())?);
        let is_fine = value <= S::from_f64(self.c1) * &slope && new_slope.abs() <= -S::from_f64(self.c2) * &slope;
        Ok(if is_fine { S::one() } else { -slope / curvature })
    }

    fn searches(&self) -> bool {
        true
    }
}
