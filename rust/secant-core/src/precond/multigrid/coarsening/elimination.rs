//! Exact elimination of unknowns with few neighbours, none of which is eliminated with them (Livne and
//! Brandt 2012). It adds almost no entries, takes no smoothing, and strips a graph of its leaves and chains.
//!
//! ```text
//! P = [-D⁻¹A_fc; I],    A⁻¹ = diag(D⁻¹, 0) + P (Pᵀ A P)⁻¹ Pᵀ
//! ```

use super::coarse_map::{CoarseMap, FINE};
use crate::Result;
use crate::precond::multigrid::grid::Grid;
use crate::runtime::{Space, Vector};

/// `None` unless at least a `share` of the unknowns can go, which have at most `degree` neighbours.
pub fn choose(space: &Space, grid: &Grid, degree: usize, share: f64) -> Result<Option<CoarseMap>> {
    let (a, halo, n) = (grid.matrix.view(), &grid.halo, grid.global.unknowns);
    let is_enough = |count: usize| count as f64 >= share * n as f64;
    let candidates = || (0..halo.own).filter(|&i| a.columns(i).len() <= degree + 1);
    if !is_enough(halo.comm.allreduce_counts([candidates().count()])?[0]) {
        return Ok(None);
    }
    let stays = &mut Vector::filled(&space.budget, halo.nodes(), 1u8)?[..];
    for is_own_colour in halo.comm.colours() {
        if is_own_colour {
            candidates().for_each(|i| stays[i] = a.columns(i).iter().fold(0, |any, &j| any | (stays[j as usize] ^ 1)));
        }
        halo.checked()?.update_ghosts(stays)?;
    }
    // Neighbours on ranks of one colour may both have been chosen. Then both stay.
    if halo.nodes() > halo.own {
        let ghosts = |i: usize| a.columns(i).iter().map(|&j| j as usize).filter(|&j| j >= halo.own);
        candidates().for_each(|i| stays[i] |= u8::from(ghosts(i).any(|j| stays[j] == 0)));
    }
    Ok(Some(CoarseMap::from_marks(space, halo, stays)?).filter(|coarse_map| is_enough(n - coarse_map.global)))
}

/// 1 for each unknown that is eliminated.
pub fn marks(space: &Space, coarse_map: &CoarseMap) -> Result<Vector<u8>> {
    let (mut marks, label) = (Vector::filled(&space.budget, coarse_map.of.len(), 0u8)?, &coarse_map.of[..]);
    space.fill(&mut marks, |i| u8::from(label[i] == FINE))?;
    Ok(marks)
}
