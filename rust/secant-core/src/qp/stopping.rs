//! The stopping tests, on a point that is within the bounds. With `g` for the Lagrangian's gradient without the entries
//! that push against a bound, the first is that of `solve`:
//!
//! ```text
//! ‖g‖ ≤ max(rtol · max(‖c‖, ‖H P(0)‖), atol)          with rows, ‖H x‖ is a third size
//! ```
//!
//! Rows on very different scales let that pass while the small ones are unsolved. So, as in `solve`, each entry is also
//! held to a looser tolerance `t` beside its own terms, and each row of `A` to `rtol`:
//!
//! ```text
//! |gᵢ| ≤ t (|c| + |diag(H) x| + |Aᵀ| |y| + σ)ᵢ,        |A x - d|ⱼ ≤ rtol (|A| |x| + |d| + σ)ⱼ
//! ```
//!
//! `d` is the end that a row's multiplier pushes against, or else the nearest value that the row may have. `σ` is a small
//! share of a typical entry's terms, for those in which all of them vanish.

use super::problem::{Evaluation, Problem};
use super::sums::{clamp, larger, length, scaled_length, sums};
use crate::Result;
use crate::runtime::Vector;

/// `t` is this many times the relative tolerance, or its root if that is less.
const SLACK: f64 = 100.0;
/// `σ` over the typical size, for the gradient.
const TYPICAL_SHARE: f64 = 1e-2;
/// The same for a row: for its rounding floor, and for its test. The scales can be far off for a single row.
const SHARES_FOR_ROWS: [f64; 2] = [0.1, 1e-5];
/// The typical force is at least this share of the typical cost, since bounds may take up all the costs.
const LEAST_FORCE: f64 = 1e-6;
/// The terms of a row count up to this many times the size of the data.
const FAR: f64 = 100.0;
/// They count up to this share of the first gaps in any case. The data may all be zeros with rounding errors in them.
const ALWAYS_TRUSTED: f64 = 1e-5;
/// A relative residual above this is not taken for rounding error. Otherwise an `x` that has run off would pass.
const FAR_FROM_FLOOR: f64 = 1e-3;
/// A row that misses by this share of the data and of the first gaps is not excused by rounding.
const MOST_ROUNDING: f64 = 1e-6;
/// An `x` below this share of the first gaps counts as 0.
const NEGLIGIBLE: f64 = 1e-10;
/// A residual within this share of its terms is rounding error.
const ROUNDING: f64 = 2e-14;

#[derive(Clone)]
pub struct Point {
    pub z: Vector<f64>,
    pub at: Evaluation,
    /// That of `g` and `A x - d` together.
    pub norm: f64,
    /// The factor by which the worst test fails; at most 1 if all hold.
    pub excess: f64,
    /// The factor by which the worst residual is above its rounding error.
    pub above_floor: f64,
    /// The first test holds only since the gradient is at its rounding floor.
    pub is_excused: bool,
    /// The estimate of `‖x - x*‖ / ‖x‖`; infinite where there is none.
    pub error: f64,
    /// No further step can lower that.
    pub is_final: bool,
}

#[derive(Clone, Copy)]
pub struct Test {
    pub rtol: f64,
    pub atol: f64,
    /// `max(‖c‖, ‖H P(0)‖)`
    pub size: f64,
    /// No tolerance is named, so a residual at its rounding floor passes, and the error of `x` counts too.
    pub is_default: bool,
    /// The scaled size of the first interior point's gaps; 0 until there is one.
    pub first_extent: f64,
}

/// `error / allowed`, where no error passes any test.
fn over(error: f64, allowed: f64) -> f64 {
    if error == 0.0 { 0.0 } else { error / allowed }
}

/// The size of the scaled entries that are not 0. It is the square of their mean root, which a few huge ones hardly move.
fn typical(entries: &[f64], scales: &[f64]) -> f64 {
    let [sum, count] =
        sums([entries, scales], |[entry, scale]| [(entry * scale).abs().sqrt(), if entry == 0.0 { 0.0 } else { 1.0 }]);
    (sum / count.max(1.0)).powi(2)
}

impl Problem<'_> {
    /// The `d` of entry `i` of `[x, A x]`, which has this `value`.
    #[inline]
    pub fn target(&self, i: usize, value: f64, multiplier: f64) -> f64 {
        target([value, multiplier, self.lower[i], self.upper[i]])
    }

    /// Whether a bound takes up the entry `g` of the gradient.
    #[inline]
    pub fn is_held(&self, i: usize, x: f64, g: f64) -> bool {
        is_held([x, g, self.lower[i], self.upper[i]])
    }
}

#[inline(always)]
fn is_held([x, g, lower, upper]: [f64; 4]) -> bool {
    (x <= lower) & (g >= 0.0) | (x >= upper) & (g <= 0.0)
}

#[inline(always)]
fn target([value, multiplier, lower, upper]: [f64; 4]) -> f64 {
    if multiplier == 0.0 {
        clamp(value, lower, upper)
    } else if multiplier < 0.0 {
        lower
    } else {
        upper
    }
}

impl Test {
    pub fn goal(&self) -> f64 {
        (self.rtol * self.size).max(self.atol)
    }

    /// A scaled entry of `x` counts as at least this large, since the answer may be 0.
    pub fn least_extent(&self) -> f64 {
        NEGLIGIBLE * self.first_extent
    }

