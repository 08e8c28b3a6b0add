//! How near the interior points are to a solution, and what that means for the next step.

use super::barrier::Barrier;
use super::problem::{Evaluation, Problem};
use super::sums::{clamp, scaled_length, sums};
use crate::Result;
use crate::kernels::blocks;

/// The value counts as at least this share of the first gap, since it may be 0 at the answer.
const LEAST_VALUE: f64 = 1e-8;
/// A step makes headway if a residual or the mean product falls below this share of its least.
const HEADWAY: f64 = 0.7;
/// The relative primal residual, dual residual and gap below which a fall is no headway.
const SPENT: [f64; 3] = [1e-14, 1e-14, 1e-24];
/// After these many steps without headway, the primal and the dual step get the same length.
const IDLE_BEFORE_CARE: usize = 3;
/// After these many, the run has stalled: far from a solution, and below a merit of `NEAR`.
const MOST_IDLE: [usize; 2] = [25, 6];
/// The merit from which rounding is the likely cause of a stall.
const NEAR: f64 = 1e-6;
/// A step stops at a share of the way to the boundary, which is 1 less the merit, within this range.
const NEARLY: [f64; 2] = [0.995, 0.99999];
/// The residuals fall no further than to this share of what the products have fallen to. Where the constraints leave no
/// interior, the multipliers would grow without end; and likewise `x`, where the answers are unbounded.
const LEAST_LAG: f64 = 1e-3;
/// A start was too small if the steps stay shorter than this while `x` or `y` grows.
const SHORT: f64 = 0.7;
/// That growth of `x` and of `y`.
const GROWTH: [f64; 2] = [3.0, 1.5];
/// The gaps or the forces are then multiplied by this. Steps alone would take dozens to do so.
const ENLARGEMENT: f64 = 100.0;
/// That is done at most these many times.
const MOST_ENLARGEMENTS: usize = 4;
/// It is not done once the relative residual that the growth should remove is below this: the dual one, and the primal.
const FEASIBLE: [f64; 2] = [1e-6, 1e-10];

/// Each pair is primal and then dual. Sizes are those of the scaled problem.
pub struct Progress<'a> {
    problem: &'a Problem<'a>,
    least_extent: f64,
    /// The worst of the relative residuals and the relative `gap`.
    pub merit: f64,
    pub gap: f64,
    residuals: [f64; 2],
    /// The size of the objective's gradient over that of `x`; and the same with `y`, if that is larger.
    pub stiffness: f64,
    pub balance: f64,
    /// The steps since the last that made headway.
    pub idle: usize,
    /// The residuals and the mean product: at the start, and the least that have counted.
    first: [f64; 3],
    lowest: [f64; 3],
    /// The shares of the first residuals that are left, and those of the present ones that the step is to leave.
    left: [f64; 2],
    to_leave: [f64; 2],
    /// Those of `x` and `y`, now and at their least.
    sizes: [f64; 2],
    least_sizes: [f64; 2],
    /// What the dual and the primal residual add to the duality gap, over the products. A start that is large enough keeps
    /// that below 1.
    work: [f64; 2],
    enlargements: usize,
}

impl<'a> Progress<'a> {
    pub fn new(problem: &'a Problem, least_extent: f64, barrier: &mut Barrier, z: &[f64], at: &Evaluation) -> Self {
        let (merit, gap, residuals, stiffness, balance, idle, to_leave, sizes, work, enlargements) = Default::default();
        let (first, lowest, left, least_sizes) =
            ([f64::NAN, f64::NAN, barrier.mean], [f64::INFINITY; 3], [1.0; 2], [f64::INFINITY; 2]);
        let mut progress = Self {
            problem,
            least_extent,
            merit,
            gap,
            residuals,
            stiffness,
            balance,
            idle,
            first,
            lowest,
            left,
            to_leave,
            sizes,
            least_sizes,
            work,
            enlargements,
        };
        progress.first = progress.measure(barrier, z, at);
        progress.left = left;
        progress
    }

