//! The inverse of a minimisation's `B₀`, by a factor or by multigrid, whichever serves a few steps for less.
//!
//! `B₀` may be indefinite or singular, so its diagonal is raised until the set-up succeeds. Every choice follows from the
//! entries and from counts, so a run repeats, and its ranks agree.
//!
//! A new factor reuses its analysis. Multigrid is set up whole: a refresh from the old interpolation costs about as much
//! in further steps as it saves.

use std::sync::Arc;

use crate::costs;
use crate::factor::attempts::Attempt;
use crate::factor::{Analysis, Factor, Matrix};
use crate::kernels::hash::uniform;
use crate::operator::{Description, Operator, Stored, Symmetry, sparse_operator};
use crate::precond::{self, Apply, Cholesky, Demand, Input, Inverse, Kind, Outlook, Preconditioner, Settings};
use crate::runtime::{Space, Vector};
use crate::saved::saved_fields;
use crate::sparse::Csr;
use crate::{Error, Result, Status};

/// The least share of the diagonal that is added. It bounds the gain on a null space.
const LEAST_SHIFT: f64 = 1e-10;
/// An indefinite matrix gets at least this share.
const FIRST_SHIFT: f64 = 1e-5;
/// The share grows by this factor after a factorisation has failed.
const GROWTH: f64 = 10.0;
/// A multigrid fails only at the end of its set-up, so the share then grows by this.
const GROWTH_FOR_MULTIGRID: f64 = 30.0;
/// The next matrix starts from a share this many times less.
const FALL: f64 = 1e3;
/// A matrix that needs a larger share is far from definite.
const LARGE_SHIFT: f64 = 1e-2;
/// A null space raises the share to this at most.
const NULL_SHIFT: f64 = 1e-3;
/// The shift is raised while it holds this many times the energy that the matrix does.
const MOST_EXCESS: f64 = 5.0;
/// With this share, all that is left of the matrix is its diagonal.
const MOST_SHIFT: f64 = 1e3;
/// The diagonal entry of a variable that a bound holds is multiplied by this, which takes it out of the other rows.
const PENALTY: f64 = 1e8;
/// The steps that one `B₀` is expected to serve, if it is inverted exactly.
const STEPS_SERVED: f64 = 8.0;
/// Multigrid that is predicted to take under this many times its usual iterations is taken without a comparison. It then
/// costs a run few more steps than a factor does.
const GOOD_MULTIGRID: f64 = 1.5;
/// A factor is taken only if these many bytes are free for each of its entries.
const BYTES_FOR_EACH_ENTRY: f64 = 12.0;
/// A matrix with no more entries than these in the mean row is nearly a tree, whose factor has next to no fill.
const TRIDIAGONAL: usize = 3;

#[derive(Default)]
pub struct Inversion {
    /// `None` until that has been decided.
    uses_multigrid: Option<bool>,
    /// The share of the diagonal that was added.
    shift: f64,
    /// The least share that a null space has asked for.
    least_shift: f64,
    /// The inverse of the diagonal where a bound held the variable, and else 0. It is empty if none did.
    held: Vector<f64>,
    /// The diagonal that took the place of the matrix's own.
    diagonal: Vector<f64>,
    /// What the set-up cost, and what an application does, in nanoseconds.
    pub costs: [f64; 2],
    analysis: Option<Analysis>,
}

saved_fields!(Inversion: uses_multigrid, shift, least_shift, held, diagonal, costs);

impl Inversion {
    pub fn uses_multigrid(&self) -> bool {
        self.uses_multigrid == Some(true)
    }

    pub fn is_far_from_definite(&self) -> bool {
        self.shift > LARGE_SHIFT
    }

    fn next_shift(&self) -> f64 {
        (self.shift * if self.uses_multigrid() { GROWTH_FOR_MULTIGRID } else { GROWTH }).clamp(FIRST_SHIFT, MOST_SHIFT)
    }

    /// The latest inverse has proved indefinite, so the next gets a larger shift. Returns whether there is one.
    pub fn distrust(&mut self) -> bool {
        let may_grow = self.shift < MOST_SHIFT;
        self.shift = FALL * self.next_shift();
        may_grow
    }

