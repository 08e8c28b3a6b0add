//! The finite bounds of `q = [x, A x]` at an interior point. Each has a gap `s > 0` and a force `f > 0`, and a step aims
//! their product at a target `τ`. The gap may miss the distance to the bound by `r`:
//!
//! ```text
//! Δs = ±Δq + r,    Δf = (τ - f Δs)/s - f,    so that    Σ ±(f + Δf) = t - K Δq,    K = Σ f/s,    t = Σ ±(τ - f r)/s
//! ```
//!
//! For a variable, that sum balances the gradient. For a row it is `-y`. So the step solves
//!
//! ```text
//! (H + K) Δx + AᵀΔy = t - (H x + c + Aᵀy),        A Δx - Δy/K = (y + t)/K
//! ```

use std::iter::zip;

use super::problem::Problem;
use super::sums::{clamp, larger, norm, set};
use crate::Result;
use crate::kernels::blocks;
use crate::runtime::{Lease, Vector};

/// A start keeps this share of its interval from either bound, or less.
const MARGIN: f64 = 0.25;
/// Its forces are at least this share of its gaps.
const LEAST_FORCE: f64 = 1e-12;
/// A product within this factor of the target needs no corrector.
const SPREAD: f64 = 10.0;
/// A gap that an active bound has is predicted to fall by all of itself, and a degenerate one by half.
const FALLING: f64 = -0.2;

#[derive(Default)]
struct Side {
    at: u32,
    /// 1 for a lower bound, and -1 for an upper one.
    sign: f64,
    end: f64,
    /// Whether it seems active, by the latest step.
    is_active: bool,
    gap: f64,
    force: f64,
    /// `1/s` and `r`
    inverse: f64,
    miss: f64,
    /// `Δs/s` of the latest direction, and `τ / (s f)`.
    opening: f64,
    target: f64,
}

impl Side {
    /// `Δf/f`
    #[inline(always)]
    fn growth(&self) -> f64 {
        self.target - self.opening - 1.0
    }
}

pub struct Barrier<'a> {
    problem: &'a Problem<'a>,
    sides: Vec<Side>,
    /// The diagonal of the system, `K` for a variable and `1/K` for a row.
    pub shift: Vector<f64>,
    /// The right-hand side, for the present targets.
    pub right: Vector<f64>,
    /// The mean of `s f`; 0 without bounds.
    pub mean: f64,
    /// The gradient less the forces, and how far `A x` is from its interval.
    pub residual: Vector<f64>,
    /// The sides of the rows come last.
    first_row: usize,
    _lease: Lease,
}

impl<'a> Barrier<'a> {
    /// Moves `z`, whose evaluation has these `values`, inside the bounds by `length`, and gives every side the same product.
    /// An entry whose interval is within `reach` goes to its middle part.
    pub fn new(problem: &'a Problem, z: &mut [f64], values: &[f64], [length, reach]: [f64; 2]) -> Result<Self> {
        let (n, lower, upper) = (problem.n, &problem.lower[..], &problem.upper[..]);
        let ends = |i: usize| {
            [(lower[i], 1.0), (upper[i], -1.0)]
                .into_iter()
                .filter(move |(end, _)| end.is_finite() && lower[i] < upper[i])
        };
        let count = (0..z.len()).flat_map(ends).count();
        let (_lease, mut sides) = (problem.space.budget.lease(count * size_of::<Side>())?, Vec::with_capacity(count));
        let margin = |i: usize| {
            let share = MARGIN * upper[i] - MARGIN * lower[i];
            if share * problem.scale(i) <= reach { share } else { length / problem.scale(i) }
        };
        for (i, entry) in z.iter_mut().enumerate() {
            let margin = margin(i);
            let q = clamp(if i < n { *entry } else { values[i] }, lower[i] + margin, upper[i] - margin);
            *entry = if i < n { q } else { *entry };
            ends(i).for_each(|(end, sign)| {
                sides.push(Side { at: i as u32, sign, end, gap: (sign * (q - end)).max(margin), ..Side::default() })
            });
        }
        let (at, places) = (problem.evaluate(z)?, || sides.iter().map(|side| side.at as usize));
        let (g, each) = (|i: usize| if i < n { at.values[i] } else { z[i] }, (count.max(1) as f64).recip());
        let force = (norm(places().map(|i| g(i) / problem.scale(i))) * each.sqrt()).max(LEAST_FORCE * length);
        let mean = places().map(|i| margin(i) * (g(i).abs() + force * problem.scale(i))).sum::<f64>() * each;
        sides.iter_mut().for_each(|side| side.force = mean / side.gap);

        let first_row = sides.partition_point(|side| (side.at as usize) < n);
        (n..z.len()).filter(|&i| !problem.is_fixed(i)).for_each(|i| z[i] = 0.0);
        sides[first_row..].iter().for_each(|side| z[side.at as usize] -= side.sign * side.force);
        let [shift, right, residual] = [problem.whole.zeros()?, problem.whole.zeros()?, problem.whole.zeros()?];
        Ok(Self { problem, sides, first_row, shift, right, residual, mean, _lease })
    }

