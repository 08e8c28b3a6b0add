//! The systems by a factor, which has larger proximal terms than they have, and so needs no pivoting.
//!
//! Where `H` is an operator, or too large to factor, its diagonal stands in for it, and CG does the rest.

use std::ops::RangeInclusive;

use super::factors::Factors;
use super::krylov::{Shifted, random};
use super::reduced::{self, Reduced};
use super::{Account, ROUGH, Systems};
use crate::engine::Chosen;
use crate::factor::attempts::{self, Attempt, Precision};
use crate::kernels::blocks;
use crate::operator::Stored;
use crate::qp::Problem;
use crate::qp::sums::{clamp, larger, norm, scaled_length, set};
use crate::runtime::Vector;
use crate::{Error, Result, Status};

/// The system's proximal terms are this share of the factor's, and refinement makes up the difference.
const SHARE: f64 = 1e-4;
/// That share for an active-set step, which must reach the softest modes.
const SHARE_WHEN_ACTIVE: f64 = 1e-7;
/// A pivot that cannot vanish gets this share of the proximal term. It belongs to a variable that is eliminated first and
/// has curvature, to a linear one with a bound, or to a row after all of its variables.
const SAFE_SHARE: f64 = 1e-5;
/// In an active-set step `ρ` is at least this, or else rounding errors would move `x` far along a null space.
const LEAST_RHO_WHEN_ACTIVE: f64 = 1e-9;
/// There a linear variable has lost the barrier's stiffness, and gets this many times `ρ`.
const LINEAR_WHEN_ACTIVE: f64 = 100.0;
/// A proximal term is trimmed until it causes no more than this share of the error that a step may have.
const ALLOWED: f64 = 0.3;
/// It is multiplied by no less than the first of these at once, and the second in all.
const TRIMS: [f64; 2] = [0.03, 1e-6];
/// A factor that has digits to spare excuses the next from their check, one for each digit and at most these many.
const MOST_TRUSTED: f64 = 4.0;
/// The forces count as at most this many times the variables.
const MOST_BALANCE: f64 = 1e10;
/// A solve with its products takes about as long as these many multiplications of a factorisation, for each entry that it
/// reads.
const SOLVE_COST: f64 = 16.0;
/// The passes over its vectors count as these many entries for each variable and row.
const PASSES: usize = 8;
/// A dense matrix with at least these many rows is first factored in float32.
const LEAST_ROWS_IN_SINGLE: usize = 400;
/// CG's tolerance stays within this range.
const CG_TOLERANCES: RangeInclusive<f64> = 1e-10..=1e-6;

pub struct Direct<'a> {
    problem: &'a Problem<'a>,
    reduced: Reduced,
    factors: Factors,
    /// The matrix holds `H`, and not only its diagonal.
    is_whole: bool,
    /// The one that gave the latest factor, and with which the next begins.
    attempt: Attempt,
    /// What `ρ` or `δ` is multiplied by for each variable or row.
    shares: Vector<f64>,
    /// What `ρ` and `δ` are multiplied by, since they proved too large.
    trims: [f64; 2],
    /// See [`Systems::balance`]. It moves weight from the rows to the variables.
    balance: f64,
    /// The latest factor needs no check of its accuracy if this is not negative, and nor do these many more.
    trusted: i32,
    shift: Vector<f64>,
    /// The proximal terms of the factor.
    proximal: Vector<f64>,
    /// Once they are needed: all that the system adds to the diagonal, and one over the root of each row's size.
    system: Option<[Vector<f64>; 2]>,
    is_active_set: bool,
    notes: Vec<String>,
}

impl<'a> Direct<'a> {
    pub fn new(problem: &'a Problem<'a>, ignores_options: bool) -> Result<Self> {
        let mut direct = match Self::of(problem, problem.h.stored()) {
            Err(Error::Memory { .. }) if problem.m > 0 => Self::of(problem, None)?,
            other => other?,
        };
        direct.notes.extend(
            ignores_options
                .then(|| "with bounds and equalities, or inequalities, rule, step and M are not used".into()),
        );
        Ok(direct)
    }

