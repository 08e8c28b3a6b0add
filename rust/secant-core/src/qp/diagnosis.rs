//! Why a run has stalled, where its own steps have not shown that there is no solution.

use super::problem::Problem;
use super::run::Run;
use super::sums::{norm, scaled_length};
use super::{Constraints, Inner, Quadratic};
use crate::error::optional;
use crate::kernels::blocks;
use crate::operator::{Description, Symmetry, sparse_operator};
use crate::runtime::Vector;
use crate::session::Request;
use crate::sparse::Csr;
use crate::{Error, Result, Status};

/// Each may hold a few more variables and rows, which the last one turned against their bounds.
const PROJECTIONS: usize = 5;
/// An entry below this share of the ray belongs to a variable or a row that stays.
const NEGLIGIBLE: f64 = 1e-7;
/// The tolerance of the solves that look for a certificate.
const MISFIT_RTOL: f64 = 1e-12;

impl Run<'_, '_> {
    /// Takes the end of `iterate`, and looks for the cause of a stall.
    pub fn diagnose(&mut self, mut end: Result<()>) -> Result<()> {
        let has_stalled = matches!(end, Err(Error::Halt(Status::PrecisionLimit | Status::Breakdown, _)))
            && !self.is_acceptable()
            && !self.way.is_empty();
        // Along a ray, `x` grows until its rounding errors hide the slope.
        let is_doubtful = !has_stalled && self.is_acceptable() && self.best.is_excused && self.systems().is_direct();
        if is_doubtful {
            self.way = self.best.z.clone();
        }
        if (has_stalled || is_doubtful)
            && let found @ Err(Error::Halt(Status::Unbounded, _) | Error::External(_)) = self.look_for_ray()
        {
            end = found;
        }
        // A ray of descent shows only that the problem is unbounded or infeasible.
        if (has_stalled || matches!(end, Err(Error::Halt(Status::Unbounded, _))))
            && self.problem.m > 0
            && let Some(z) = optional(least_misfit(self.problem, self.inner))?
        {
            self.check_multipliers(&z[self.problem.whole.len()..])?;
        }
        end
    }

    /// Fails if the way that the run has gone is nearly a ray of descent. Newton's steps towards `H v = 0` and `A v = 0`
    /// make it a true one, if there is one near.
    fn look_for_ray(&mut self) -> Result<()> {
        let (problem, Problem { n, lower, upper, roots, .. }) = (self.problem, self.problem);
        let (mut ray, mut shift) = (self.way.clone(), problem.loose_shift()?);
        for _ in 0..PROJECTIONS {
            let (least, mut images) = (NEGLIGIBLE * norm((0..*n).map(|i| ray[i] * roots[i])), problem.images(&ray)?);
            for (i, shift) in shift.iter_mut().enumerate() {
                let v = if i < *n { &mut ray[i] } else { &mut images[i] };
                let [behind, ahead] = if *v > 0.0 { [lower[i], upper[i]] } else { [upper[i], lower[i]] };
                if ahead.is_finite() || (behind.is_finite() && v.abs() * problem.scale(i) < least) {
                    (*v, *shift) = (0.0, if i < *n { f64::INFINITY } else { 0.0 });
                }
            }
            if blocks::dot(problem.c, &ray[..*n]) >= 0.0
                || scaled_length(&ray[..*n], roots) < NEGLIGIBLE * scaled_length(&self.way[..*n], roots)
            {
                break;
            }
            self.systems().set_active(&shift)?;
            let step = self.systems().solve(&problem.images(&ray)?, MISFIT_RTOL)?;
            blocks::add_scaled(&mut ray[..*n], &-1.0, &step[..*n]);
            self.check_ray(&ray[..*n])?;
        }
        Ok(())
    }
}

/// The answer to `min ½ ‖r‖²` with `low ≤ A x - √V r ≤ high`. If it is not 0, its multipliers are a certificate.
fn least_misfit(problem: &Problem, inner: &Inner) -> Result<Vector<f64>> {
    let Problem { n, m, whole: space, roots, rows, lower, upper, .. } = problem;
    let _copies = space.budget.lease(12 * (rows.entries() + 2 * m) + 4 * n)?;
    let entries = (0..*m)
        .flat_map(|j| rows.pairs(j).map(|(i, &value)| (i as u32, value)).chain([((n + j) as u32, -roots[n + j])]));
    let (columns, values) = entries.unzip();
    let matrix = Csr::owned((0..=*m).map(|j| rows.starts[j] + j as u32).collect(), columns, values);
    let starts = (0..=n + m).map(|i| i.saturating_sub(*n) as u32).collect();
    let h = Csr::owned(starts, (*n as u32..(n + m) as u32).collect(), vec![1.0; *m]);
    let h = sparse_operator(space, h, Symmetry::Assume, Description::plain("H"))?;
    let side = |given: &[f64], none: f64| space.tabulate(n + m, |i| if i < *n { given[i] } else { none });
    let (least, most) = (side(lower, f64::NEG_INFINITY)?, side(upper, f64::INFINITY)?);
    let constraints = Constraints { matrix, low: lower[*n..].to_vec(), high: upper[*n..].to_vec() };
    let misfit = Quadratic { h: &h, c: &space.zeros()?, bounds: Some([&least, &most]), constraints: &constraints };
    let request = Request { maxiter: None, has_default_rtol: false, ..inner.request };
    let (inner, mut observer) = (Inner { request, selection: inner.selection.clone(), ..*inner }, ());
    let misfit = Problem::new(space, misfit, request.single)?;
    let mut run = Run::new(&misfit, None, (&inner, [MISFIT_RTOL, 0.0]), &mut observer)?;
    optional(run.iterate(false))?;
    Ok(run.best.z)
}
