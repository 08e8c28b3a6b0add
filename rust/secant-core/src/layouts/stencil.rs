//! The entries off the diagonal of a symmetric matrix on a grid, by the diagonals of one triangle. For a multigrid's
//! smoother it takes the place of [`super::block_sell`], in under half the memory.

use std::iter::zip;

use super::block_sell::{Finish, NEGLIGIBLE, Scaled};
use crate::Result;
use crate::kernels::real::Real;
use crate::kernels::simd::vectorized;
use crate::runtime::{Space, Vector};
use crate::sparse::probing::sample;

/// The rows of a chunk, whose sums stay in the first-level cache.
const CHUNK: usize = 2048;
/// A stencil of 27 points has these many.
const MOST_DIAGONALS: usize = 13;
/// The diagonals may have this many places for each entry of the triangle.
const MOST_FILL: f64 = 1.5;
const SAMPLED_ROWS: usize = 256;

pub struct Stencil<T> {
    rows: usize,
    /// The distances below the main diagonal, and `A[i, i - distance]` at each `i`.
    diagonals: Vec<(usize, Vector<T>)>,
}

impl<T: Real> Stencil<T> {
    /// `None` unless the matrix, which has these many `entries`, lies on a few diagonals.
    pub fn new(space: &Space, Scaled { matrix, left, right, .. }: Scaled<f64>, entries: usize) -> Result<Option<Self>> {
        let rows = matrix.shape.rows;
        if matrix.shape.area() > 1 || matrix.shape.columns != rows {
            return Ok(None);
        }
        let lower = |i: usize| matrix.pairs(i).filter(move |&(j, _)| j < i);
        let mut distances: Vec<usize> = sample(rows, SAMPLED_ROWS)
            .flat_map(|i| lower(i).take(MOST_DIAGONALS + 1).map(move |(j, _)| i - j))
            .collect();
        distances.sort_unstable();
        distances.dedup();
        let places = 2 * distances.len() * rows;
        if distances.len() > MOST_DIAGONALS || places as f64 > MOST_FILL * entries.saturating_sub(rows) as f64 {
            return Ok(None);
        }
        let diagonal = |&distance: &usize| Ok((distance, Vector::filled(&space.budget, rows, T::default())?));
        let mut diagonals = distances.iter().map(diagonal).collect::<Result<Vec<_>>>()?;
        let mut chunks: Vec<_> = diagonals.iter_mut().map(|(_, values)| values.chunks_mut(CHUNK)).collect();
        let pieces = (0..rows).step_by(CHUNK).map(|top| (top, chunks.iter_mut().flat_map(Iterator::next).collect()));
        let mut fits = vec![true; rows.div_ceil(CHUNK)];
        space.parallel_for(zip(pieces, &mut fits), |((top, mut pieces), fits): ((_, Vec<&mut [T]>), _)| {
            for i in top..rows.min(top + CHUNK) {
                for (j, value) in lower(i) {
                    let value = left[i] * value * right[j];
                    match distances.iter().position(|&distance| distance == i - j) {
                        Some(k) => pieces[k][i - top] = T::of(if value.abs() > NEGLIGIBLE { value } else { 0.0 }),
                        None => *fits = false,
                    }
                }
            }
            Ok(())
        })?;
        Ok(fits.iter().all(|&fits| fits).then_some(Self { rows, diagonals }))
    }

    pub fn entries(&self) -> usize {
        2 * self.rows * self.diagonals.len()
    }

    /// Hands `A x` to `finish`, a chunk of rows at a time.
    pub fn multiply(&self, space: &Space, x: &[T], out: &mut [T], finish: Finish<T>) {
        let (space, n) = (space.for_work(self.entries()), self.rows);
        let share = n.div_ceil(space.threads()).next_multiple_of(CHUNK).max(CHUNK);
        space.map(zip((0..).step_by(share), out[..n].chunks_mut(share)).collect(), |(first, out)| {
            let mut sums = [T::default(); CHUNK];
            for (top, out) in zip((first..).step_by(CHUNK), out.chunks_mut(CHUNK)) {
                let (end, sums) = (top + out.len(), &mut sums[..out.len()]);
                sums.fill(T::default());
                for &(distance, ref values) in &self.diagonals {
                    let start = distance.clamp(top, end);
                    add_products(&mut sums[start - top..], &values[start..], &x[start.saturating_sub(distance)..]);
                    add_products(sums, &values[n.min(top + distance)..], &x[n.min(top + distance)..]);
                }
                finish(top..end, sums, out);
            }
        });
    }
}

/// `sums += a · b` entry by entry, as far as all three reach.
fn add_products<T: Real>(sums: &mut [T], a: &[T], b: &[T]) {
    vectorized(
        #[inline(always)]
        || zip(sums, zip(a, b)).for_each(|(sum, (&a, &b))| *sum = *sum + a * b),
    );
}