    pub fn len(&self) -> usize {
        self.sides.len()
    }

    /// Sets up the system for `τ = 0` at `z`, and the `residual`. Returns `-Σ f r`.
    pub fn linearise(&mut self, z: &[f64], values: &[f64]) -> f64 {
        let (n, lower, upper) = (self.problem.n, &self.problem.lower[..], &self.problem.upper[..]);
        let (shift, right, residual) = (&mut self.shift[..], &mut self.right[..], &mut self.residual[..]);
        set(&mut shift[..n], [lower, upper], |[l, u]| if l < u { 0.0 } else { f64::INFINITY });
        set(&mut residual[..n], [lower, upper, values], |[l, u, g]| if l < u { g } else { 0.0 });
        set(&mut right[..n], [residual], |[g]| -g);
        shift[n..].fill(0.0);
        right[n..].copy_from_slice(&z[n..]);
        let ((of_variables, of_rows), mut work) = (self.sides.split_at_mut(self.first_row), 0.0);
        for (sides, q) in [(of_variables, z), (of_rows, values)] {
            for side in sides {
                let i = side.at as usize;
                (side.inverse, side.miss, side.target) =
                    (side.gap.recip(), side.sign * (q[i] - side.end) - side.gap, 0.0);
                let stiffness = side.force * side.inverse;
                shift[i] += stiffness;
                right[i] -= side.sign * stiffness * side.miss;
                residual[i] -= side.sign * side.force;
                work -= side.force * side.miss;
            }
        }
        set(&mut residual[n..], [&values[n..], &lower[n..], &upper[n..]], |[q, l, u]| q - clamp(q, l, u));
        for (((shift, right), residual), (l, u)) in
            zip(zip(zip(&mut shift[n..], &mut right[n..]), &residual[n..]), zip(&lower[n..], &upper[n..]))
        {
            let (is_equality, inverse) = (l == u, shift.recip());
            (*shift, *right) = if is_equality {
                (0.0, -residual)
            } else {
                (inverse, if inverse < f64::INFINITY { *right * inverse } else { 0.0 })
            };
        }
        work
    }

    /// Multiplies the gaps and the forces.
    pub fn enlarge(&mut self, [primal, dual]: [f64; 2]) {
        self.sides.iter_mut().for_each(|side| (side.gap, side.force) = (primal * side.gap, dual * side.force));
        self.mean *= primal * dual;
    }

    /// Takes in a solution of the system. Returns the primal and the dual length at which a gap or a force would be 0.
    pub fn measure(&mut self, step: &[f64]) -> [f64; 2] {
        let (n, shift, right, mut falls) = (self.problem.n, &self.shift[..], &self.right[..], [0.0; 2]);
        for side in &mut self.sides {
            let i = side.at as usize;
            let change = if i < n { step[i] } else { right[i] + shift[i] * step[i] };
            side.opening = (side.sign * change + side.miss) * side.inverse;
            falls = [larger(falls[0], -side.opening), larger(falls[1], -side.growth())];
        }
        falls.map(f64::recip)
    }

    /// The mean product after a step with these lengths.
    pub fn mean_after(&self, [primal, dual]: [f64; 2]) -> f64 {
        let product =
            |side: &Side| side.gap * side.force * (1.0 + primal * side.opening) * (1.0 + dual * side.growth());
        self.sides.iter().map(product).sum::<f64>() / self.sides.len() as f64
    }

