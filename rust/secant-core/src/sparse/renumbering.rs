//! A numbering in which neighbours lie close together in memory: breadth first, as Cuthill and McKee's (1969).

use std::ops::Range;

use super::graph::breadth_first;
use super::{Csr, CsrView};
use crate::Result;
use crate::runtime::{Space, Vector};

#[derive(Clone)]
pub struct Renumbering {
    /// The old row of each new one, and the reverse.
    pub old: Vector<u32>,
    pub new: Vector<u32>,
    /// These many rows stay together.
    pub block: usize,
}

impl Renumbering {
    pub fn new(space: &Space, matrix: CsrView<f64>, block: usize) -> Result<Self> {
        let n = matrix.rows();
        let queue = breadth_first(space, matrix, block, 0, |_, _| {})?;
        let (mut old, mut new) = (Vector::filled(&space.budget, n, 0u32)?, Vector::filled(&space.budget, n, 0u32)?);
        space.fill(&mut old, |i| queue[i / block] * block as u32 + (i % block) as u32)?;
        let places = &mut new[..];
        old.iter().enumerate().for_each(|(i, &row)| places[row as usize] = i as u32);
        Ok(Self { old, new, block })
    }

    /// Lets the matrix have `columns`, of which those after its rows stay where they are.
    pub fn widen(&mut self, space: &Space, columns: usize) -> Result<()> {
        if columns > self.new.len() {
            let own = std::mem::replace(&mut self.new, Vector::filled(&space.budget, columns, 0u32)?);
            space.fill(&mut self.new, |j| own.get(j).map_or(j as u32, |&new| new))?;
        }
        Ok(())
    }

    /// The matrix in the new order, with sorted rows.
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
