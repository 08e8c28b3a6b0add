//! The finite bounds of an interior point. Each has a gap `s > 0` and a force `f > 0`, and a step aims their product at
//! a target `τ`:
//!
//! ```text
//! (H + Σ f/s) Δx + CᵀΔλ = -(H x + c + Cᵀλ) ± τ/s,    C Δx = d - C x,    Δs = ±Δx,    Δf = (τ - f Δs)/s - f
//! ```

use super::problem::{Problem, norm};
use crate::Result;
use crate::runtime::Lease;

/// A start keeps this share of its interval from either bound, or less.
const MARGIN: f64 = 0.25;
/// A gap that an active bound has is predicted to fall by all of itself, and a degenerate one by half.
const FALLING: f64 = -0.2;
/// A variable with one bound is pulled towards it by this share of `τ` over the size of a likely move. Otherwise it
/// could run off where the objective is level (Wächter and Biegler 2006).
const PULL: f64 = 1e-2;

struct Side {
    at: u32,
    /// 1 for a lower bound.
    sign: i8,
    /// The variable has no other bound.
    is_alone: bool,
    /// Whether it seems active, by the latest step.
    is_active: bool,
    gap: f64,
    force: f64,
    /// `Δs/s` of the latest direction, and `τ / (s f)`.
    opening: f64,
    target: f64,
}

impl Side {
    #[inline]
    fn measure(&mut self, step: &[f64]) {
        self.opening = f64::from(self.sign) * step[self.at as usize] / self.gap;
    }

    /// `Δf/f`
    #[inline]
    fn growth(&self) -> f64 {
        self.target - self.opening - 1.0
    }
}

pub struct Barrier<'a> {
    problem: &'a Problem<'a>,
    sides: Vec<Side>,
    /// The scaled size of a likely move.
    length: f64,
    /// The mean of `s f`; 0 without bounds.
    pub mean: f64,
    _lease: Lease,
}

impl<'a> Barrier<'a> {
    /// Moves `z` inside the bounds by `length`, and gives every side the same product. A variable whose interval is
    /// within `reach` goes to its middle part.
    pub fn new(problem: &'a Problem, z: &mut [f64], [length, reach]: [f64; 2]) -> Result<Self> {
        let (lower, upper, roots) = (&problem.lower[..], &problem.upper[..], &problem.roots[..]);
        let ends = |i: usize| {
            [(lower[i], 1), (upper[i], -1)].into_iter().filter(move |(end, _)| end.is_finite() && lower[i] < upper[i])
        };
        let margin = |i: usize| {
            let share = MARGIN * upper[i] - MARGIN * lower[i];
            if share * roots[i] <= reach { share } else { length / roots[i] }
        };
        let count = (0..problem.n).flat_map(ends).count();
        let (_lease, mut sides) = (problem.space.budget.lease(count * size_of::<Side>())?, Vec::with_capacity(count));
        for (i, x) in z[..problem.n].iter_mut().enumerate() {
            let (margin, is_alone) = (margin(i), lower[i].is_infinite() || upper[i].is_infinite());
            *x = x.max(lower[i] + margin).min(upper[i] - margin);
            for (end, sign) in ends(i) {
                let gap = (f64::from(sign) * (*x - end)).max(margin);
                sides.push(Side {
                    at: i as u32,
                    sign,
                    is_alone,
                    is_active: false,
                    gap,
                    force: 0.0,
                    opening: 0.0,
                    target: 0.0,
                });
            }
        }
        let (residual, root) = (problem.residual(z)?.0, (count.max(1) as f64).sqrt());
        let (g, places) = (&residual[..], || sides.iter().map(|side| side.at as usize));
        let force = (norm(places().map(|i| g[i] / roots[i])) / root).max(1e-12 * length);
        let mean = places().map(|i| margin(i) * (g[i].abs() + force * roots[i])).sum::<f64>() / count.max(1) as f64;

        sides.iter_mut().for_each(|side| side.force = mean / side.gap);
        Ok(Self { problem, sides, length, mean, _lease })
    }

