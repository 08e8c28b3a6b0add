//! Exact elimination of unknowns with few neighbours, none of which is eliminated with them (Livne and
//! Brandt 2012). It adds almost no entries, takes no smoothing, and strips a graph of its leaves and chains.
//!
//! ```text
//! P = [-D⁻¹A_fc; I],    A⁻¹ = diag(D⁻¹, 0) + P (Pᵀ A P)⁻¹ Pᵀ
//! ```

use super::grid::Grid;
use super::labels::{FINE, Labels};
use crate::Result;
use crate::layouts::ragged::{Narrow, Shape};
use crate::runtime::{Space, Vector};

/// `None` unless at least a `share` of the unknowns can go, which have at most `degree` neighbours.
pub fn choose(space: &Space, grid: &Grid, degree: usize, share: f64) -> Result<Option<Labels>> {
    let (a, halo, n) = (grid.matrix.view(), &grid.halo, grid.whole.unknowns);
    let is_enough = |count: usize| count as f64 >= share * n as f64;
    let candidates = || (0..halo.own).filter(|&i| a.columns(i).len() <= degree + 1);
    if !is_enough(halo.peers.total([candidates().count()])?[0]) {
        return Ok(None);
    }
    let stays = &mut Vector::filled(&space.budget, halo.nodes(), 1u8)?[..];
    for is_own_turn in halo.peers.turns() {
        if is_own_turn {
            candidates().for_each(|i| stays[i] = a.columns(i).iter().fold(0, |any, &j| any | (stays[j as usize] ^ 1)));
        }
        halo.checked()?.fill(stays)?;
    }
    // Neighbours that went in the same turn both stay.
    if halo.nodes() > halo.own {
        let ghosts = |i: usize| a.columns(i).iter().map(|&j| j as usize).filter(|&j| j >= halo.own);
        candidates().for_each(|i| stays[i] |= u8::from(ghosts(i).any(|j| stays[j] == 0)));
    }
    Ok(Some(Labels::numbering(space, halo, stays)?).filter(|labels| is_enough(n - labels.whole)))
}

pub fn interpolation(space: &Space, grid: &Grid, labels: &Labels) -> Result<Narrow> {
    let (a, label, diagonal) = (grid.matrix.view(), &labels.of[..], &grid.diagonal[..]);
    Narrow::new(
        space,
        Shape::scalar(grid.len(), labels.count()),
        || Ok(()),
        |(), i, columns, values| {
            if label[i] != FINE {
                (columns[0], values[0]) = (label[i], 1.0);
                return 1;
            }
            let (coarse, inverse) = (a.pairs(i).filter(|&(j, _)| label[j] != FINE), -diagonal[i].recip());
            let slots = columns.iter_mut().zip(values).zip(coarse);
            slots.fold(0, |count, ((column, weight), (j, value))| {
                (*column, *weight) = (label[j], (value * inverse) as f32);
                count + 1
            })
        },
    )
}

/// 1 for each unknown that is eliminated.
pub fn marks(space: &Space, labels: &Labels) -> Result<Vector<u8>> {
    let (mut marks, label) = (Vector::filled(&space.budget, labels.of.len(), 0u8)?, &labels.of[..]);
    space.fill(&mut marks, |i| u8::from(label[i] == FINE))?;
    Ok(marks)
}
