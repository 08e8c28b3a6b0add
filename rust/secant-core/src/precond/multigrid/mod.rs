//! Algebraic multigrid: one V-cycle, as a fixed symmetric positive definite `M`.
//!
//! On several ranks, each holds some rows of each level, whose columns go on to ghosts: see [`crate::ranks`].

mod accumulators;
mod aggregation;
mod coarsening;
mod coarsest;
mod cycle;
mod elimination;
mod finest;
mod galerkin;
mod gathering;
mod grid;
mod hierarchy;
mod interpolation;
mod labels;
mod modes;
mod motions;
mod operator;
mod overlap;
mod skeleton;
mod smoother;
mod splitting;
mod strength;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use hierarchy::Summary;
pub use modes::Modes;
pub use motions::Motions;
pub use skeleton::Skeleton;

use super::{Entries, Metric, Preconditioner};
use crate::Result;
use crate::kernels::real::Real;
use crate::layouts::csr::Csr;
use crate::operator::Stored;
use crate::runtime::{Space, Vector};
use coarsening::Strategy;
use finest::Finest;
use hierarchy::{Hierarchy, STALLED};
use operator::Cycle;

/// In float32 a cycle's rounding errors grow as the root of `1/λ_min(D⁻¹A)`, and cost iterations below this.
const SOFTEST_IN_SINGLE: f64 = 1e-10;

/// What was built.
#[derive(Clone)]
pub struct Outline {
    pub levels: Vec<Summary>,
    pub storage: &'static str,
    /// The unknowns of a node.
    pub block_size: usize,
    pub notes: Vec<String>,
}

impl Outline {
    /// Coarsening failed, so the cycle is little more than a smoother.
    pub fn is_stalled(&self) -> bool {
        self.levels.last().is_some_and(|level| level.method == STALLED)
    }
}

struct Multigrid<T>(Cycle<T>, Outline);

impl<T: Real> Preconditioner<f64> for Multigrid<T> {
    fn apply(&self, space: &Space, g: &[f64], z: &mut [f64]) -> Result<()> {
        self.0.apply(space, g, z)
    }

    fn outline(&self) -> Option<&Outline> {
        Some(&self.1)
    }
}

/// A `skeleton` is followed, or filled in if it is empty. It must be from a matrix with the same pattern.
pub fn multigrid(
    space: &Space,
    entries: &Entries,
    motions: &Motions,
    skeleton: Option<&mut Skeleton>,
) -> Result<Metric<f64>> {
    let mut own = space.for_set_up();
    own.reducer = None;
    entries.peers().together(|| in_enough_digits(&own, entries, motions, skeleton))
}

fn in_enough_digits(
    space: &Space,
    entries: &Entries,
    motions: &Motions,
    mut skeleton: Option<&mut Skeleton>,
) -> Result<Metric<f64>> {
    let matrix = match &entries.matrix {
        Stored::Sparse(matrix) => matrix.clone(),
        Stored::Dense(values) => without_zeros(space, (**values).as_ref())?,
    };
    let grounds: Vec<usize> = entries.null_space.iter().flat_map(|null| null.grounds()).collect();
    let order = skeleton.as_ref().and_then(|skeleton| skeleton.order.clone());
    let finest =
        || Finest::new(space, (&matrix, entries.border), entries.diagonal(space)?, &grounds, motions, order.clone());
    let (single, softest) = stored_as::<f32>(space, finest()?, motions, skeleton.as_deref_mut())?;
    if softest >= SOFTEST_IN_SINGLE {
        return Ok(single);
    }
    drop(single);
    Ok(stored_as::<f64>(space, finest()?, motions, skeleton)?.0)
}

/// Also returns an upper bound on the least eigenvalue of `D⁻¹A`.
fn stored_as<T: Real>(
    space: &Space,
    finest: Finest,
    motions: &Motions,
    skeleton: Option<&mut Skeleton>,
) -> Result<(Metric<f64>, f64)> {
    let (Finest { grid, modes, order, scale }, mut notes) = (finest, Vec::new());
    let (block_size, peers) = (grid.halo.width, grid.halo.peers.clone());
    let hierarchy = match skeleton {
        Some(skeleton) => {
            skeleton.order = order.clone();
            let guide = &mut skeleton.guide(&grid, Strategy::new(modes));
            Hierarchy::<T>::new(space, grid, guide)?
        }
        None => Hierarchy::<T>::new(space, grid, &mut Strategy::new(modes))?,
    };
    let (levels, softest) = (hierarchy.summaries.clone(), hierarchy.softest);
    if matches!(motions, Motions::Unknown) && block_size > 1 && levels.len() > 1 {
        notes.push(format!(
            "multigrid found {block_size} unknowns a node. If this is a solid, pass coordinates: its rotations \
             would save most of the iterations"
        ));
    }
    if !peers.is_alone() {
        let ranks: Vec<_> = levels.iter().map(|level| level.ranks.to_string()).collect();
        notes.push(format!("the multigrid's levels lie on these many ranks: {}", ranks.join(", ")));
    }
    let mut outline = Outline { levels, storage: T::NAME, block_size, notes };
    if outline.is_stalled() {
        outline.notes.push("multigrid could not coarsen this matrix far. M=\"cholesky\" may be quicker".into());
    }
    Ok((Metric::new(Multigrid(Cycle::new(space, hierarchy, scale, order)?, outline)), softest))
}

fn without_zeros(space: &Space, dense: &[f64]) -> Result<Csr<f64>> {
    let n = space.len();
    let filled = || dense.iter().enumerate().filter(|&(_, &value)| value != 0.0);
    let count = u32::try_from(filled().count()).map_err(|_| crate::layouts::ragged::too_large())? as usize;
    let (mut starts, mut columns) =
        (Vector::filled(&space.budget, n + 1, 0u32)?, Vector::filled(&space.budget, count, 0u32)?);
    let mut values = Vector::filled(&space.budget, count, 0.0)?;
    for ((column, slot), (at, &value)) in columns.iter_mut().zip(values.iter_mut()).zip(filled()) {
        (*column, *slot) = ((at % n) as u32, value);
        starts[at / n + 1] += 1;
    }
    (0..n).for_each(|i| starts[i + 1] += starts[i]);
    Ok(Csr::new(Arc::new(starts), Arc::new(columns), Arc::new(values)))
}
