//! The C/F splitting (Ruge and Stüben 1987), made greedily: an unknown becomes coarse unless it already depends
//! strongly on a coarse one.

use super::coarse_map::CoarseMap;
use super::strength::Graph;
use crate::Result;
use crate::ranks::Halo;
use crate::runtime::{Space, Vector};

/// Unknowns are taken in classes of falling influence, and within each in their order, which keeps grids regular.
/// An unknown has an influence of 1 if others depend on it as much as it does on them.
const CLASSES: [f32; 5] = [1.5, 1.2, 0.99, 0.8, 0.5];

pub fn split(space: &Space, graph: Graph, halo: &Halo) -> Result<CoarseMap> {
    let n = graph.len();
    let mut classes = Vector::filled(&space.budget, n, 0u8)?;
    let mut influence = Vector::filled(&space.budget, halo.nodes() + 1, 0f32)?;
    let sums = &mut influence[..];
    for i in 0..n {
        let per_total = graph.weights(i).map(|(_, weight)| weight).sum::<f32>().recip();
        graph.batches::<4>(i, |columns, weights| {
            let before = columns.map(|j| sums[j as usize]);
            (0..4).for_each(|k| sums[columns[k] as usize] = before[k] + weights[k] * per_total);
        });
    }
    halo.checked()?.add_to_owners(sums)?;
    space.fill(&mut classes, |i| CLASSES.iter().map(|&least| u8::from(influence[i] < least)).sum())?;
    drop(influence);
    let is_coarse = &mut Vector::filled(&space.budget, halo.nodes() + 1, 0u8)?[..];
    for class in 0..=CLASSES.len() as u8 {
        for is_own_colour in halo.comm.colours() {
            space.poll()?;
            if is_own_colour {
                choose(graph, &classes, class, is_coarse);
            }
            halo.checked()?.update_ghosts(is_coarse)?;
        }
    }
    CoarseMap::from_marks(space, halo, is_coarse)
}

fn choose(graph: Graph, classes: &[u8], class: u8, is_coarse: &mut [u8]) {
    for (word, classes) in classes.chunks(64).enumerate() {
        let mut members =
            classes.iter().enumerate().fold(0u64, |bits, (at, &own)| bits | u64::from(own == class) << at);
        while members != 0 {
            let i = 64 * word + members.trailing_zeros() as usize;
            let mut is_covered = u8::from(graph.neighbours(i).is_empty());
            graph.batches::<4>(i, |columns, _| {
                is_covered |= columns.iter().fold(0, |any, &j| any | is_coarse[j as usize])
            });
            (is_coarse[i], members) = (is_covered ^ 1, members & (members - 1));
        }
    }
}
