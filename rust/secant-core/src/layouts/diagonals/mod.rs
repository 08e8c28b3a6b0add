//! One triangle by diagonals (the DIA format), with no indices at all: for stencils and bands.

mod product;

use std::iter::zip;
use std::ops::Range;

use super::{Format, Layout, Window};
use crate::kernels::simd::LANES;
use crate::runtime::disjoint::cut;
use crate::runtime::{Space, Vector};
use crate::sparse::CsrView;
use crate::sparse::probing::sample;

const MOST_DIAGONALS: usize = 96;
/// Stored values for each entry of the triangle, beyond which indices are cheaper than zeros.
const MOST_FILL: f64 = 1.8;
/// One row in 32 is searched for diagonals before the copy, but no more than these many.
const MOST_SAMPLED: usize = 4096;
/// Registers of rows taken together.
const UNROLL: usize = 4;
const GROUP: usize = UNROLL * LANES;
/// The values of a larger matrix are asked for early.
const CACHED_BYTES: usize = 2 << 20;

pub struct Diagonals {
    n: usize,
    /// Falling distances below the main diagonal, down to 0.
    offsets: Vec<usize>,
    /// `values[k · stride + i] = A[i, i - offsets[k]]`, and 0 outside the matrix.
    values: Vector<f64>,
    stride: usize,
    /// Both triangles' diagonals, the main one last: where row 0's value is, and its column.
    runs: Vec<(usize, isize)>,
}

/// Adds the diagonals that these rows use; gives up when there are more than `most`.
fn collect_offsets(
    matrix: CsrView<f64>,
    rows: impl Iterator<Item = usize>,
    offsets: &mut Vec<usize>,
    most: usize,
) -> Option<()> {
    for i in rows {
        let mut k = 0;
        for (j, _) in matrix.pairs(i).take_while(|&(j, _)| j < i) {
            while offsets[k] > i - j {
                k += 1;
            }
            if offsets[k] != i - j {
                offsets.insert(k, i - j);
            }
        }
        (offsets.len() <= most).then_some(())?;
    }
    Some(())
}

impl Diagonals {
    pub fn build(space: &Space, matrix: CsrView<f64>, room: usize) -> Option<Box<dyn Layout>> {
        let n = matrix.rows();
        let worthwhile = MOST_FILL * (matrix.entries() + n) as f64 / 2.0 / n.max(1) as f64;
        let most = MOST_DIAGONALS.min(worthwhile as usize).min(room / (8 * n.max(1)));
        // A sample of rows usually shows every diagonal, or that there are too many.
        let mut offsets = vec![0];
        collect_offsets(matrix, sample(n, (32 + n / 32).min(MOST_SAMPLED)), &mut offsets, most)?;
        Self::with_offsets(space, matrix, &offsets).or_else(|| {
            collect_offsets(matrix, 0..n, &mut offsets, most)?;
            Self::with_offsets(space, matrix, &offsets)
        })
    }

    fn with_offsets(space: &Space, matrix: CsrView<f64>, offsets: &[usize]) -> Option<Box<dyn Layout>> {
        let n = matrix.rows();
        // An odd number of cache lines, so that the diagonals fall in different cache sets.
        let stride = n.next_multiple_of(GROUP) + LANES;
        let values = Vector::filled(&space.budget, offsets.len() * stride + GROUP, 0.0).ok()?;
        let both =
            |(k, &offset): (usize, &usize)| [(k * stride + offset, offset as isize), (k * stride, -(offset as isize))];
        let runs = offsets.iter().enumerate().flat_map(both).take(2 * offsets.len() - 1).collect();
        let mut layout = Self { n, offsets: offsets.to_vec(), values, stride, runs };
        layout.refill(space, matrix)?;
        Some(Box::new(layout))
    }
}

impl Layout for Diagonals {
    fn format(&self) -> Format {
        Format::Diagonals
    }

    fn half_bandwidth(&self) -> usize {
        self.offsets[0]
    }

    fn work_before(&self, row: usize) -> usize {
        row
    }

    /// Fails when an entry lies on none of the diagonals.
    fn refill(&mut self, space: &Space, matrix: CsrView<f64>) -> Option<()> {
        let (parts, offsets) = (matrix.split(space), &self.offsets[..]);
        let mut jobs: Vec<_> = parts.iter().map(|rows| (rows.clone(), Vec::new())).collect();
        for diagonal in self.values.chunks_exact_mut(self.stride) {
            let pieces = cut(diagonal, parts.iter().map(|rows| rows.start).chain([self.n]));
            zip(&mut jobs, pieces).for_each(|(job, piece)| job.1.push(piece));
        }
        let filled = space.map(jobs, |(rows, mut diagonals)| {
            for (at, i) in rows.enumerate() {
                let mut slots = zip(offsets, &mut diagonals);
                for (j, &value) in matrix.pairs(i).take_while(|&(j, _)| j <= i) {
                    slots.find(|(offset, _)| **offset == i - j)?.1[at] = value;
                }
            }
            Some(())
        });
        filled.into_iter().collect()
    }

    fn multiply(&self, rows: Range<usize>, x: Window<&[f64]>, y: Window<&mut [f64]>) -> f64 {
        x.assert_covers(&rows, self.half_bandwidth(), self.n);
        let y = &mut y.values[rows.start - y.first..rows.end - y.first];
        match size_of_val(&self.values[..]) > CACHED_BYTES {
            true => self.apply_any::<true>(rows, x, y),
            false => self.apply_any::<false>(rows, x, y),
        }
    }
}