    fn of(problem: &'a Problem<'a>, h: Option<Stored<f64>>) -> Result<Self> {
        let (Problem { n, m, whole, .. }, constraints, w) = (problem, problem.constraints(), &problem.weights[..]);
        let mut reduced =
            Reduced::new(whole, h.as_ref(), constraints, |i| reduced::is_eliminated(h.as_ref(), constraints, i))?;
        let factors = Factors::new(whole.with_len(reduced.kept.len() + m), &mut reduced)?;
        drop(whole.budget.lease(factors.bytes_ahead() + 8 * super::WORKING_VECTORS * whole.len())?);
        let mut attempt = if *m > 0 { attempts::NEWTON_WITH_ROWS } else { attempts::NEWTON_WITH_BOUNDS };
        if reduced.sparse().is_none() && *n >= LEAST_ROWS_IN_SINGLE {
            attempt.precision = attempts::NEWTON_IN_SINGLE;
        }
        let kept = |j: usize| problem.rows.pairs(j).filter(|&(i, _)| reduced.is_kept(i));
        let shares = whole.tabulate(n + m, |i| {
            match (i.checked_sub(*n), problem.diagonal.get(i).is_some_and(|&h| h > 0.0)) {
                (Some(j), _) => kept(j).map(|(i, entry)| entry / w[i] * entry).sum::<f64>() + SAFE_SHARE * w[i],
                (None, is_curved) => {
                    let is_safe = if is_curved { !reduced.is_kept(i) } else { problem.is_bounded(i) };
                    w[i] * if is_safe && *m > 0 { SAFE_SHARE } else { 1.0 }
                }
            }
        })?;
        let (shift, proximal, system, is_active_set, notes) = Default::default();
        Ok(Self {
            problem,
            reduced,
            factors,
            is_whole: h.is_some(),
            attempt,
            shares,
            trusted: 0,
            shift,
            proximal,
            system,
            is_active_set,
            trims: [1.0; 2],
            balance: 1.0,
            notes,
        })
    }

    /// Returns whether the factor with these `proximal` terms has a positive pivot for each variable, and a negative one
    /// for each row.
    fn factor(&mut self, attempt: Attempt, proximal: Vector<f64>) -> Result<bool> {
        let (Problem { n, m, whole, .. }, shift, terms) = (self.problem, &self.shift[..], &proximal[..]);
        let own = if self.is_whole { &self.problem.diagonal[..] } else { &self.problem.weights[..] };
        let mut diagonal = Vector::new_or_used(&whole.budget, n + m, 0.0)?.0;
        set(&mut diagonal[..*n], [own, shift, terms], |[own, shift, term]| own + shift + term);
        set(&mut diagonal[*n..], [&shift[*n..], &terms[*n..]], |[shift, term]| -shift - term);
        let diagonal = self.reduced.set(self.problem, diagonal)?;
        (self.system, self.proximal) = (None, proximal);
        self.factors.factor(&self.reduced, diagonal, if self.reduced.kept.is_empty() { 0 } else { *m }, attempt)
    }

    /// Tries ever larger proximal terms.
    fn factor_for_newton(&mut self) -> Result<()> {
        let (Problem { n, m, whole, .. }, w, h) = (self.problem, &self.problem.weights[..], &self.problem.diagonal[..]);
        for attempt in attempts::newton_from(self.attempt) {
            let least = if self.is_active_set && *m == 0 { LEAST_RHO_WHEN_ACTIVE } else { 0.0 };
            let [rho, delta] =
                [(attempt.rho * self.trims[0] * self.balance).max(least), attempt.delta * self.trims[1] / self.balance];
            let (mut proximal, shares) = (Vector::new_or_used(&whole.budget, n + m, 0.0)?.0, &self.shares[..]);
            let linear = if self.is_active_set && *m > 0 { LINEAR_WHEN_ACTIVE * rho } else { 0.0 };
            set(&mut proximal[..*n], [shares, h, w], |[share, h, w]| {
                larger(rho * share, if h > 0.0 { 0.0 } else { linear * w })
            });
            set(&mut proximal[*n..], [&shares[*n..]], |[share]| delta * share);
            if self.factor(attempt, proximal)? {
                (self.attempt, self.trusted) =
                    (attempt, if attempt.rho == self.attempt.rho { self.trusted - 1 } else { -1 });
                return Ok(());
            }
        }
        Err(Status::Breakdown.because("a Newton system has no factor. Scale the problem, or tighten its bounds"))
    }

    fn substitute(&self, right: &[f64]) -> Result<Vector<f64>> {
        self.reduced.solve(self.problem, right, |x| self.factors.solve(x))
    }

    fn system(&mut self) -> Result<[Vector<f64>; 2]> {
        if let Some(system) = &self.system {
            return Ok(system.clone());
        }
        let (Problem { n, single, .. }, shift, w) = (self.problem, &self.shift[..], &self.problem.weights[..]);
        let (share, proximal) = (
            if *single || !self.is_whole {
                1.0
            } else if self.is_active_set {
                SHARE_WHEN_ACTIVE
            } else {
                SHARE
            },
            &self.proximal[..],
        );
        let mut added = self.problem.map([shift, proximal], |[shift, proximal]| shift + share * proximal)?;
        blocks::scale(&mut added[*n..], &-1.0);
        let mut scales = self.problem.whole.zeros()?;
        for (rows, factor) in [(0..*n, self.balance), (*n..w.len(), self.balance.recip())] {
            set(&mut scales[rows.clone()], [&w[rows.clone()], &shift[rows]], |[w, shift]| {
                (factor * w + shift).sqrt().recip()
            });
        }
        Ok(self.system.insert([added, scales]).clone())
    }

