//! `B₀ = L Lᵀ`: the Cholesky factorisation of `H`, or of a matrix like it.

mod method;

use std::sync::Arc;

pub use method::ENTRY;

use super::projected::MOST_VECTORS;
use super::{Apply, Assembled, Preconditioner};
use crate::factor::{Analysis, Factor, FactorOptions, Part, Structure};
use crate::operator::Stored;
use crate::runtime::Space;
use crate::{Result, Status, costs};

/// Multiples of the diagonal that are added in turn, so that a semidefinite matrix gets a factor too.
const SHIFTS: [f64; 3] = [0.0, 1e-12, 1e-7];
/// A smaller pivot has too few right digits in float32.
pub(super) const LEAST_SINGLE_PIVOT: f64 = 1e-5;

/// A factor in float64 that would take more than this share of the free memory is tried in float32.
const MOST_OF_MEMORY: f64 = 0.9;
/// A pivot within these many roundings for each row of zero shows a singular matrix.
const SINGULAR_ROUNDINGS: f64 = 16.0;
/// Rounding leaves a larger pivot only for a null vector whose last entry is under 1e-4 of its length. The test of the
/// pivots costs two solves, which a definite matrix seldom pays.
const SUSPECT_PIVOT: f64 = 1e-7;

pub struct Cholesky {
    pub factor: Factor,
    /// The matrix is singular to working precision, so this `M` blows up whatever of `b` lies outside its range.
    pub is_singular: bool,
    /// It has a few null vectors, which [`super::bounded_on_null_space`] can take out.
    pub needs_projection: bool,
}

impl Cholesky {
    /// With `tries_single`, it is in float32 unless a pivot shows that to be too rough.
    ///
    /// The gain on the null space is bounded by a projection. With too many null vectors for that, a factor for any
    /// number of `solves` takes the largest shift. For a few, a small shift is better: it solves in one step.
    pub fn new(
        space: &Space,
        structure: &Arc<Structure>,
        matrix: &Stored<f64>,
        diagonal: &[f64],
        tries_single: bool,
        solves: f64,
    ) -> Result<Self> {
        let single = FactorOptions { single: true, least_pivot: LEAST_SINGLE_PIVOT, ..FactorOptions::default() };
        let doubles = SHIFTS.map(|shift| FactorOptions { shift, ..FactorOptions::default() });
        for options in tries_single.then_some(single).into_iter().chain(doubles) {
            if let Ok(factor) = Factor::new(space, structure, matrix.factor_rows(), diagonal, options)? {
                let is_singular = options.shift > 0.0
                    || factor.least_pivot() < SINGULAR_ROUNDINGS * space.len() as f64 * f64::EPSILON;
                let is_probed = options.shift < SHIFTS[2] && (is_singular || factor.least_pivot() < SUSPECT_PIVOT);
                let nullity = if is_probed { factor.null_pivots(space, options.shift)?.len() } else { 0 };
                if nullity <= MOST_VECTORS || solves.is_finite() {
                    return Ok(Self {
                        factor,
                        is_singular: is_singular || nullity > 0,
                        needs_projection: (1..=MOST_VECTORS).contains(&nullity),
                    });
                }
            }
        }
        Err(Status::NotPositiveDefinite
            .because("the matrix is not positive definite: its Cholesky factorisation breaks down"))
    }
}

/// Whether float32 is worth a try, for a factor that will serve these many right-hand sides.
fn suits_single(space: &Space, analysis: &Analysis, solves: f64) -> bool {
    let lacks_room = 8.0 * analysis.fill.entries > MOST_OF_MEMORY * space.budget.available() as f64;
    !analysis.needs_double && (lacks_room || costs::suits_single(analysis.rows, analysis.fill, solves))
}

/// The factor of a dense matrix, for these many right-hand sides.
pub fn of_dense(space: &Space, entries: &Assembled, solves: f64) -> Result<Preconditioner<f64>> {
    let (diagonal, mut analysis) = (entries.diagonal(space)?, Analysis::dense(space.len()));
    let tries_single = suits_single(space, &analysis, f64::INFINITY);
    let factor = Cholesky::new(space, &analysis.structure(space)?, &entries.matrix, &diagonal, tries_single, solves)?;
    Ok(Preconditioner::new(Factored::of(Arc::new(factor), entries)))
}

/// `M = (L Lᵀ)⁻¹`
pub struct Factored {
    pub factor: Arc<Cholesky>,
    /// `B₀`, where it is at hand.
    pub matrix: Option<Stored<f64>>,
}

impl Factored {
    /// For the factor of these very entries. They are `B₀`, unless they were grounded or rounded to float32.
    fn of(factor: Arc<Cholesky>, entries: &Assembled) -> Self {
        let is_faithful = entries.null_space.is_none() && !factor.factor.is_single();
        Self { factor, matrix: is_faithful.then(|| entries.matrix.clone()) }
    }
}

impl Apply<f64> for Factored {
    fn apply(&self, space: &Space, g: &[f64], z: &mut [f64]) -> Result<()> {
        self.apply_block(space, 1, g, z)
    }

    fn has_block_product(&self) -> bool {
        true
    }

    fn apply_block(&self, space: &Space, width: usize, g: &[f64], z: &mut [f64]) -> Result<()> {
        self.factor.factor.solve_all(space, Part::Whole, width, g, z)
    }

    fn unapply(&self, space: &Space, v: &[f64], out: &mut [f64]) -> Result<bool> {
        self.matrix.as_ref().map(|matrix| matrix.multiply(space, v, out)).transpose().map(|done| done.is_some())
    }

    fn is_direct(&self) -> bool {
        true
    }
}