    /// Raises each `τ` by what `change` gives for the side and its product, and has the step leave this share of `r`.
    #[inline(always)]
    fn raise_targets(&mut self, change: impl Fn(&Side, f64) -> f64, left: f64) {
        let (n, shift, right) = (self.problem.n, &self.shift[..], &mut self.right[..]);
        for side in &mut self.sides {
            let (i, product) = (side.at as usize, side.gap * side.force);
            let (change, left) = (change(side, product), left * side.miss);
            (side.target, side.miss) = (side.target + change / product, side.miss - left);
            right[i] += side.sign * (change + side.force * left) * side.inverse * if i < n { 1.0 } else { shift[i] };
        }
    }

    /// Aims each product at `centre`, less `weight` times the prediction's `Δs Δf`.
    /// The step is to leave these shares of the primal and the dual residual.
    pub fn aim(&mut self, centre: f64, weight: f64, [primal, dual]: [f64; 2]) {
        let (Problem { n, lower, upper, .. }, right, residual) =
            (self.problem, &mut self.right[..], &self.residual[..]);
        blocks::add_scaled(&mut right[..*n], &dual, &residual[..*n]);
        (*n..right.len()).for_each(|i| right[i] += if lower[i] == upper[i] { primal * residual[i] } else { 0.0 });
        self.raise_targets(|side, product| centre + weight * product * side.opening * (1.0 + side.opening), primal);
    }

    /// Aims the products that a step of these lengths would leave far from `centre` back towards it (Gondzio 1996).
    /// Returns what is needed to undo that.
    pub fn recentre(&mut self, centre: f64, [primal, dual]: [f64; 2]) -> Vec<[f64; 2]> {
        let before = self.sides.iter().map(|side| [side.opening, side.target]).collect();
        self.raise_targets(
            |side, product| {
                let reached = product * (1.0 + primal * side.opening) * (1.0 + dual * side.growth());
                larger(clamp(reached, centre / SPREAD, centre * SPREAD) - reached, -centre * SPREAD)
            },
            0.0,
        );
        before
    }

    pub fn undo(&mut self, before: Vec<[f64; 2]>) {
        self.sides.iter_mut().zip(before).for_each(|(side, before)| [side.opening, side.target] = before);
    }

    /// Takes the step that was last measured. Returns how many sides are active, and how many have changed.
    pub fn advance(&mut self, [primal, dual]: [f64; 2]) -> [usize; 2] {
        let (mut counts, mut sum) = ([0; 2], 0.0);
        for side in &mut self.sides {
            let growth = side.growth();
            (side.gap, side.force) = (side.gap * (1.0 + primal * side.opening), side.force * (1.0 + dual * growth));
            sum += side.gap * side.force;
            // Of a gap and its force, the one that falls faster is on its way to 0 (Tapia 1980).
            let is_active = side.opening < growth && side.opening < FALLING;
            counts = [counts[0] + usize::from(is_active), counts[1] + usize::from(is_active != side.is_active)];
            side.is_active = is_active;
        }
        self.mean = sum / self.sides.len().max(1) as f64;
        counts
    }

    /// `z` with the variables that seem active on their bounds, and with multipliers only for the rows that do. With
    /// a `stiffness`, a bound counts as active if closing its gap would leave a smaller residual than its force does.
    pub fn snapped(&self, z: &[f64], stiffness: Option<f64>) -> Result<Vector<f64>> {
        let (Problem { n, lower, upper, whole, .. }, is_inequality) =
            (self.problem, |i: usize| !self.problem.is_fixed(i));
        let mut snapped = whole.tabulate(z.len(), |i| if i >= *n && is_inequality(i) { 0.0 } else { z[i] })?;
        let entries = &mut snapped[..];
        let by_size = |side: &Side, stiffness: f64| {
            stiffness * side.gap * self.problem.scale(side.at as usize).powi(2) < side.force
        };
        for side in
            self.sides.iter().filter(|side| stiffness.map_or(side.is_active, |stiffness| by_size(side, stiffness)))
        {
            let i = side.at as usize;
            if side.gap <= 0.5 * upper[i] - 0.5 * lower[i] {
                entries[i] = if i >= *n { -side.sign * side.force } else { side.end };
            }
        }
        self.problem.clip(entries);
        Ok(snapped)
    }
}