    /// Lowers `ρ` and `δ` for the next factor, if their part of the scaled residual of this `step` is above the `goal`.
    fn trim(&mut self, step: &[f64], scales: &[f64], goal: f64) -> Result<()> {
        let (n, errors) = (self.problem.n, self.problem.map([&self.proximal, step], |[term, entry]| term * entry)?);
        for (trim, rows) in self.trims.iter_mut().zip([0..n, n..step.len()]) {
            let error = scaled_length(&errors[rows.clone()], &scales[rows]);
            *trim = (*trim * clamp(goal / error, TRIMS[0], 1.0)).max(TRIMS[1]);
        }
        Ok(())
    }
}

impl Systems for Direct<'_> {
    fn least_eigenvalue(&mut self, level: f64) -> Result<Option<f64>> {
        let (problem, n, w) = (self.problem, self.problem.n, &self.problem.weights[..]);
        self.shift = problem.loose_shift()?;
        if !self.is_whole {
            self.factor_for_newton()?;
            let added = self.system()?[0].clone();
            return Shifted { problem, added: &added }.probe(&|v| self.substitute(v), level);
        }
        for test in attempts::CONVEXITY.into_iter().take(if problem.m > 0 { usize::MAX } else { 1 }) {
            let proximal =
                problem.whole.tabulate(w.len(), |i| w[i] * if i < n { test.rho.max(level) } else { test.delta })?;
            if !self.factor(test, proximal)? {
                continue;
            } else if problem.m > 0 {
                return Ok(Some(0.0));
            }
            let (right, roots) = (random(problem)?, &problem.roots[..]);
            let x = self.substitute(&right)?;
            return Ok(Some(problem.whole.dot(&x, &right)? / norm((0..n).map(|i| x[i] * roots[i])).powi(2)));
        }
        Ok(None)
    }

    fn set(&mut self, shift: &Vector<f64>) -> Result<()> {
        (self.shift, self.is_active_set) = (shift.clone(), false);
        self.factor_for_newton()
    }

    fn set_active(&mut self, shift: &Vector<f64>) -> Result<()> {
        (self.shift, self.is_active_set) = (shift.clone(), true);
        let before = self.attempt;
        self.factor_for_newton().map(|()| self.attempt = Attempt { precision: self.attempt.precision, ..before })
    }

    fn solve(&mut self, right: &[f64], tolerance: f64) -> Result<Vector<f64>> {
        let is_unchecked = if self.is_active_set { tolerance >= 1.0 } else { tolerance >= ROUGH || self.trusted >= 0 };
        if self.is_whole && !self.attempt.is_single() && is_unchecked {
            return self.substitute(right);
        }
        let [added, scales] = self.system()?;
        let (system, factor) = (Shifted { problem: self.problem, added: &added }, |v: &[f64]| self.substitute(v));
        if !self.is_whole {
            let (tolerance, most) =
                (tolerance.clamp(*CG_TOLERANCES.start(), *CG_TOLERANCES.end()), 10 * self.problem.n + 100);
            return Ok(system.conjugate(&factor, right, [tolerance, self.problem.negative_level()], most)?.0);
        }
        let (x, [first, last]) = system.refine(&factor, &scales, right, tolerance)?;
        if !self.is_active_set && self.problem.m > 0 {
            self.trusted = (-(first / ALLOWED).log10()).clamp(-1.0, MOST_TRUSTED).floor() as i32;
            (first > ALLOWED)
                .then(|| self.trim(&x, &scales, ALLOWED * tolerance * scaled_length(right, &scales)))
                .transpose()?;
        }
        if self.attempt.is_single() && (last.is_nan() || last > 1.0) {
            self.attempt.precision = Precision::Double;
            self.factor_for_newton()?;
            return self.solve(right, tolerance);
        }
        Ok(x)
    }

    fn balance(&mut self, ratio: f64) {
        if self.problem.m > 0 && ratio.is_normal() {
            self.balance = ratio.clamp(1.0, MOST_BALANCE);
        }
    }

    fn is_direct(&self) -> bool {
        self.is_whole
    }

    fn correctors(&self) -> usize {
        let Problem { whole, rows, h, .. } = self.problem;
        let read = self.factors.fill.entries + (2 * rows.entries() + h.entries() / 2 + PASSES * whole.len()) as f64;
        ((self.factors.fill.multiplications / (SOLVE_COST * read)).log2() + 1.0) as usize
    }

    fn report(&self) -> Account {
        let (rule, preconditioner) = if self.is_whole { ("none", "cholesky") } else { ("cg", "jacobi") };
        Account { chosen: Chosen { rule: Some(rule), preconditioner: Some(preconditioner) }, notes: self.notes.clone() }
    }
}