    pub fn judge(&self, problem: &Problem, z: Vector<f64>) -> Result<Point> {
        self.judge_with(problem, z.clone(), problem.evaluate(&z)?, &z)
    }

    /// The variables that are on a bound in `held` count as on it.
    pub fn judge_with(&self, problem: &Problem, z: Vector<f64>, at: Evaluation, held: &[f64]) -> Result<Point> {
        let (&Problem { n, m, c, .. }, [rows, columns]) = (problem, problem.constraints());
        let (w, roots, h, values) = (&problem.weights[..], &problem.roots[..], &problem.diagonal[..], &at.values[..]);
        let ((x, y), lower, upper, scales) =
            (z.split_at(n), &problem.lower[..], &problem.upper[..], &problem.inverse_roots[..]);
        let free = problem.map([&held[..n], values, lower, upper], |entry| if is_held(entry) { 0.0 } else { 1.0 })?;
        let (g, free) = (&problem.map([&free, values], |[free, g]| free * g)?[..], &free[..]);
        let misses = &problem.map([&values[n..], y, &lower[n..], &upper[n..]], |row| row[0] - target(row))?[..];
        let test = Self { size: if m > 0 { self.size.max(at.image) } else { self.size }, ..*self };
        let (gradient, miss) = (length(g), length(misses));
        let (mut plain, has_cost) = (over(gradient, test.goal()), m == 0 || c.iter().any(|&c| c != 0.0));
        let point = |excess: f64, above_floor: f64| {
            let (norm, error) = (gradient.hypot(miss), if gradient + miss == 0.0 { 0.0 } else { f64::INFINITY });
            Point { z: z.clone(), at: at.clone(), norm, excess, above_floor, is_excused: false, error, is_final: false }
        };
        // The other tests take several passes, and matter only near the end.
        if has_cost && plain > FAR && gradient > FAR_FROM_FLOOR * test.size {
            return Ok(point(plain, f64::INFINITY));
        }
        let far_off = scaled_length(misses, &scales[n..])
            / (scaled_length(x, roots) + (problem.size_of_data + self.least_extent()) * (m as f64).sqrt());
        if far_off > FAR_FROM_FLOOR.max(FAR * self.rtol) && miss > self.atol {
            return Ok(point(far_off / self.rtol, f64::INFINITY));
        }
        let mut terms = problem.map([x, c, h, free], |[x, c, h, free]| free * (c.abs() + (h * x).abs()))?;
        for (i, terms) in terms.iter_mut().enumerate().filter(|&(i, _)| m > 0 && free[i] > 0.0) {
            *terms += columns.pairs(i).map(|(j, entry)| (entry * y[j]).abs()).sum::<f64>();
        }
        let (force, value) = (
            typical(&terms, scales).max(LEAST_FORCE * typical(c, scales)),
            scaled_length(x, free) / sums([free], |free| free)[0].max(1.0).sqrt(),
        );
        let extent =
            typical(&problem.map([x, lower, upper], |[x, lower, upper]| if lower < upper { x } else { 0.0 })?, roots)
                .max(self.least_extent());
        // Penalty rows spoil the first of these sizes, and columns in different units the second.
        let shares = problem.map([g, &terms, h, w, roots], |[g, terms, h, w, root]| {
            let usual = if h > 0.0 && value > 0.0 && w * value < force * root { w * value } else { force * root };
            over(g.abs(), terms + TYPICAL_SHARE * usual)
        })?;
        let mut dual = shares.iter().copied().fold(0.0, larger);
        let reach = if self.first_extent > 0.0 { self.first_extent.max(problem.size_of_data) } else { f64::INFINITY };
        let most_rounding = MOST_ROUNDING * reach;
        let most_trusted = (FAR * problem.size_of_data).max(ALWAYS_TRUSTED * self.first_extent);
        let primal = (0..m).filter(|&j| misses[j] != 0.0).map(|j| {
            let (root, d) = (roots[n + j], (values[n + j] - misses[j]).abs());
            let own = rows.pairs(j).map(|(i, entry)| (entry * x[i]).abs()).sum::<f64>() + d;
            let [terms, trusted] = SHARES_FOR_ROWS.map(|share| own + share * extent * root);
            // An `x` that has run far off must not make an infeasible problem pass.
            let trusted = if problem.size_of_data > 0.0 { trusted.min(most_trusted * root) } else { trusted };
            [terms, (self.rtol * trusted).max((ROUNDING * terms).min(most_rounding * root))]
                .map(|allowed| misses[j].abs() / allowed)
        });
        let [primal, by_rows] = primal.fold([0.0; 2], |most, row| [larger(most[0], row[0]), larger(most[1], row[1])]);

        let relative = self.rtol.max(over(self.atol, test.size));
        // Without a linear term, every force may vanish at the answer, and leave nothing to compare with.
        if !has_cost && (0..n).all(|i| g[i].abs() <= ROUNDING * extent * roots[i]) {
            (plain, dual) = (0.0, 0.0);
        }
        let is_excused = self.is_default && plain > 1.0;
        if self.is_default {
            plain = plain.min(dual / ROUNDING);
        }
        let by_entries =
            if relative < 1.0 { over(dual, (SLACK * relative).min(relative.sqrt()).max(ROUNDING)) } else { 0.0 };
        Ok(Point {
            is_excused,
            ..point(plain.max(by_entries).max(by_rows.min(over(miss, self.atol))), dual.max(primal) / ROUNDING)
        })
    }
}
