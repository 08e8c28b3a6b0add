//! Exact elimination of unknowns with few neighbours, none of which is eliminated with them (Livne and
//! Brandt 2012). It adds almost no entries, takes no smoothing, and strips a graph of its leaves and chains.
//!
//! ```text
//! P = [-D⁻¹A_fc; I],    A⁻¹ = diag(D⁻¹, 0) + P (Pᵀ A P)⁻¹ Pᵀ
//! ```

use super::grid::Grid;
use super::splitting::{FINE, Labels};
use crate::Result;
use crate::layouts::ragged::{Narrow, Ragged, Shape};
use crate::runtime::{Space, Vector};

/// `None` unless at least a `share` of the unknowns can go, which have at most `degree` neighbours.
pub fn choose(space: &Space, matrix: &Ragged<f64>, degree: usize, share: f64) -> Result<Option<Labels>> {
    let (a, n) = (matrix.view(), matrix.shape.rows);
    let is_enough = |count: usize| count as f64 >= share * n as f64;
    if !is_enough((0..n).filter(|&i| a.columns(i).len() <= degree + 1).count()) {
        return Ok(None);
    }
    let stays = &mut Vector::filled(&space.budget, n, 1u8)?[..];
    for i in 0..n {
        let columns = a.columns(i);
        if columns.len() <= degree + 1 {
            stays[i] = columns.iter().fold(0, |any, &j| any | (stays[j as usize] ^ 1));
        }
    }
    Ok(Some(Labels::numbering(space, stays)?).filter(|labels| is_enough(n - labels.count)))
}

pub fn interpolation(space: &Space, grid: &Grid, labels: &Labels) -> Result<Narrow> {
    let (a, label, diagonal) = (grid.matrix.view(), &labels.of[..], &grid.diagonal[..]);
    Narrow::new(
        space,
        Shape::scalar(grid.len(), labels.count),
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
pub fn marks(space: &Space, labels: Labels) -> Result<Vector<u8>> {
    let (mut marks, label) = (Vector::filled(&space.budget, labels.of.len(), 0u8)?, &labels.of[..]);
    space.fill(&mut marks, |i| u8::from(label[i] == FINE))?;
    Ok(marks)
}
