//! A numbering in which neighbours lie close together in memory: breadth first, as Cuthill and McKee's (1969).

use std::sync::Arc;

use super::csr::{Csr, CsrView};
use super::cut;
use crate::Result;
use crate::runtime::{Space, Vector};

/// The vectors of a smaller matrix stay in the cache, in any order.
const CACHED_ROWS: usize = 60_000;
/// A product that reads more distant cache lines than this for each row gains from another order.
const MOST_LINES: f64 = 1.0;

#[derive(Clone)]
pub struct Renumbering {
    /// The old row of each new one, and the reverse.
    pub old: Vector<u32>,
    pub new: Vector<u32>,
    /// These many rows stay together.
    pub block: usize,
}

/// The cache lines of `x` that a product reads for each row, in some windows of rows.
fn lines_a_row(matrix: CsrView<f64>) -> f64 {
    const WINDOWS: usize = 16;
    const ROWS: usize = 128;
    let lines = |window: usize| {
        let top = (matrix.rows() - ROWS) * (2 * window + 1) / (2 * WINDOWS);
        let columns = (top..top + ROWS).flat_map(|i| matrix.row(i).0.iter().take(256));
        let mut lines: Vec<u32> = columns.map(|&j| j / 8).collect();
        lines.sort_unstable();
        // The processor fetches runs of lines ahead, and those of a nearby row are still there.
        let is_far = |line: u32| (8 * line as usize).abs_diff(top) > 16_384;
        lines.windows(2).filter(|pair| pair[1] > pair[0] + 1 && is_far(pair[1])).count()
    };
    (0..WINDOWS).map(lines).sum::<usize>() as f64 / (WINDOWS * ROWS) as f64
}

/// Whether a product with the matrix reads its vector far out of order.
pub fn is_scattered(matrix: CsrView<f64>) -> bool {
    matrix.rows() >= CACHED_ROWS && lines_a_row(matrix) > MOST_LINES
}

impl Renumbering {
    pub fn new(space: &Space, matrix: CsrView<f64>, block: usize) -> Result<Self> {
        let n = matrix.rows();
        let mut queue = Vector::filled(&space.budget, n / block + 1, 0u32)?;
        breadth_first(space, matrix, block, &mut queue)?;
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
        const STRETCH: usize = 1024;
        let (old, new, n) = (&self.old[..], &self.new[..], matrix.rows());
        let mut starts = Vector::filled(&space.budget, n + 1, 0u32)?;
        space.fill(&mut starts[1..], |i| matrix.row(old[i] as usize).0.len() as u32)?;
        starts.iter_mut().fold(0, |total, count| {
            *count += total;
            *count
        });
        let mut columns = Vector::filled(&space.budget, starts[n] as usize, 0u32)?;
        let mut values = Vector::filled(&space.budget, starts[n] as usize, 0.0)?;
        let cuts = || (0..n).step_by(STRETCH).chain([n]).map(|i| starts[i] as usize);
        let pieces = cut(&mut columns, cuts()).into_iter().zip(cut(&mut values, cuts()));
        space.parallel_for(old.chunks(STRETCH).zip(pieces), |(rows, (columns, values))| {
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
            Ok(())
        })?;
        Ok(Csr::new(Arc::new(starts), Arc::new(columns), Arc::new(values)))
    }
}

/// Lists the blocks of rows in `queue`, which has one place to spare.
fn breadth_first(space: &Space, matrix: CsrView<f64>, block: usize, queue: &mut [u32]) -> Result<()> {
    let (count, mut head, mut tail) = (queue.len() - 1, 0, 0);
    let seen = &mut Vector::filled(&space.budget, count, 0u8)?[..];
    for root in 0..count {
        queue[tail] = root as u32;
        tail += usize::from(std::mem::replace(&mut seen[root], 1) == 0);
        while head < tail {
            if head % (1 << 14) == 0 {
                space.poll()?;
            }
            if head + 8 < tail {
                matrix.prefetch_columns(queue[head + 8] as usize * block);
            }
            for &j in matrix.row(queue[head] as usize * block).0 {
                let j = if block == 1 { j } else { j / block as u32 };
                queue[tail] = j;
                tail += usize::from(std::mem::replace(&mut seen[j as usize], 1) == 0);
            }
            head += 1;
        }
    }
    Ok(())
}
