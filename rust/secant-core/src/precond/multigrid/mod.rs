//! Algebraic multigrid: one V-cycle, as a fixed symmetric positive definite `M`.
//!
//! On several ranks, each holds some rows of each level, whose columns go on to ghosts: see [`crate::ranks`].

mod coarsening;
mod cycle;
mod finest;
mod grid;
mod hierarchy;
mod near_null_space;
mod prolongation;
mod reuse;
mod smoothing;
mod strategy;
#[cfg(test)]
mod tests;

use cycle::VCycle;
use finest::Finest;
pub use hierarchy::LevelSummary;
use hierarchy::{Hierarchy, STALLED};
pub use near_null_space::{Modes, NearNullSpace};
pub use reuse::SavedTransfers;
use strategy::Strategy;

use super::{Apply, Assembled, Preconditioner};
use crate::Result;
use crate::kernels::real::Real;
use crate::operator::Stored;
use crate::runtime::Space;
use crate::sparse::Csr;

/// In float32 a cycle's rounding errors grow as the root of `1/λ_min(D⁻¹A)`, and cost iterations below this.
const LEAST_EIGENVALUE_IN_SINGLE: f64 = 1e-10;

/// What was built.
#[derive(Clone)]
pub struct Summary {
    pub levels: Vec<LevelSummary>,
    pub storage: &'static str,
    /// The unknowns of a node.
    pub block_size: usize,
    pub notes: Vec<String>,
}

impl Summary {
    /// Coarsening failed, so the cycle is little more than a smoother.
    pub fn is_stalled(&self) -> bool {
        self.levels.last().is_some_and(|level| level.method == STALLED)
    }
}

struct Multigrid<T>(VCycle<T>, Summary);

impl<T: Real> Apply<f64> for Multigrid<T> {
    fn apply(&self, space: &Space, g: &[f64], z: &mut [f64]) -> Result<()> {
        self.0.apply(space, g, z)
    }

    fn outline(&self) -> Option<&Summary> {
        Some(&self.1)
    }
}

/// A `saved` is followed, or filled in if it is empty. It must be from a matrix with the same pattern.
pub fn multigrid(
    space: &Space,
    entries: &Assembled,
    near_null_space: &NearNullSpace,
    saved: Option<&mut SavedTransfers>,
) -> Result<Preconditioner<f64>> {
    let mut own = space.for_set_up();
    own.reducer = None;
    entries.comm().collectively(|| in_enough_digits(&own, entries, near_null_space, saved))
}

fn in_enough_digits(
    space: &Space,
    entries: &Assembled,
    near_null_space: &NearNullSpace,
    mut saved: Option<&mut SavedTransfers>,
) -> Result<Preconditioner<f64>> {
    let matrix = match &entries.matrix {
        Stored::Sparse(matrix) => matrix.clone(),
        Stored::Dense(values) => Csr::from_dense(space, (**values).as_ref())?,
    };
    let grounds: Vec<usize> = entries.null_space.iter().flat_map(|null| null.grounds()).collect();
    let order = saved.as_ref().and_then(|saved| saved.order.clone());
    let finest = || {
        Finest::new(
            space,
            (&matrix, entries.off_diagonal),
            entries.diagonal(space)?,
            &grounds,
            near_null_space,
            order.clone(),
        )
    };
    let (single, least_eigenvalue) = stored_as::<f32>(space, finest()?, near_null_space, saved.as_deref_mut())?;
    if least_eigenvalue >= LEAST_EIGENVALUE_IN_SINGLE {
        return Ok(single);
    }
    drop(single);
    Ok(stored_as::<f64>(space, finest()?, near_null_space, saved)?.0)
}

/// Also returns an upper bound on the least eigenvalue of `D⁻¹A`.
fn stored_as<T: Real>(
    space: &Space,
    finest: Finest,
    near_null_space: &NearNullSpace,
    saved: Option<&mut SavedTransfers>,
) -> Result<(Preconditioner<f64>, f64)> {
    let (Finest { grid, modes, order, scale }, mut notes) = (finest, Vec::new());
    let (block_size, comm) = (grid.halo.width, grid.halo.comm.clone());
    let hierarchy = match saved {
        Some(saved) => {
            saved.order = order.clone();
            let reusing = &mut saved.reusing(&grid, Strategy::new(modes));
            Hierarchy::<T>::new(space, grid, reusing)?
        }
        None => Hierarchy::<T>::new(space, grid, &mut Strategy::new(modes))?,
    };
    let (levels, least_eigenvalue) = (hierarchy.summaries.clone(), hierarchy.least_eigenvalue);
    if matches!(near_null_space, NearNullSpace::Unknown) && block_size > 1 && levels.len() > 1 {
        notes.push(format!(
            "multigrid found {block_size} unknowns a node. If this is a solid, pass coordinates: its rotations \
             would save most of the iterations"
        ));
    }
    if !comm.is_serial() {
        let ranks: Vec<_> = levels.iter().map(|level| level.ranks.to_string()).collect();
        notes.push(format!("the multigrid's levels lie on these many ranks: {}", ranks.join(", ")));
    }
    let mut outline = Summary { levels, storage: T::NAME, block_size, notes };
    if outline.is_stalled() {
        outline.notes.push("multigrid could not coarsen this matrix far. M=\"cholesky\" may be quicker".into());
    }
    Ok((
        Preconditioner::new(Multigrid(VCycle::new(space, hierarchy.levels, hierarchy.lengths, scale, order)?, outline)),
        least_eigenvalue,
    ))
}
