//! Primal-dual active-set steps (Hintermüller, Ito and Kunisch 2002): Newton's method with some variables held on their
//! bounds. One step is exact if that set is right, but a wrong set may take a step for each variable to mend.

use super::run::{Run, at_floor};
use super::stopping::Point;
use crate::Result;

/// The steps go on while each lowers the residual by this factor.
const LEAST_GAIN: f64 = 3.0;
/// From the start, they also go on while each changes at most this share of the variables that the last did.
const FEWER_CHANGES: f64 = 0.7;
/// A system is solved to this share of what would just end the run.
const MARGIN: f64 = 0.1;
/// While the set is still changing, these digits are enough.
const UNSETTLED: f64 = 1e-4;
/// The sets can cycle.
const MOST_STEPS: usize = 20;

impl Run<'_, '_> {
    /// Returns whether they have converged. `is_start` says that the point is the user's, without multipliers.
    pub fn active_set_steps(&mut self, point: Point, is_start: bool) -> Result<bool> {
        let (problem, n) = (self.problem, self.problem.n);
        let Point { mut z, mut residual, mut excess, .. } = point;
        let (mut shift, mut changes, mut gain) = (problem.space.zeros::<f64>()?, usize::MAX, 0.0);
        for step in 0..MOST_STEPS {
            let trusts_signs = step > 0 || (is_start && problem.m == 0);
            let (mut changed, mut is_outside) = (0, false);
            for (i, shift) in shift.iter_mut().enumerate() {
                let (x, g, lower, upper) =
                    (z[i], if trusts_signs { residual[i] } else { 0.0 }, problem.lower[i], problem.upper[i]);
                is_outside |= x < lower || x > upper;
                let is_held = x < lower || x > upper || (x == lower && g >= 0.0) || (x == upper && g <= 0.0);
                changed += usize::from(is_held != shift.is_infinite());
                *shift = if is_held { f64::INFINITY } else { 0.0 };
            }
            let is_settled = step > 0 && changed == 0;
            let is_shrinking = step == 1 || changed as f64 <= FEWER_CHANGES * changes as f64;
            if step > 0 && gain < LEAST_GAIN && (is_settled || !is_start || !is_shrinking) {
                return if is_settled && self.is_near() { Err(at_floor()) } else { Ok(false) };
            }
            changes = if is_settled || step == 0 { changes } else { changed };
            self.begin_step()?;
            if is_outside {
                problem.clip(&mut z);
                residual = problem.residual(&z)?.0;
            }
            if !is_settled {
                self.systems().set(&shift)?;
            }
            let is_rough = is_start && !is_settled && !self.systems().is_direct();
            let tolerance = (MARGIN / excess).clamp(if is_rough { UNSETTLED } else { 1e-14 }, UNSETTLED);
            let step = self.systems().solve(&problem.whole.combination(&[(-1.0, &residual)])?, tolerance)?;

            z = problem.whole.combination(&[(1.0, &z), (1.0, &step)])?;
            if !crate::kernels::blocks::all_finite(&z) {
                break;
            }
            let mut inside = z.clone();
            problem.clip(&mut inside);
            let is_inside = inside[..n] == z[..n];
            let point = self.test.judge(problem, inside)?;
            self.record(&point)?;
            if self.is_done() {
                return Ok(true);
            }
            (gain, excess) = (if point.excess.is_finite() { excess / point.excess } else { 0.0 }, point.excess);
            residual = if is_inside { point.residual } else { problem.residual(&z)?.0 };
        }
        Ok(false)
    }
}
