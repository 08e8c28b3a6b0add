//! Products with a matrix whose rows are short and uneven. The rows of each block are taken by their length, so that the
//! processor foresees the end of every loop.

use std::iter::zip;
use std::ops::Range;

use super::CsrView;
use crate::Result;
use crate::runtime::{Space, Vector};

/// Rows up to this length have a loop of their own.
const LONGEST: usize = 8;
/// A block has at most these many rows, and ends after these many entries. It stays in the cache.
const BLOCK: [usize; 2] = [2048, 16_384];

struct Block {
    rows: Range<usize>,
    /// Where the rows of each length end in the order. All the long ones come last.
    ends: [u16; LONGEST + 2],
}

#[derive(Default)]
pub struct ByLength {
    blocks: Vec<Block>,
    /// The rows of each block, counted from its first.
    order: Vector<u16>,
}

impl ByLength {
    pub fn new(space: &Space, starts: &[u32]) -> Result<Self> {
        let (n, class) = (starts.len() - 1, |row: &[u32]| ((row[1] - row[0]) as usize).min(LONGEST + 1));
        let (mut blocks, mut order, mut top) = (Vec::new(), Vector::filled(&space.budget, n, 0)?, 0);
        while top < n {
            let count =
                starts[top..n.min(top + BLOCK[0])].partition_point(|&start| (start - starts[top]) as usize <= BLOCK[1]);
            let (own, slots, mut ends) = (starts[top..=top + count].windows(2), &mut order[top..], [0u16; LONGEST + 2]);
            own.clone().for_each(|row| ends[class(row)] += 1);
            ends.iter_mut().fold(0, |total, end| total + std::mem::replace(end, total));
            for (i, row) in zip(0.., own) {
                slots[ends[class(row)] as usize] = i;
                ends[class(row)] += 1;
            }
            blocks.push(Block { rows: top..top + count, ends });
            top += count;
        }
        Ok(Self { blocks, order })
    }

    /// Calls `store(i, product, &mut out[i])` for each row `i` of the `matrix` that this was made for.
    #[inline(always)]
    pub fn multiply(
        &self,
        space: &Space,
        factors: (CsrView<f64>, &[f64]),
        out: &mut [f64],
        store: impl Fn(usize, f64, &mut f64) + Sync,
    ) -> Result<()> {
        self.visit::<true>(space, factors, out, store)
    }

    /// `out = matrix · x` in the rows that have entries. The others stay as they are.
    pub fn multiply_filled(&self, space: &Space, factors: (CsrView<f64>, &[f64]), out: &mut [f64]) -> Result<()> {
        self.visit::<false>(space, factors, out, |_, product, out| *out = product)
    }

    #[inline(always)]
    fn visit<const EMPTY_ROWS: bool>(
        &self,
        space: &Space,
        (matrix, x): (CsrView<f64>, &[f64]),
        mut out: &mut [f64],
        store: impl Fn(usize, f64, &mut f64) + Sync,
    ) -> Result<()> {
        let job = |(Block { rows, ends }, out): (&Block, &mut [f64])| {
            let (order, starts) = (&self.order[rows.clone()], &matrix.starts[rows.start..=rows.end]);
            let class = |length: usize| {
                order[length.checked_sub(1).map_or(0, |k| ends[k] as usize)..ends[length] as usize]
                    .iter()
                    .map(|&i| i as usize)
            };
            class(0).filter(|_| EMPTY_ROWS).for_each(|i| store(rows.start + i, 0.0, &mut out[i]));
            macro_rules! each_length {
                ($($length:literal)+) => {$(
                    class($length).for_each(|i| store(rows.start + i, short::<$length>(matrix, starts[i] as usize, x), &mut out[i]));
                )+};
            }
            each_length!(1 2 3 4 5 6 7 8);
            class(LONGEST + 1).for_each(|i| store(rows.start + i, long(matrix.row(rows.start + i), x), &mut out[i]));
        };
        let parts = self.blocks.iter().map(|block| (block, out.split_off_mut(..block.rows.len()).expect("its rows")));
        let work = (matrix.entries() + 2 * matrix.rows()) / 4;
        if self.blocks.len() <= 2 {
            parts.for_each(job);
            return Ok(());
        }
        space.for_work(work).parallel_for(parts, |part| {
            job(part);
            Ok(())
        })
    }
}

#[inline(always)]
fn short<const LENGTH: usize>(matrix: CsrView<f64>, start: usize, x: &[f64]) -> f64 {
    let (columns, values) = (&matrix.columns[start..start + LENGTH], &matrix.values[start..start + LENGTH]);
    (1..LENGTH).fold(values[0] * x[columns[0] as usize], |sum, k| sum + values[k] * x[columns[k] as usize])
}

#[inline(always)]
fn long((columns, values): (&[u32], &[f64]), x: &[f64]) -> f64 {
    let ((fours, columns), (four_values, values), mut sums) =
        (columns.as_chunks::<4>(), values.as_chunks::<4>(), [0.0; 4]);
    for (columns, values) in zip(fours, four_values) {
        (0..4).for_each(|k| sums[k] += values[k] * x[columns[k] as usize]);
    }
    zip(columns, values).fold((sums[0] + sums[1]) + (sums[2] + sums[3]), |sum, (&j, value)| sum + value * x[j as usize])
}
