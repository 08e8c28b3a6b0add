//! The scales of the variables and the rows. The method is the same in any units, but for its start, its proximal terms and
//! its tests, which take their sizes from here.
//!
//! Each scaled row has length 1. The diagonal of `H` gives the other weights, unless an entry is 0 or tiny. Then, with `a` and `b` for the logarithms of their
//! roots and `e` for a common unit, these are fitted by least squares (Curtis and Reid 1972):
//!
//! ```text
//! log |hᵢᵢ| = 2 aᵢ,    log |cᵢ| = aᵢ + e,    log |Aⱼᵢ| = aᵢ + bⱼ
//! ```
//!
//! The ends of the rows take no part, since many are rounding errors such as 1e-17.

use std::iter::zip;

use super::Problem;
use super::sums::larger;
use crate::Result;
use crate::runtime::Vector;
use crate::sparse::CsrView;

/// The first scales spread from `H` and `c` in at most these many sweeps. A part that they do not reach keeps its units.
const SPREADING_SWEEPS: usize = 4;
/// The most sweeps of successive over-relaxation that follow.
const MOST_SWEEPS: usize = 20;
/// Its factor.
const RELAXATION: f64 = 1.6;
/// The sweeps end once the root mean square change of a logarithm is below this.
const SETTLED: f64 = 0.2;
/// The diagonal of `H` is no guide if the square of a scaled row is over this many times one of its terms.
const MOST_UNEVEN: f64 = 1e12;
/// The weights stay far within the range of floats.
const LARGEST_LOGARITHM: f64 = 430.0;

/// `log₂ |value|` to within 0.09, from the bits of the number. It is NaN for 0 and for infinity.
#[inline(always)]
fn logarithm(value: f64) -> f64 {
    let bits = (value.abs().to_bits() >> 32) as i32;
    if value.is_normal() { f64::from(bits) / f64::from(1 << 20) - 1023.0 } else { f64::NAN }
}

/// The inverse of that.
fn power(logarithm: f64) -> f64 {
    f64::from_bits((((logarithm + 1023.0) * f64::from(1 << 20)) as u64) << 32)
}

/// The sum of the terms that are not NaN, and their number.
#[inline(always)]
fn known(terms: impl Iterator<Item = f64>) -> [f64; 2] {
    terms.fold([0.0; 2], |[sum, count], term| if term.is_nan() { [sum, count] } else { [sum + term, count + 1.0] })
}

/// Their mean; NaN if there is none.
#[inline(always)]
fn mean(terms: impl Iterator<Item = f64>) -> f64 {
    let [sum, count] = known(terms);
    sum / count
}

fn or(value: f64, other: f64) -> f64 {
    if value.is_nan() { other } else { value }
}

/// What the entries of a row say of its scale, given the `others`.
#[inline(always)]
fn fits<'a>(matrix: CsrView<'a, f64>, row: usize, others: &'a [f64]) -> impl Iterator<Item = f64> + 'a {
    matrix.pairs(row).map(|(other, &value)| logarithm(value) - others[other])
}

/// A start for the fit that is the same in any units: `a`, `b` and `e`.
fn spread(problem: &Problem, a: &mut [f64], b: &mut [f64]) -> f64 {
    let (&Problem { n, c, .. }, [rows, columns]) = (problem, problem.constraints());
    zip(&mut *a, &problem.diagonal[..]).for_each(|(a, &h)| *a = logarithm(h) / 2.0);
    let unit = or(mean((0..n).map(|i| logarithm(c[i]) - a[i])), 0.0);
    zip(&mut *a, c).for_each(|(a, &c)| *a = or(*a, logarithm(c) - unit));
    b.fill(f64::NAN);
    for _ in 0..SPREADING_SWEEPS {
        b.iter_mut().enumerate().filter(|(_, b)| b.is_nan()).for_each(|(j, b)| *b = mean(fits(rows, j, a)));
        a.iter_mut().enumerate().filter(|(_, a)| a.is_nan()).for_each(|(i, a)| *a = mean(fits(columns, i, b)));
    }
    a.iter_mut().for_each(|a| *a = or(*a, 0.0));
    unit
}

