//! `B₀ = L Lᵀ`: the Cholesky factorisation of `H`, or of a matrix like it.

use std::sync::Arc;

use super::{Apply, Assembled, Preconditioner};
use crate::factor::{Analysis, Factor, FactorOptions, Part, Structure, costs};
use crate::operator::Stored;
use crate::runtime::Space;
use crate::{Error, Result, Status};

/// Multiples of the diagonal that are added in turn, so that a semidefinite matrix gets a factor too.
const SHIFTS: [f64; 3] = [0.0, 1e-12, 1e-7];
/// A smaller pivot has too few right digits in float32.
const LEAST_SINGLE_PIVOT: f64 = 1e-5;

pub const IN_SINGLE: &str = "the factor is in float32, which is quicker to make, and the iteration restores the digits";

pub struct Cholesky {
    pub factor: Factor,
    /// The matrix is singular to working precision, so this `M` blows up whatever of `b` lies outside its range.
    pub is_singular: bool,
}

impl Cholesky {
    /// With `tries_single`, it is in float32 unless a pivot shows that to be too rough.
    pub fn new(
        space: &Space,
        structure: &Arc<Structure>,
        matrix: &Stored<f64>,
        diagonal: &[f64],
        tries_single: bool,
    ) -> Result<Self> {
        let single = FactorOptions { single: true, shift: 0.0, least_pivot: LEAST_SINGLE_PIVOT };
        let doubles = SHIFTS.map(|shift| FactorOptions { shift, ..FactorOptions::default() });
        for options in tries_single.then_some(single).into_iter().chain(doubles) {
            if let Ok(factor) = Factor::new(space, structure, matrix.factor_rows(), diagonal, options)? {
                let is_singular =
                    options.shift > 0.0 || factor.least_pivot() < 16.0 * space.len() as f64 * f64::EPSILON;
                return Ok(Self { factor, is_singular });
            }
        }
        Err(Status::NotPositiveDefinite
            .because("the matrix is not positive definite: its Cholesky factorisation breaks down"))
    }
}

/// Whether float32 is worth a try, for a factor that will serve these many right-hand sides.
pub fn suits_single(space: &Space, analysis: &Analysis, solves: f64) -> bool {
    let lacks_room = 8.0 * analysis.entries > 0.9 * space.budget.available() as f64;
    !analysis.needs_double
        && (lacks_room || costs::suits_single(analysis.rows, (analysis.entries, analysis.multiplications), solves))
}

/// The factorisation of a matrix, for `solves` right-hand sides. That is `None` if it is not the problem's own.
pub fn cholesky(
    space: &Space,
    entries: &Assembled,
    solves: Option<f64>,
    known: &mut Option<Analysis>,
) -> Result<(Preconditioner<f64>, bool)> {
    let mut factor = || {
        let diagonal = entries.diagonal(space)?;
        let analysis = Analysis::ensure(known, space, entries.matrix.factor_rows(), solves.unwrap_or(f64::INFINITY))?;
        let tries_single = solves.is_some_and(|solves| suits_single(space, analysis, solves));
        let made = Cholesky::new(space, &analysis.structure(space)?, &entries.matrix, &diagonal, tries_single)?;
        analysis.needs_double |= tries_single && !made.factor.is_single();
        Ok(made)
    };
    match factor() {
        Err(Error::Halt(_, cause)) if solves.is_none() => {
            Err(Status::BadPreconditioner.because(format!("in M, {cause}")))
        }
        made => {
            let made: Cholesky = made?;
            let is_single = made.factor.is_single();
            let matrix = (entries.null_space.is_none() && !is_single).then(|| entries.matrix.clone());
            Ok((Preconditioner::new(Factored { factor: Arc::new(made), matrix }), is_single))
        }
    }
}

/// `M = (L Lᵀ)⁻¹`
pub struct Factored {
    pub factor: Arc<Cholesky>,
    /// `B₀`, where it is at hand.
    pub matrix: Option<Stored<f64>>,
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
