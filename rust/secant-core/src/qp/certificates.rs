//! Proofs that a problem has no solution. The proximal steps on such a problem turn into them (Banjac, Goulart,
//! Stellato and Boyd 2019).
//!
//! Each sum that should vanish must do so beside its own terms. So a certificate is exact for a problem whose entries differ
//! from the user's only in their last digits, in any units. A test of norms would take an unstable plant for infeasible.

use super::problem::Problem;
use super::run::Run;
use super::sums::{larger, norm};
use crate::runtime::Vector;
use crate::sparse::CsrView;
use crate::{Error, Result, Status};

/// The entries of a step below a share of its largest are noise, and are dropped. These shares are tried in turn.
const CUTS: [f64; 3] = [1e-6, 1e-9, 1e-12];
/// The sums that count as 0 must also rule out any feasible point within this many times the size of the data.
const REACH: f64 = 1e4;

/// How clearly a certificate must hold, which depends on the precision of the data.
struct Margins {
    /// A sum below this share of its terms counts as 0.
    zero: f64,
    /// This share of a sum's terms is too large for rounding error.
    clear: f64,
    /// A ray of length 1 is flat below this curvature. A Laplacian on a million points in a row has 1e-11.
    flat: f64,
    /// Unbounded means that no solution lies within this many times the size of `c`.
    reach: f64,
}

const IN_DOUBLE: Margins = Margins { zero: 1e-9, clear: 3e-9, flat: 1e-14, reach: 1e7 };
const IN_SINGLE: Margins = Margins { zero: 1e-6, clear: 1e-4, flat: 1e-6, reach: 1e3 };

pub fn unbounded() -> Error {
    Status::Unbounded
        .because("the problem is unbounded: the objective falls for ever along a ray that the constraints allow")
}

pub fn infeasible() -> Error {
    Status::Infeasible.because("the problem is infeasible: no point meets all of its constraints")
}

pub fn not_convex() -> Error {
    Status::NotPositiveDefinite.because(
        "the problem is not convex: H is not positive semidefinite along a direction that the equalities allow. \
         For a local minimum within bounds, use minimize",
    )
}

/// A row times `v`, and the sum of the sizes of its terms.
fn with_terms(matrix: CsrView<f64>, row: usize, v: &[f64]) -> [f64; 2] {
    matrix.pairs(row).map(|(k, entry)| entry * v[k]).fold([0.0; 2], |[sum, size], term| [sum + term, size + term.abs()])
}

impl Problem<'_> {
    fn margins(&self) -> Margins {
        if self.single { IN_SINGLE } else { IN_DOUBLE }
    }

    /// The bound that entry `i` of `[x, A x]` meets on its way in this `direction`.
    fn end(&self, i: usize, direction: f64) -> f64 {
        if direction > 0.0 { self.upper[i] } else { self.lower[i] }
    }

    /// The first that `holds` of the cuts of `v`, which is the part of a step from entry `first` on. The entries that are
    /// not `allowed` are dropped.
    fn first_cut(
        &self,
        (first, v): (usize, &[f64]),
        allowed: impl Fn(f64) -> bool + Sync,
        holds: impl Fn(&[f64]) -> Result<bool>,
    ) -> Result<Option<Vector<f64>>> {
        let size = |k: usize| if allowed(self.end(first + k, v[k])) { v[k].abs() * self.roots[first + k] } else { 0.0 };
        let largest = (0..v.len()).map(size).fold(0.0, larger);
        for cut in CUTS.into_iter().filter(|_| largest.is_normal()) {
            let kept = self.space.tabulate(v.len(), |k| if size(k) > cut * largest { v[k] / largest } else { 0.0 })?;
            if holds(&kept)? {
                return Ok(Some(kept));
            }
        }
        Ok(None)
    }

    /// Whether `yᵀA x` is larger throughout the bounds than the ends of the rows let it be (Farkas's lemma).
    fn shows_infeasible(&self, y: &[f64]) -> bool {
        let (margins, columns) = (self.margins(), self.columns.view());
        let products = (self.n..).zip(y).filter(|&(_, &y)| y != 0.0).map(|(i, &y)| y * self.end(i, y));
        let (mut least, mut doubt) =
            products.fold((0.0, 0.0), |(sum, doubt), term| (sum - term, doubt + margins.clear * term.abs()));
        for i in 0..self.n {
            let [slope, terms] = with_terms(columns, i, y);
            if slope.abs() <= margins.zero * terms {
                doubt += slope.abs() / self.roots[i] * self.size_of_data * REACH;
            } else if self.end(i, -slope).is_finite() {
                least += slope * self.end(i, -slope);
                doubt += margins.clear * terms * self.end(i, -slope).abs();
            } else {
                return false;
            }
        }
        least > doubt
    }

    /// Whether no row stops the `ray`, and `H v = 0` and `cᵀv < 0` along it.
    fn shows_unbounded(&self, ray: &[f64]) -> Result<bool> {
        let (n, margins, roots) = (self.n, self.margins(), &self.roots[..]);
        let is_open = |j: usize| {
            let [change, terms] = with_terms(self.rows, j, ray);
            change.abs() <= margins.zero * terms || self.end(n + j, change).is_infinite()
        };
        let [cost, size] = [
            norm((0..n).filter(|&i| ray[i] != 0.0).map(|i| self.c[i] / roots[i])),
            norm((0..n).map(|i| ray[i] * roots[i])),
        ];
        let slope = self.space.dot(self.c, ray)?;
        if slope >= -margins.clear * cost * size || !(0..self.m).all(is_open) {
            return Ok(false);
        }
        let images = self.images(ray)?;
        // At a solution, the slope would be `-xᵀH v`.
        let is_steep = -slope > norm((0..n).map(|i| images[i] / roots[i])) * cost * margins.reach;
        let terms: f64 = ray.iter().zip(&self.diagonal[..]).map(|(v, h)| v * h.abs() * v).sum();
        Ok(is_steep && self.space.dot(ray, &images[..n])? <= margins.flat * terms)
    }
}

impl Run<'_, '_> {
    /// Fails if this step shows that there is no solution.
    pub fn check_step(&mut self, step: &[f64]) -> Result<()> {
        self.check_multipliers(&step[self.problem.n..])?;
        self.check_ray(&step[..self.problem.n])
    }

    pub fn check_multipliers(&mut self, y: &[f64]) -> Result<()> {
        let problem = self.problem;
        let found = problem.first_cut((problem.n, y), f64::is_finite, |y| Ok(problem.shows_infeasible(y)))?;
        self.end_with(found, infeasible)
    }

    pub fn check_ray(&mut self, v: &[f64]) -> Result<()> {
        let found = self.problem.first_cut((0, v), f64::is_infinite, |ray| self.problem.shows_unbounded(ray))?;
        self.end_with(found, unbounded)
    }

    fn end_with(&mut self, found: Option<Vector<f64>>, verdict: fn() -> Error) -> Result<()> {
        let Some(certificate) = found else { return Ok(()) };
        self.certificate = Some(certificate);
        Err(verdict())
    }
}
