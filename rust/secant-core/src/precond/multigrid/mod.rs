//! Algebraic multigrid: one V-cycle, as a fixed symmetric positive definite `M`.
//!
//! On several ranks, each holds some rows of each level, whose columns go on to ghosts: see [`crate::ranks`].

mod coarsening;
mod cycle;
mod dense_rows;
mod finest;
mod grid;
mod hierarchy;
mod method;
mod near_null_space;
mod nodes;
mod prolongation;
mod reuse;
mod smoothing;
mod solid;
mod stiff_rows;
mod strategy;
mod summary;
#[cfg(test)]
mod tests;

use cycle::VCycle;
use dense_rows::without_dense_rows;
use finest::Finest;
use hierarchy::Hierarchy;
pub use method::ENTRY;
pub use near_null_space::{Modes, NearNullSpace};
use reuse::SavedTransfers;
pub use solid::Solid;
use stiff_rows::StiffRows;
use strategy::Elements;
pub use summary::Summary;

use super::method::RUN_VECTORS;
use super::{Apply, Assembled, Preconditioner, Settings};
use crate::costs::{self, Size};
use crate::kernels::real::Real;
use crate::operator::Stored;
use crate::runtime::Space;
use crate::sparse::Csr;
use crate::{Error, Result};

/// In float32 a cycle's rounding errors grow as the root of `1/λ_min(D⁻¹A)`, and cost iterations below this.
const LEAST_EIGENVALUE_IN_SINGLE: f64 = 1e-10;

struct Multigrid<T>(VCycle<T>, Summary);

impl<T: Real> Apply<f64> for Multigrid<T> {
    fn apply(&self, space: &Space, g: &[f64], z: &mut [f64]) -> Result<()> {
        let finest = &self.1.levels[0];
        let timer = costs::v_cycle(Size { rows: finest.unknowns, entries: finest.entries }).start();
        self.0.apply(space, g, z).map(|()| timer.stop())
    }

    fn summary(&self) -> Option<&Summary> {
        Some(&self.1)
    }
}

/// Transfers that are `saved` are reused, or recorded if there are none yet. They must be from a matrix with the same
/// pattern.
fn multigrid(
    space: &Space,
    entries: &Assembled,
    settings: &Settings,
    saved: Option<&mut SavedTransfers>,
) -> Result<(Preconditioner<f64>, Summary)> {
    let mut own = space.for_set_up();
    own.reducer = None;
    let cycle = entries.comm().collectively(|| with_rows_apart(&own, entries, settings, saved))?;
    let summary = cycle.summary().expect("a multigrid").clone();
    Ok((cycle, summary))
}

/// On one process, dense and stiff rows get a treatment of their own.
fn with_rows_apart(
    space: &Space,
    entries: &Assembled,
    settings: &Settings,
    saved: Option<&mut SavedTransfers>,
) -> Result<Preconditioner<f64>> {
    let mut matrix = match &entries.matrix {
        Stored::Sparse(matrix) => matrix.clone(),
        Stored::Dense(values) => Csr::from_dense(space, (**values).as_ref())?,
    };
    let is_serial = entries.off_diagonal.is_none();
    if is_serial {
        matrix = without_dense_rows(space, matrix.view())?.unwrap_or(matrix);
    }
    let grounds: Vec<usize> = entries.null_space.iter().flat_map(|null| null.grounds()).collect();
    let order = saved.as_ref().and_then(|saved| saved.order.clone());
    let finest = || {
        let rows = (&matrix, entries.off_diagonal, &entries.comm());
        Finest::new(space, rows, entries.diagonal(space)?, &grounds, settings, order.clone())
    };
    let cycle = in_enough_digits(space, finest, &settings.near_null_space, saved)?;
    if !is_serial {
        return Ok(cycle);
    }
    // The stiff rows come last, since the cycle can do without them if they do not fit beside the run's vectors.
    let room = space.budget.lease(8 * RUN_VECTORS * space.len());
    match room.and_then(|_room| StiffRows::new(space, matrix.view(), &entries.diagonal(space)?)) {
        Ok(Some(stiff)) => Ok(stiff.around(cycle)),
        Ok(None) | Err(Error::Memory { .. }) => Ok(cycle),
        Err(error) => Err(error),
    }
}

/// In float32, unless the hierarchy shows that to be too rough.
fn in_enough_digits(
    space: &Space,
    finest: impl Fn() -> Result<Finest>,
    near_null_space: &NearNullSpace,
    mut saved: Option<&mut SavedTransfers>,
) -> Result<Preconditioner<f64>> {
    let first = finest()?;
    let mut elements = first.strategy.elements;
    let mut single = stored_as::<f32>(space, first, near_null_space, saved.as_deref_mut());
    let again = |elements: Elements| -> Result<Finest> {
        let mut again = finest()?;
        again.strategy.elements = elements;
        Ok(again)
    };
    // A lattice whose coarse factor does not fit is coarsened as any solid is.
    if elements == Elements::SlenderStruts && matches!(single, Err(Error::Memory { .. })) {
        elements = Elements::Ordinary;
        single = stored_as::<f32>(space, again(elements)?, near_null_space, saved.as_deref_mut());
    }
    let (single, least_eigenvalue) = single?;
    if least_eigenvalue >= LEAST_EIGENVALUE_IN_SINGLE {
        return Ok(single);
    }
    drop(single);
    Ok(stored_as::<f64>(space, again(elements)?, near_null_space, saved)?.0)
}

/// Also returns an upper bound on the least eigenvalue of `D⁻¹A`.
fn stored_as<T: Real>(
    space: &Space,
    finest: Finest,
    near_null_space: &NearNullSpace,
    saved: Option<&mut SavedTransfers>,
) -> Result<(Preconditioner<f64>, f64)> {
    let Finest { grid, mut strategy, numbering, order, scale } = finest;
    let (block_size, comm) = (grid.halo.width, grid.halo.comm.clone());
    let hierarchy = match saved {
        Some(saved) => {
            saved.order = order;
            let reusing = &mut saved.reusing(&grid, strategy);
            Hierarchy::<T>::new(space, grid, reusing)?
        }
        None => Hierarchy::<T>::new(space, grid, &mut strategy)?,
    };
    let (levels, least_eigenvalue) = (hierarchy.summaries.clone(), hierarchy.least_eigenvalue);
    let (has_given_modes, is_distributed) = (near_null_space.is_given(), !comm.is_serial());
    let summary = Summary { levels, storage: T::NAME, block_size, has_given_modes, is_distributed, stiff_rows: 0 };
    Ok((
        Preconditioner::new(Multigrid(
            VCycle::new(space, hierarchy.levels, hierarchy.lengths, scale, numbering)?,
            summary,
        )),
        least_eigenvalue,
    ))
}
