//! A numbering in which neighbours lie close together in memory: breadth first, as Cuthill and McKee's (1969).

use std::ops::Range;

use super::graph::{NONE, breadth_first};
use super::{Csr, CsrView};
use crate::Result;
use crate::runtime::{Space, Vector};

#[derive(Clone)]
pub struct Renumbering {
    /// The old row of each new one, and the reverse. A new row that is [`NONE`] is a gap.
    pub old: Vector<u32>,
    pub new: Vector<u32>,
    /// These many rows stay together.
    pub block: usize,
}

impl Renumbering {
    pub fn new(space: &Space, matrix: CsrView<f64>, block: usize) -> Result<Self> {
        Self::of_blocks(space, &breadth_first(space, matrix, block, 0, |_, _| {})?[..matrix.rows() / block], block)
    }

    /// The order for the blocks that `self` makes of the matrix's rows: each comes where its first row is reached.
    pub fn of_own_blocks(&self, space: &Space, matrix: CsrView<f64>) -> Result<Self> {
        let (rows, count) = (breadth_first(space, matrix, 1, 0, |_, _| {})?, self.old.len() / self.block);
        let reached = rows[..matrix.rows()].iter().map(|&i| self.new[i as usize] / self.block as u32);
        let (mut blocks, mut is_seen) = (Vector::filled(&space.budget, count, 0u32)?, vec![false; count]);
        let firsts = reached.chain(0..count as u32).filter(|&k| !std::mem::replace(&mut is_seen[k as usize], true));
        blocks.iter_mut().zip(firsts).for_each(|(slot, k)| *slot = k);
        Self::of_blocks(space, &blocks, self.block)
    }

    fn of_blocks(space: &Space, blocks: &[u32], block: usize) -> Result<Self> {
        let old = space.tabulate(blocks.len() * block, |i| blocks[i / block] * block as u32 + (i % block) as u32)?;
        Self::from_old(space, old, blocks.len() * block, block)
    }

    /// `old` has each of the `rows` once.
    pub fn from_old(space: &Space, old: Vector<u32>, rows: usize, block: usize) -> Result<Self> {
        let mut new = Vector::filled(&space.budget, rows, 0u32)?;
        let places = &mut new[..];
        old.iter().zip(0..).filter(|&(&row, _)| row != NONE).for_each(|(&row, place)| places[row as usize] = place);
        Ok(Self { old, new, block })
    }

    /// This numbering, and then `next`, which has no gaps.
    pub fn then(&self, space: &Space, next: &Self) -> Result<Self> {
        let old = space.tabulate(next.old.len(), |place| self.old[next.old[place] as usize])?;
        Self::from_old(space, old, self.new.len(), self.block)
    }

    /// Lets the matrix have `columns`, of which those after its rows stay where they are.
    pub fn widen(&mut self, space: &Space, columns: usize) -> Result<()> {
        if columns > self.new.len() {
            let own = std::mem::replace(&mut self.new, Vector::filled(&space.budget, columns, 0u32)?);
            space.fill(&mut self.new, |j| own.get(j).map_or(j as u32, |&new| new))?;
        }
        Ok(())
    }

    /// The matrix in the new order, which has no gaps, with sorted rows.
    pub fn apply(&self, space: &Space, matrix: CsrView<f64>) -> Result<Csr<f64>> {
        let (old, new) = (&self.old[..], &self.new[..]);
        let fill = |rows: Range<usize>, columns: &mut [u32], values: &mut [f64]| {
            let rows = &old[rows];
            let (mut slots, mut keys) = (columns.iter_mut().zip(values), Vec::new());
            for (at, &i) in rows.iter().enumerate() {
                rows.get(at + 8).into_iter().for_each(|&later| matrix.prefetch(later as usize));
                let (columns, values) = matrix.row(i as usize);
                keys.clear();
                keys.extend(columns.iter().zip(0..).map(|(&j, at)| u64::from(new[j as usize]) << 32 | at));
                keys.sort_unstable();
                for (&key, (column, value)) in keys.iter().zip(&mut slots) {
                    (*column, *value) = ((key >> 32) as u32, values[key as u32 as usize]);
                }
            }
        };
        Csr::filled(&space.with_len(matrix.rows()), |i| matrix.row(old[i] as usize).0.len(), fill)
    }
}