    pub fn is_empty(&self) -> bool {
        self.sides.is_empty()
    }

    pub fn add_stiffness(&self, shift: &mut [f64]) {
        self.sides.iter().for_each(|side| shift[side.at as usize] += side.force / side.gap);
    }

    /// For the step that aims at `τ = 0`: the primal and the dual length that it can go, and the mean product there.
    pub fn predict(&mut self, step: &[f64]) -> ([f64; 2], f64) {
        let (mut least, mut most, mut moments) = (-1.0, 0.0, [0.0; 2]);
        for side in &mut self.sides {
            side.measure(step);
            let weighted = side.gap * side.force * side.opening;
            (least, most) = (side.opening.min(least), side.opening.max(most));
            moments = [moments[0] + weighted, moments[1] + weighted * side.opening];
        }
        let ([primal, dual], count) = ([-least.recip(), (1.0 + most).recip()], self.sides.len() as f64);
        // The mean of `s f (1 + primal · o) (1 - dual · (1 + o))`, where `o = Δs/s`.
        let change = (primal * (1.0 - dual) - dual) * moments[0] - primal * dual * moments[1];
        ([primal, dual], self.mean * (1.0 - dual) + change / count)
    }

    /// Sets each `τ` to `share` of the mean, less `weight` times the prediction's `Δs Δf`, and adds its term to
    /// `right`. The step is to leave `left` of the residual.
    pub fn aim(&mut self, [share, left]: [f64; 2], weight: f64, right: &mut [f64]) {
        let centre = share * self.mean;
        let (roots, pull) = (&self.problem.roots[..], PULL * centre / self.length);
        for side in &mut self.sides {
            let i = side.at as usize;
            side.target = centre / (side.gap * side.force) + weight * side.opening * (1.0 + side.opening);
            right[i] += f64::from(side.sign)
                * ((side.target - left) * side.force - if side.is_alone { pull * roots[i] } else { 0.0 });
        }
    }

    /// The primal and the dual length at which a gap or a force would be 0.
    pub fn reach(&mut self, step: &[f64]) -> [f64; 2] {
        let falls = self.sides.iter_mut().fold([0.0f64; 2], |falls, side| {
            side.measure(step);
            [falls[0].max(-side.opening), falls[1].max(-side.growth())]
        });
        falls.map(|fall| fall.abs().recip())
    }

    /// Takes the step that `reach` was given, and puts the variables of `x` that seem active on their bounds. Returns
    /// how many sides are active, and how many have changed.
    ///
    /// With `by_size`, a bound counts as active if closing its gap would leave a smaller residual than its force does.
    pub fn advance(&mut self, [primal, dual]: [f64; 2], x: &mut [f64], by_size: bool) -> [usize; 2] {
        let (lower, upper, mut counts, mut sum) = (&self.problem.lower[..], &self.problem.upper[..], [0; 2], 0.0);
        let weights = &self.problem.weights[..];
        for side in &mut self.sides {
            let (i, growth) = (side.at as usize, side.growth());
            (side.gap, side.force) = (side.gap * (1.0 + primal * side.opening), side.force * (1.0 + dual * growth));
            sum += side.gap * side.force;
            // Of a gap and its force, the one that falls faster is on its way to 0 (Tapia 1980).
            let is_closing =
                if by_size { side.gap * weights[i] < side.force } else { side.opening < growth.min(FALLING) };
            let is_active = is_closing && side.gap <= 0.5 * upper[i] - 0.5 * lower[i];
            counts = [counts[0] + usize::from(is_active), counts[1] + usize::from(is_active != side.is_active)];
            side.is_active = is_active;
            x[i] = if !is_active {
                x[i]
            } else if side.sign > 0 {
                lower[i]
            } else {
                upper[i]
            };
        }
        self.mean = sum / self.sides.len().max(1) as f64;
        counts
    }
}
