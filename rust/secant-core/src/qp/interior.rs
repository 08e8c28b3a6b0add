//! Primal-dual interior-point steps, with the predictor and corrector of Mehrotra (1992) and the further correctors of
//! Gondzio (1996).
//!
//! The constants were chosen on half of Maros and Mészáros's problems, the tests' random ones, and the benchmark's.

use super::barrier::Barrier;
use super::problem::{Evaluation, Problem};
use super::progress::Progress;
use super::run::{MOST_ERROR, Run, at_floor};
use super::sums::{clamp, norm};
use super::systems::ROUGH;
use crate::Result;
use crate::kernels::blocks;
use crate::runtime::Vector;

/// The proximal term of the first step, for a variable or a row with a bound.
const DAMPING: f64 = 0.3;
/// That proximal term for a variable without one.
const FREE_DAMPING: f64 = 1e-6;
/// An equality gives way by this much, so that rows which are nearly dependent start with moderate multipliers.
const SOFTNESS: f64 = 1e-8;
/// An interval that is over this many times the first step is as good as open.
const WIDEST: f64 = 1e8;
/// Where `H` does not stop `x` sooner, the gaps start at this share of the mean interval, or more.
const SHARE_OF_INTERVALS: f64 = 0.3;
/// The mean product is aimed at the cube of the predicted share, which counts as at least this.
const LEAST_SHARE: f64 = 0.01;
/// A prediction that can go less than this far is too wild for its second-order term to be taken whole.
const SHORT: f64 = 0.1;
/// A step has at most these many of Gondzio's correctors.
const MOST_CORRECTORS: usize = 3;
/// A step shorter than this gets correctors even where a solve costs nearly as much as a factor.
const JAMMED: f64 = 0.2;
/// A step longer than this gets none.
const LONG: f64 = 0.9;
/// A corrector aims at this many times the step's length, and this much more.
const AMBITION: [f64; 2] = [1.5, 0.1];
/// No further corrector follows one that has multiplied the product of the two lengths by less than this.
const LEAST_GAIN: f64 = 1.1;
/// A step is solved to this share of the root of the merit, as the products in its right-hand side are of that size.
const ACCURACY: f64 = 1e-3;
/// That tolerance stays within this range.
const TOLERANCES: [f64; 2] = [1e-10, 1e-4];

/// Active-set steps are tried once at most this share of the active bounds has changed, and the merit is below `NEAR`.
const SETTLED: f64 = 0.02;
/// The merit for that: if some bound is active, and if none is.
const NEAR: [f64; 2] = [1e-3, 1e-6];
/// Below this merit they are tried in any case.
const VERY_NEAR: f64 = 1e-10;
/// The merit must fall by this before they are tried again.
const FALL_BETWEEN_TRIES: f64 = 1e-2;
/// From this relative gap on, the interior point itself may be the answer. Costs that nearly tie, or bounds with tiny
/// forces, can leave the active set in doubt to the last digit.
const SMALL_GAP: f64 = 1e-13;
/// The same for data in float32, whose rounding errors would soon lead the steps astray.
const SMALL_GAP_IN_SINGLE: f64 = 1e-4;
/// The same over a tolerance that the user names.
const GAP_OVER_TOLERANCE: f64 = 1e-2;