    /// `least(i)` is the least that a diagonal entry may be.
    pub fn invert(
        &mut self,
        space: &Space,
        matrix: &Arc<dyn Operator<f64>>,
        least: impl Fn(usize) -> f64 + Sync,
        is_held: impl Fn(usize) -> bool + Sync,
    ) -> Result<Preconditioner<f64>> {
        let own = entries_of(matrix)?.diagonal(space)?;
        let mean = space.sum_of(|i| own[i].abs())? / space.global_len as f64;
        let sizes = space.tabulate(space.len(), |i| {
            [own[i].abs().max(least(i)), mean].into_iter().find(|size| size.is_normal()).unwrap_or(1.0)
        })?;
        let inverse_if_held = |i: usize| if is_held(i) { sizes[i].recip() } else { 0.0 };
        self.held =
            space.any(&is_held)?.then(|| space.tabulate(space.len(), inverse_if_held)).transpose()?.unwrap_or_default();
        self.shift = (self.shift / FALL).max(self.least_shift).max(LEAST_SHIFT);
        loop {
            let shift = self.shift;
            self.diagonal =
                space.tabulate(space.len(), |i| sizes[i] * if is_held(i) { PENALTY } else { 1.0 + shift })?;
            match self.build(space, matrix) {
                Err(Error::Halt(Status::NotPositiveDefinite, _)) if shift < MOST_SHIFT => {
                    self.shift = self.next_shift()
                }
                Err(Error::Memory { .. }) if self.uses_multigrid == Some(false) => self.uses_multigrid = Some(true),
                Ok(inverse) if shift < NULL_SHIFT => match self.excess_of_null_space(space, matrix, &inverse, &own)? {
                    excess if excess > MOST_EXCESS => {
                        self.least_shift = (shift * excess).min(NULL_SHIFT);
                        self.shift = self.least_shift;
                    }
                    _ => return Ok(inverse),
                },
                built => return built,
            }
        }
    }

    /// Of the energy in the image of a random vector: what only the shift holds, over what the matrix does. Where that is
    /// large, a gradient's part in the null space would swamp the rest, and the rule's scaling with it.
    fn excess_of_null_space(
        &self,
        space: &Space,
        matrix: &Arc<dyn Operator<f64>>,
        inverse: &Preconditioner<f64>,
        own: &[f64],
    ) -> Result<f64> {
        let (diagonal, is_free) = (&self.diagonal[..], |i: usize| self.held.get(i).is_none_or(|&entry| entry == 0.0));
        let random = |i: usize| if is_free(i) { diagonal[i].sqrt() * uniform(space.first_seed(0) + i) } else { 0.0 };
        let (z, mut product) = (inverse.new_image(space, &space.tabulate(space.len(), random)?)?, space.zeros()?);
        matrix.apply_as_given(space, &z, &mut product)?;
        let of_shift = self.shift * space.sum_of(|i| if is_free(i) { diagonal[i] * z[i] * z[i] } else { 0.0 })?;
        let whole = space.sum_of(|i| z[i] * (product[i] + (diagonal[i] - own[i]) * z[i]))?;
        Ok(of_shift / (whole - of_shift).abs())
    }

    /// The inverse with the diagonal that [`Self::invert`] has found.
    pub fn build(&mut self, space: &Space, matrix: &Arc<dyn Operator<f64>>) -> Result<Preconditioner<f64>> {
        let inverse = self.set_up(space, matrix)?;
        Ok(if self.held.is_empty() { inverse } else { Preconditioner::new(WithHeld(inverse, self.held.clone())) })
    }

    /// This process's block of the matrix, with that diagonal.
    pub fn shifted(&self, space: &Space, matrix: &Arc<dyn Operator<f64>>) -> Result<Stored<f64>> {
        match self.shift < MOST_SHIFT {
            true => entries_of(matrix)?.with_diagonal(space, &self.diagonal),
            false => Csr::from_rows(space, |i| std::iter::once((i, self.diagonal[i]))).map(Stored::Sparse),
        }
    }

