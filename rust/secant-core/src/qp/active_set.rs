//! Primal-dual active-set steps (Hintermüller, Ito and Kunisch 2002): Newton's method with some variables and rows held
//! on their bounds. One step is exact if that set is right, and the next shows the error that rounding has left. A wrong
//! set may take a step for each of its members to mend.

use super::problem::Problem;
use super::run::{Run, at_floor};
use super::stopping::Point;
use crate::Result;
use crate::kernels::blocks;
use crate::runtime::Vector;

/// The steps go on while each lowers the residual by this factor.
const LEAST_GAIN: f64 = 3.0;
/// They also go on while each changes at most this share of the bounds that the last did. Unless they began at the start,
/// the residual must then fall too.
const FEWER_CHANGES: f64 = 0.7;
/// These many are taken in any case, if only the error of `x` is left to lower.
const STEPS_FOR_THE_ERROR: usize = 4;
/// An iteration solves a system to this share of what would just meet the tests.
const MARGIN: f64 = 0.1;
/// Its tolerance stays within this range. While the set is still changing, the upper end is enough.
const TOLERANCES: [f64; 2] = [1e-14, 1e-4];
/// A factor's answer is refined to this share of the rounding floor, since a soft mode can hide in any more.
const MARGIN_TO_FLOOR: f64 = 0.03;
/// One step refines it no further than to this.
const FINEST: f64 = 1e-6;
/// The sets can cycle.
const MOST_STEPS: usize = 20;

/// Chooses the bound that holds each entry of `[x, A x]`, or NaN for none. Returns how many have changed.
///
/// An entry is held where it is outside, or is held already and pushes outwards. Without `trusts_signs`, the gradient is
/// too rough to free a variable.
fn choose(problem: &Problem, (z, values): (&[f64], &[f64]), ends: &mut [f64], trusts_signs: bool) -> usize {
    let mut changed = 0;
    for (i, end) in ends.iter_mut().enumerate() {
        let held = if problem.is_fixed(i) {
            Some(problem.lower[i])
        } else if i < problem.n {
            let g = if trusts_signs { values[i] } else { 0.0 };
            Some(problem.nearest(i, z[i])).filter(|&nearest| nearest != z[i] || problem.is_held(i, z[i], g))
        } else if z[i] == 0.0 {
            Some(problem.nearest(i, values[i])).filter(|&nearest| nearest != values[i] || nearest == *end)
        } else {
            Some(problem.target(i, values[i], z[i])).filter(|target| end.is_nan() || target == end)
        };
        changed += usize::from(held.is_none() != end.is_nan());
        *end = held.unwrap_or(f64::NAN);
    }
    changed
}

/// `z` within the bounds, and without the multipliers that pull away from the `ends` of their rows. It is the same vector
/// if nothing has to change.
fn feasible_part(problem: &Problem, z: &Vector<f64>, ends: &[f64]) -> Vector<f64> {
    let (mut inside, entries) = (z.clone(), &z[..]);
    for (i, (&entry, &end)) in entries.iter().zip(ends).enumerate() {
        let allowed = if i < problem.n {
            problem.nearest(i, entry)
        } else if problem.target(i, 0.0, entry) == end {
            entry
        } else {
            0.0
        };
        if allowed != entry {
            inside[i] = allowed;
        }
    }
    inside
}

impl Run<'_, '_> {
    /// Returns whether they have converged. `is_start` says that the point is the user's, without multipliers.
    pub fn active_set_steps(&mut self, mut point: Point, is_start: bool) -> Result<bool> {
        let (problem, n, len, is_direct) =
            (self.problem, self.problem.n, self.problem.whole.len(), self.systems().is_direct());
        self.offer(&point);
        // The point before it was taken into the bounds.
        let (mut z, mut at) = (point.z.clone(), point.at.clone());
        let (mut ends, mut changes, mut gain) = (problem.whole.tabulate(len, |_| f64::NAN)?, usize::MAX, f64::INFINITY);
        for step in 0..MOST_STEPS {
            if self.is_done() {
                break;
            }
            // At the rounding floor, signs are noise.
            let is_at_floor = step > 0 && point.above_floor <= 1.0;
            let trusts_signs = step > 0 || (is_start && problem.m == 0);
            let changed = if is_at_floor && point.z.is_same(&z) {
                0
            } else {
                choose(problem, (&z, &at.values), &mut ends, trusts_signs)
            };
            let is_settled = step > 0 && changed == 0;
            let is_promising = match is_settled {
                true => step == 1,
                false => (is_start || gain > 1.0) && changed as f64 <= FEWER_CHANGES * changes as f64,
            };
            if !(gain >= LEAST_GAIN || is_promising || (point.excess <= 1.0 && step < STEPS_FOR_THE_ERROR)) {
                return if is_settled && is_at_floor { Err(at_floor()) } else { Ok(false) };
            }
            changes = if is_settled || step == 0 { changes } else { changed };
            self.begin_step()?;
            let (ends, values) = (&ends[..], &point.at.values[..]);
            let is_left_out = |i: usize| ends[i].is_nan() != (i < n);
            if !is_settled {
                self.systems()
                    .set_active(&problem.whole.tabulate(len, |i| if is_left_out(i) { f64::INFINITY } else { 0.0 })?)?;
            }
            let right = problem.whole.tabulate(len, |i| {
                if is_left_out(i) {
                    0.0
                } else if i < n {
                    -values[i]
                } else {
                    ends[i] - values[i]
                }
            })?;
            let (change, error) = if is_direct {
                (self.systems().solve(&right, (MARGIN_TO_FLOOR / point.above_floor).clamp(FINEST, 1.0))?, None)
            } else if point.excess <= 1.0 && step > 0 {
                self.systems().correction(&right, &point.z)?
            } else {
                let least = TOLERANCES[usize::from(is_start && !is_settled)];
                (self.systems().solve(&right, (MARGIN / point.excess).clamp(least, TOLERANCES[1]))?, None)
            };
            z = problem.map([&point.z, &change], |[z, change]| z + change)?;
            if !blocks::all_finite(&z) {
                break;
            }
            let mut next = self.judge_after(feasible_part(problem, &z, ends), &change)?;
            let error = error.filter(|_| next.z.is_same(&z));
            // A step that an iteration has solved roughly may be short only because it has missed a soft mode.
            if !is_direct && problem.m == 0 && next.error > 0.0 {
                next.error = error.unwrap_or(f64::INFINITY);
            }
            // A second step at the rounding floor leaves nothing that a third could mend.
            next.is_final = error.is_some() || (is_direct && is_at_floor && next.above_floor <= 1.0);
            self.record_point(&next)?;
            gain = if next.excess.is_finite() { point.excess / next.excess } else { 0.0 };
            at = if next.z.is_same(&z) { next.at.clone() } else { problem.evaluate(&z)? };
            point = next;
        }
        Ok(self.is_done())
    }
}