impl<'p> Run<'_, 'p> {
    /// A damped Newton step from `z`, whose size shows how far inside the bounds to begin.
    fn first_step(&mut self, z: &mut Vector<f64>, at: &Evaluation) -> Result<Barrier<'p>> {
        let (problem, n, w, values) = (self.problem, self.problem.n, &self.problem.weights[..], &at.values[..]);
        let shift = problem.whole.tabulate(w.len(), |i| match (i < n, problem.is_fixed(i), problem.is_bounded(i)) {
            (true, true, _) | (false, _, false) => f64::INFINITY,
            (true, _, true) => w[i] * DAMPING,
            (true, _, false) => w[i] * FREE_DAMPING,
            (false, true, _) => w[i] * SOFTNESS,
            (false, false, true) => w[i] / DAMPING,
        })?;
        let right =
            problem.whole.tabulate(w.len(), |i| if i < n { 0.0 } else { problem.nearest(i, values[i]) } - values[i])?;
        self.begin_step()?;
        self.systems().set(&shift)?;
        let step = self.systems().solve(&right, ROUGH)?;
        blocks::add_scaled(z, &1.0, &step);
        let (after, moves) = (problem.evaluate(z)?, problem.images(&step)?);
        self.record(z, &after)?;

        let bounded = Vec::from_iter((0..w.len()).filter(|&i| problem.is_bounded(i) && !problem.is_fixed(i)));
        let count = bounded.len().max(1) as f64;
        let [size, moved] = [[&z[..], &after.values[..]], [&step[..], &moves[..]]]
            .map(|[x, rows]| norm(bounded.iter().map(|&i| if i < n { x[i] } else { rows[i] } * problem.scale(i))));
        let length = Some(size.max(moved) / count.sqrt()).filter(|length| length.is_normal()).unwrap_or(1.0);
        // Where `H` is flat along the step, only the damping has stopped it, and a far bound may have to.
        let stretch = clamp(DAMPING * moved * moved / blocks::dot(&step[..n], &moves[..n]).max(0.0), 1.0, WIDEST);
        let widths = bounded.iter().map(|&i| (problem.upper[i] - problem.lower[i]) * problem.scale(i));
        let of_intervals = SHARE_OF_INTERVALS * widths.filter(|&width| width < WIDEST * length).sum::<f64>() / count;
        let length =
            length.max(of_intervals.min(length * if problem.diagonal.contains(&0.0) { WIDEST } else { stretch }));
        self.test.first_extent = length;
        Barrier::new(problem, z, &after.values, [length, length * stretch])
    }

    /// Returns the step, and the primal and the dual length at which it meets the boundary.
    fn direction(&mut self, barrier: &mut Barrier, progress: &mut Progress) -> Result<(Vector<f64>, [f64; 2])> {
        let tolerance = clamp(ACCURACY * progress.merit.sqrt(), TOLERANCES[0], TOLERANCES[1]);
        let (tolerance, systems) = (if self.problem.m == 0 { ROUGH } else { tolerance }, self.systems());
        systems.balance(progress.balance);
        systems.set(&barrier.shift)?;
        if barrier.len() == 0 {
            return Ok((systems.solve(&barrier.right, tolerance)?, [f64::INFINITY; 2]));
        }
        let (mut step, capped) =
            (systems.solve(&barrier.right, ROUGH)?, |reach: [f64; 2]| reach.map(|reach| reach.min(1.0)));
        let lengths = capped(barrier.measure(&step));
        let centre = barrier.mean * (barrier.mean_after(lengths) / barrier.mean).clamp(LEAST_SHARE, 1.0).powi(3);
        let weight = Some(lengths[0].min(lengths[1])).filter(|&length| length < SHORT).unwrap_or(1.0);
        let solved = (!systems.is_direct()).then(|| barrier.right.clone());
        barrier.aim(centre, weight, progress.shares_to_leave(centre));
        // A factor solves for the whole step, and refines that. An iteration has less to do for the correction alone.
        if let Some(mut correction) = solved {
            blocks::blend(&mut correction, &-1.0, &1.0, &barrier.right);
            blocks::add_scaled(&mut step, &1.0, &systems.solve(&correction, ROUGH)?);
            return Ok((step.clone(), barrier.measure(&step)));
        }
        step = systems.solve(&barrier.right, tolerance)?;
        let mut reach = barrier.measure(&step);
        for corrector in 0..MOST_CORRECTORS {
            let lengths = capped(reach);
            if lengths[0].min(lengths[1]) > if corrector < systems.correctors() { LONG } else { JAMMED } {
                break;
            }
            let before = barrier.recentre(centre, capped(lengths.map(|length| AMBITION[0] * length + AMBITION[1])));
            let other = systems.solve(&barrier.right, tolerance)?;
            let further = barrier.measure(&other);
            let gain = capped(further).iter().product::<f64>() / (lengths[0] * lengths[1]);
            if gain > 1.0 {
                (step, reach) = (other, further);
            } else {
                barrier.undo(before);
            }
            if gain.is_nan() || gain < LEAST_GAIN {
                break;
            }
        }
        Ok((step, reach))
    }

    pub fn interior_steps(&mut self, mut z: Vector<f64>, at: &Evaluation) -> Result<()> {
        let (problem, &Problem { n, .. }, mut barrier) = (self.problem, self.problem, self.first_step(&mut z, at)?);
        let mut progress = Progress::new(problem, self.test.least_extent(), &mut barrier, &z, &problem.evaluate(&z)?);
        let mut next_try = f64::INFINITY;
        loop {
            self.begin_step()?;
            let (step, reach) = self.direction(&mut barrier, &mut progress)?;
            if !blocks::all_finite(&step) {
                return Err(at_floor());
            }
            let lengths = progress.lengths(reach);
            self.way = Vector::default();
            blocks::add_scaled(&mut z[..n], &lengths[0], &step[..n]);
            blocks::add_scaled(&mut z[n..], &lengths[1], &step[n..]);
            let ([active, changed], at) = (barrier.advance(lengths), problem.evaluate(&z)?);
            self.record(&z, &at)?;
            progress.measure(&mut barrier, &z, &at);
            if progress.idle > 0 || lengths[0].min(lengths[1]) < SHORT {
                self.check_step(&step)?;
            }
            if progress.enlarge_start(&mut barrier, &mut z, lengths)? {
                continue;
            }
            self.way = z.clone();
            let (merit, has_stalled) = (progress.merit, progress.has_stalled());
            let has_settled = changed as f64 <= SETTLED * active as f64 && merit < NEAR[usize::from(active == 0)];
            let is_due = (has_settled || merit < VERY_NEAR.max(self.small_gap())) && merit < next_try;
            if is_due || (has_stalled && merit < NEAR[0]) {
                next_try = merit * FALL_BETWEEN_TRIES;
                let point = self.judge_after(barrier.snapped(&z, None)?, &step)?;
                if self.active_set_steps(point, false)? {
                    return Ok(());
                }
            }
            if progress.gap < self.small_gap() {
                let mut point = self.judge_after(barrier.snapped(&z, Some(progress.stiffness))?, &step)?;
                // Once the gap is rounding error, the steps only wander among the answers.
                if progress.gap < f64::EPSILON && !point.is_excused {
                    (point.error, point.is_final) = (point.error.min(MOST_ERROR), true);
                }
                self.offer(&point);
                if self.is_accurate() {
                    return Ok(());
                }
            }
            if has_stalled {
                return Err(at_floor());
            }
        }
    }

    fn small_gap(&self) -> f64 {
        match self.test.is_default {
            _ if self.problem.single => SMALL_GAP_IN_SINGLE,
            true => SMALL_GAP,
            false => SMALL_GAP.max(GAP_OVER_TOLERANCE * self.test.rtol),
        }
    }
}