/// Fits `a` and `b`.
fn fit(problem: &Problem, a: &mut [f64], b: &mut [f64]) -> Result<()> {
    let (&Problem { n, m, c, space, .. }, [rows, columns], mut unit) =
        (problem, problem.constraints(), spread(problem, a, b));
    let logarithms = |matrix: CsrView<f64>, row: usize| known(matrix.row(row).1.iter().map(|&value| logarithm(value)));
    let of_rows = space.tabulate(m, |j| logarithms(rows, j))?;
    // The sum of a variable's logarithms, their number, and whether one of them is that of its cost.
    let of_columns = space.tabulate(n, |i| {
        let (cost, [sum, count]) = (logarithm(c[i]), logarithms(columns, i));
        let [more, extra] = known([cost, logarithm(problem.diagonal[i]) / 2.0].into_iter());
        [sum + more, count + extra, if cost.is_nan() { 0.0 } else { 1.0 }]
    })?;
    let total = |matrix: CsrView<f64>, row: usize, others: &[f64]| {
        matrix.row(row).0.iter().map(|&k| others[k as usize]).sum::<f64>()
    };
    for sweep in 0..MOST_SWEEPS {
        for (j, (b, [sum, count])) in zip(&mut *b, &of_rows[..]).enumerate() {
            let fitted = (sum - total(rows, j, a)) / count.max(1.0);
            *b = if sweep == 0 { fitted } else { *b + RELAXATION * (fitted - *b) };
        }
        let mut squares = 0.0;
        for (i, (a, [sum, count, has_cost])) in zip(&mut *a, &of_columns[..]).enumerate() {
            let change = (sum - has_cost * unit - total(columns, i, b)) / count.max(1.0) - *a;
            (*a, squares) = (*a + RELAXATION * change, squares + change * change);
        }
        unit = or(mean((0..n).map(|i| logarithm(c[i]) - a[i])), unit);
        if squares < SETTLED.powi(2) * n as f64 {
            break;
        }
    }
    // Tiny entries pull a mean far off, so in the end each row and column gets a largest entry of 1.
    b.iter_mut().enumerate().for_each(|(j, b)| *b = fits(rows, j, a).fold(f64::NEG_INFINITY, larger));
    for (i, a) in a.iter_mut().enumerate() {
        *a = Some(fits(columns, i, b).fold(f64::NEG_INFINITY, larger)).filter(|fit| fit.is_finite()).unwrap_or(*a);
    }
    Ok(())
}

pub fn weights(problem: &Problem) -> Result<Vector<f64>> {
    let (&Problem { n, m, rows, .. }, h) = (problem, &problem.diagonal[..]);
    if m == 0 && h.iter().all(|&entry| entry > 0.0) {
        return Ok(problem.diagonal.clone());
    }
    let (mut weights, space) = (problem.whole.zeros()?, problem.whole.for_work(rows.entries()));
    let (a, b) = weights.split_at_mut(n);
    // The square of a scaled row's length, and the least of its terms.
    let squares = |a: &[f64], j: usize| {
        let terms = rows.pairs(j).map(|(i, value)| value / a[i] * value);
        terms.fold([0.0, f64::INFINITY], |[sum, least], term| [sum + term, term.min(least)])
    };
    zip(&mut *a, h).for_each(|(weight, h)| *weight = h.abs());
    let mut needs_fit = !h.iter().all(|entry| entry.is_normal());
    if !needs_fit {
        let if_even = |[sum, least]: [f64; 2]| if sum < MOST_UNEVEN * least { sum } else { f64::NAN };
        space.fill(b, |j| if_even(squares(a, j)))?;
        needs_fit = b.iter().any(|weight| weight.is_nan());
    }
    if needs_fit {
        fit(problem, a, b)?;
        zip(&mut *a, h)
            .for_each(|(a, h)| *a = power(2.0 * a.clamp(-LARGEST_LOGARITHM, LARGEST_LOGARITHM)).max(h.abs()));
        space.fill(b, |j| squares(a, j)[0])?;
    }
    b.iter_mut().filter(|weight| !weight.is_normal()).for_each(|weight| *weight = 1.0);
    Ok(weights)
}