    fn set_up(&mut self, space: &Space, matrix: &Arc<dyn Operator<f64>>) -> Result<Preconditioner<f64>> {
        let entries = self.shifted(space, matrix)?;
        let Stored::Sparse(sparse) = &entries else { return self.factor(space, entries) };
        let own = sparse_operator(space, sparse.clone(), Symmetry::Assume, Description::plain("b0"))?;
        let (shifted, settings) = (matrix.with_own_block(space, own.clone())?.unwrap_or(own), Settings::default());
        let input = Input { name: "b0", ..Input::new(space, &shifted, &settings) };
        if self.uses_multigrid.is_none() {
            self.uses_multigrid = Some(self.prefers_multigrid(input, &entries)?);
        }
        if self.uses_multigrid == Some(false) {
            return self.factor(space, entries);
        }
        let built = (precond::MULTIGRID.builder)().build(input)?;
        self.costs = [built.set_up, built.application];
        Ok(built.preconditioner)
    }

    fn factor(&mut self, space: &Space, entries: Stored<f64>) -> Result<Preconditioner<f64>> {
        let structure = Analysis::ensure(&mut self.analysis, space, &entries, f64::INFINITY)?.structure(space)?;
        let matrix = Matrix::definite(entries.clone(), self.diagonal.clone());
        let (factor, _) = Factor::first_that_works(space, &structure, [Attempt::PLAIN], |_| Ok(matrix.clone()))?
            .map_err(|_| Status::NotPositiveDefinite.because("b0 is not positive definite"))?;
        let (n, fill) = (space.len(), structure.fill());
        self.costs = [costs::factor(n, fill).cost(), costs::substitution(n, fill.entries).cost()];
        let cholesky = Cholesky { factor, inverse: Inverse::Unknown, needs_projection: false };
        Ok(Preconditioner::new(cholesky).with_base(Some(entries)))
    }

    /// Compares what each would cost for the steps that one `B₀` serves.
    fn prefers_multigrid(&mut self, input: Input, entries: &Stored<f64>) -> Result<bool> {
        let (space, size) = (input.space, input.matrix.size(input.space));
        let is_distributed = input.matrix.off_diagonal().is_some();
        if is_distributed || space.len() < precond::MULTIGRID.least_rows || size.entries <= TRIDIAGONAL * size.rows {
            return Ok(is_distributed);
        }
        let estimate = |kind: &Kind| {
            let demand = Demand { saving: f64::MAX, iterations: None, outlook: &|_| Outlook::Hopeful };
            (kind.builder)().estimate(Input { solves: f64::INFINITY, ..input }, &demand)
        };
        let Some(multigrid) = estimate(&precond::MULTIGRID)? else { return Ok(false) };
        let (cycle, step) = (costs::v_cycle(size).cost(), costs::smooth_step(size).cost());
        let iterations = multigrid.solve / (cycle + input.jacobi_iteration());
        let with_multigrid = multigrid.set_up + (STEPS_SERVED + iterations) * (cycle + step);
        let loses = |set_up: f64, solve: f64| set_up + STEPS_SERVED * (solve + step) > with_multigrid;
        if iterations < GOOD_MULTIGRID * costs::MULTIGRID_ITERATIONS
            || estimate(&precond::named("cholesky")?)?.is_none_or(|guess| loses(guess.set_up, guess.solve))
        {
            return Ok(true);
        }
        let (n, fill) = (space.len(), Analysis::ensure(&mut self.analysis, space, entries, f64::INFINITY)?.fill);
        Ok(BYTES_FOR_EACH_ENTRY * fill.entries > space.budget.available() as f64
            || loses(costs::factor(n, fill).cost(), costs::substitution(n, fill.entries).cost()))
    }
}

/// Jacobi for the variables that were held at the set-up, so that they can move as soon as they are freed.
struct WithHeld(Preconditioner<f64>, Vector<f64>);

impl Apply<f64> for WithHeld {
    fn apply(&self, space: &Space, g: &[f64], z: &mut [f64]) -> Result<()> {
        self.0.apply(space, g, z)?;
        space.each([z], |rows, [z]| z.iter_mut().zip(rows).for_each(|(z, i)| *z += self.1[i] * g[i]));
        Ok(())
    }
}

fn entries_of(matrix: &Arc<dyn Operator<f64>>) -> Result<Stored<f64>> {
    matrix.own_block().ok_or_else(|| Error::Invalid("b0 must show its entries".into()))
}
