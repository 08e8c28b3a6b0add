//! The two iterations for a system that may be indefinite, which the engine's loop refuses.

use crate::kernels::blocks;
use crate::kernels::hash::uniform;
use crate::qp::sums::scaled_length;
use crate::qp::{Problem, certificates};
use crate::runtime::Vector;
use crate::{Error, Result, Status};

/// A factor leaves a few eigenvalues out of place, and each takes a step.
const MOST_REFINEMENTS: usize = 12;
/// A refinement that leaves more than this share of the residual has met rounding errors, or a singular matrix.
const LEAST_GAIN: f64 = 0.8;
/// CG cannot reduce a vector's part along a negative eigenvector. A random one has less than this times `1/√n` there only
/// once in ten thousand times.
const PROBING_TOLERANCE: f64 = 1e-4;

pub type Approximate<'a> = &'a dyn Fn(&[f64]) -> Result<Vector<f64>>;

/// `[H Aᵀ; A 0] + diag(added)`, without the rows and columns for which `added` is infinite.
pub struct Shifted<'a> {
    pub problem: &'a Problem<'a>,
    pub added: &'a [f64],
}

impl Shifted<'_> {
    /// `v` is 0 in the rows that are left out.
    pub fn times(&self, v: &[f64]) -> Result<Vector<f64>> {
        let n = &self.problem.n;
        let mut out = self.problem.images(v)?;
        self.problem.add_reactions(&v[*n..], &mut out[..*n])?;
        self.problem.map(
            [self.added, &out, v],
            |[added, out, v]| if added.abs() < f64::INFINITY { out + added * v } else { 0.0 },
        )
    }

    pub fn masked(&self, right: &[f64]) -> Result<Vector<f64>> {
        self.problem.map([self.added, right], |[added, right]| if added.abs() < f64::INFINITY { right } else { 0.0 })
    }

    /// Refines what a factor gives, by generalised conjugate residuals (Eisenstat, Elman and Schultz 1983). Each row is
    /// multiplied by its entry of `scales`. Returns too by what factor the residual missed the tolerance, at first and at last.
    pub fn refine(
        &self,
        factor: Approximate,
        scales: &[f64],
        right: &[f64],
        tolerance: f64,
    ) -> Result<(Vector<f64>, [f64; 2])> {
        let (problem, space, mut x) = (self.problem, &self.problem.whole, factor(right)?);
        let scaled = |v: Vector<f64>| problem.map([&v, scales], |[v, scale]| v * scale);
        let mut residual =
            problem.map([right, &self.times(&x)?, scales], |[right, image, scale]| (right - image) * scale)?;
        let (goal, first) = ((tolerance * scaled_length(right, scales)).powi(2), blocks::dot(&residual, &residual));
        let (mut square, mut earlier) = (first, Vec::<(Vector<f64>, Vector<f64>, f64)>::new());
        while square > goal && earlier.len() < MOST_REFINEMENTS {
            let mut p = factor(
                &problem.map([&residual, scales], |[entry, scale]| if scale > 0.0 { entry / scale } else { 0.0 })?,
            )?;
            let mut image = scaled(self.times(&p)?)?;
            for (other, other_image, size) in &earlier {
                let along = -space.dot(&image, other_image)? / size;
                blocks::add_scaled(&mut p, &along, other);
                blocks::add_scaled(&mut image, &along, other_image);
            }
            let (along, size) = (space.dot(&residual, &image)?, space.dot(&image, &image)?);
            if !(size.is_normal() && along / size * along > (1.0 - LEAST_GAIN * LEAST_GAIN) * square) {
                break;
            }
            blocks::add_scaled(&mut x, &(along / size), &p);
            blocks::add_scaled(&mut residual, &(-along / size), &image);
            square = space.dot(&residual, &residual)?;
            earlier.push((p, image, size));
        }
        Ok((x, [first, square].map(|square| if square == 0.0 { 0.0 } else { (square / goal).sqrt() })))
    }

    /// CG with a constraint preconditioner, which has the rows of `A` as they are (Gould, Hribar and Nocedal 2001).
    /// Returns the solution, and the least scaled curvature that it met if it converged. One below `-level` is an error.
    pub fn conjugate(
        &self,
        preconditioner: Approximate,
        right: &[f64],
        [tolerance, level]: [f64; 2],
        most: usize,
    ) -> Result<(Vector<f64>, Option<f64>)> {
        let (Problem { n, whole: space, weights, .. }, right) = (self.problem, self.masked(right)?);
        // This start meets the equalities, and no direction leaves them.
        let mut x = preconditioner(&right)?;
        let mut residual = space.combination(&[(1.0, &right), (-1.0, &self.times(&x)?)])?;
        let (mut p, mut before, mut goal, mut least) = (space.zeros()?, f64::INFINITY, None, f64::INFINITY);
        for _ in 0..most {
            let mut z = preconditioner(&residual)?;
            // The multipliers' part is taken at once, or it would swamp the rest of the residual.
            z[*n..].iter_mut().for_each(|entry| *entry = -*entry);
            blocks::add_scaled(&mut x[*n..], &-1.0, &z[*n..]);
            self.problem.add_reactions(&z[*n..], &mut residual[..*n])?;
            z[*n..].fill(0.0);
            residual[*n..].fill(0.0);
            let weight = space.dot(&residual, &z)?;
            if weight <= *goal.get_or_insert(tolerance * tolerance * weight) {
                return Ok((x, Some(least)));
            }
            blocks::blend(&mut p, &(weight / before), &1.0, &z);
            let image = self.times(&p)?;
            let (curvature, size) =
                (space.dot(&p, &image)?, p.iter().zip(&weights[..]).map(|(p, w)| p * w * p).sum::<f64>());
            if curvature < -level * size {
                return Err(certificates::not_convex());
            }
            if curvature.is_nan() || curvature <= 0.0 {
                break;
            }
            blocks::add_scaled(&mut x, &(weight / curvature), &p);
            blocks::add_scaled(&mut residual[..*n], &(-weight / curvature), &image[..*n]);
            (before, least) = (weight, least.min(curvature / size));
            space.poll()?;
        }
        Ok((x, None))
    }

    /// [`super::Systems::least_eigenvalue`], by CG on a random vector.
    pub fn probe(&self, preconditioner: Approximate, level: f64) -> Result<Option<f64>> {
        let (right, most) = (random(self.problem)?, 10 * self.problem.n + 100);
        match self.conjugate(preconditioner, &right, [probing_tolerance(self.problem), level], most) {
            Err(Error::Halt(Status::NotPositiveDefinite, _)) => Ok(None),
            ended => Ok(Some(ended?.1.unwrap_or(0.0))),
        }
    }
}

pub fn probing_tolerance(problem: &Problem) -> f64 {
    PROBING_TOLERANCE / (problem.n as f64).sqrt()
}

/// A right-hand side whose scaled entries are in (-1, 1), with 0 for the equalities.
pub fn random(Problem { n, whole, roots, .. }: &Problem) -> Result<Vector<f64>> {
    whole.tabulate(whole.len(), |i| if i < *n { uniform(i) * roots[i] } else { 0.0 })
}