    /// Has the `barrier` set up its system at `z`. Returns the residuals and the mean product.
    pub fn measure(&mut self, barrier: &mut Barrier, z: &[f64], at: &Evaluation) -> [f64; 3] {
        let (Problem { n, c, roots, inverse_roots, lower, upper, .. }, of_misses) =
            (self.problem, barrier.linearise(z, &at.values));
        let (residual, [variables, rows], count) = (&barrier.residual[..], [0..*n, *n..z.len()], barrier.len() as f64);
        let [primal, dual] =
            [&rows, &variables].map(|part| scaled_length(&residual[part.clone()], &inverse_roots[part.clone()]));
        self.sizes = [&variables, &rows].map(|part| scaled_length(&z[part.clone()], &roots[part.clone()]));
        self.least_sizes = [0, 1].map(|k| self.least_sizes[k].min(self.sizes[k]));
        let (extent, least_value, gap) =
            (self.sizes[0].max(self.least_extent), LEAST_VALUE * self.first[2] * count, barrier.mean * count);
        let force = scaled_length(c, inverse_roots) + (at.curvature.abs() + least_value) / extent;
        let value = blocks::dot(c, &z[..*n]).abs() + at.curvature.abs();
        let errors = [primal / extent, dual / force, gap / (value + least_value)];
        (self.residuals, self.gap) = ([errors[0], errors[1]], errors[2]);
        (self.merit, self.left[1]) = (errors.into_iter().fold(0.0, f64::max), dual / self.first[1]);
        (self.stiffness, self.balance) = (force / extent, force.max(self.sizes[1]) / extent);

        let [of_equalities] = sums([z, residual, lower, upper].map(|v| &v[*n..]), |[y, miss, l, u]| {
            [if l == u { y * miss } else { 0.0 }]
        });
        self.work = [blocks::dot(&z[..*n], &residual[..*n]).abs() / gap, (of_misses + of_equalities) / gap];
        let measured = [primal, dual, barrier.mean];
        self.idle += 1;
        for k in (0..3).filter(|&k| errors[k] > SPENT[k]) {
            if measured[k] < HEADWAY * self.lowest[k] {
                (self.idle, self.lowest[k]) = (0, measured[k]);
            }
        }
        measured
    }

    pub fn has_stalled(&self) -> bool {
        self.idle > MOST_IDLE[usize::from(self.merit < NEAR)]
    }

    /// The shares of the residuals for a step that aims the products at `centre`.
    pub fn shares_to_leave(&mut self, centre: f64) -> [f64; 2] {
        self.to_leave = self.left.map(|left| (LEAST_LAG * centre / (self.first[2] * left)).min(1.0));
        self.to_leave
    }

    /// Those of a step that would meet the boundary at `reach`.
    pub fn lengths(&mut self, reach: [f64; 2]) -> [f64; 2] {
        let lengths = reach.map(|reach| (clamp(1.0 - self.merit, NEARLY[0], NEARLY[1]) * reach).min(1.0));
        let lengths = if self.idle > IDLE_BEFORE_CARE { [lengths[0].min(lengths[1]); 2] } else { lengths };
        self.left[0] *= 1.0 - lengths[0] * (1.0 - self.to_leave[0]);
        lengths
    }

    /// Starts again from larger gaps or forces, if a step of these `lengths` shows that the answer's are far larger.
    pub fn enlarge_start(&mut self, barrier: &mut Barrier, z: &mut [f64], lengths: [f64; 2]) -> Result<bool> {
        let is_stuck = |k: usize| self.residuals[1 - k] > FEASIBLE[k] && self.work[k] > 1.0 && lengths[1 - k] < SHORT;
        let grows = [0, 1].map(|k| is_stuck(k) && self.sizes[k] > GROWTH[k] * self.least_sizes[k]);
        let is_due = grows.contains(&true) && self.enlargements < MOST_ENLARGEMENTS;
        if is_due {
            let factors = grows.map(|grows| if grows { ENLARGEMENT } else { 1.0 });
            barrier.enlarge(factors);
            blocks::scale(&mut z[self.problem.n..], &factors[1]);
            let fresh = Self::new(self.problem, self.least_extent, barrier, z, &self.problem.evaluate(z)?);
            *self = Self { enlargements: self.enlargements + 1, ..fresh };
        }
        Ok(is_due)
    }
}
