//! The product with a packed matrix.

use std::iter::zip;
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use super::{BlockSell, CHUNK, Chunk, Kind, MOST_BLOCK};
use crate::kernels::real::Real;
use crate::kernels::simd::{LANES, lanes, prefetch, without_gathers};
use crate::runtime::Space;
use crate::runtime::disjoint::Disjoint;
use crate::runtime::pool::Padded;
use crate::sparse::with_sizes;

/// How many steps early the matrix is prefetched.
const AHEAD: usize = 48;

/// Takes some rows, their sums in the product, and their part of the output.
pub type Finish<'a, T> = &'a (dyn Fn(Range<usize>, &[T], &mut [T]) + Sync);

impl<T: Real> BlockSell<T> {
    /// Hands `A x` to `finish`, a chunk of rows at a time. The vectors may be longer than need be.
    pub fn multiply(&self, space: &Space, x: &[T], out: &mut [T], finish: Finish<T>) {
        let ([high, wide], count) = (self.shape.block, self.chunks.len());
        assert!(x.len() >= self.shape.columns * wide && out.len() >= self.shape.rows * high);
        let (space, out) = (space.for_work(self.entries), Disjoint::new(out));
        let parts = space.threads().min(count);
        let cursors: SmallVec<[_; 2]> = (0..parts).map(|part| Padded(AtomicUsize::new(count * part / parts))).collect();
        space.run(parts, &|own: usize| {
            let mut sums = [T::default(); CHUNK + MOST_BLOCK];
            // A thread that has done its own part helps with the others'.
            for part in (own..parts).chain(0..own) {
                let claims = std::iter::repeat_with(|| cursors[part].0.fetch_add(1, Relaxed));
                for k in claims.take_while(|&k| k < count * (part + 1) / parts) {
                    let rows = k * self.chunk_rows * high..self.shape.rows.min((k + 1) * self.chunk_rows) * high;
                    self.sum_chunk(&self.chunks[k], x, &mut sums);
                    // SAFETY: each chunk is claimed once.
                    finish(rows.clone(), &sums[..rows.len()], unsafe { out.write(rows) });
                }
            }
        });
    }

    fn sum_chunk(&self, chunk: &Chunk, x: &[T], sums: &mut [T]) {
        without_gathers(
            #[inline(always)]
            || {
                with_sizes!(
                    block = self.shape.block,
                    [[1, 1], [2, 2], [3, 3], [6, 6], [3, 6], [6, 3]],
                    self.sum_slices(block, chunk, x, sums)
                )
            },
        )
    }

    #[inline(always)]
    fn sum_slices(&self, [high, wide]: [usize; 2], chunk: &Chunk, x: &[T], out: &mut [T]) {
        let (mut words, area) = (&self.words[chunk.words.clone()], high * wide);
        let mut values = self.values[chunk.values.clone()].as_chunks::<LANES>().0;
        for slice in &chunk.slices {
            let (steps, mut sums) = (slice.steps as usize, [[T::default(); LANES]; MOST_BLOCK]);
            let blocks = values.split_off(..steps * area).expect("a slice's values").chunks_exact(area);
            let mut take = |each: usize| words.split_off(..steps * each).expect("a slice's columns");
            let joined = |[low, high]: [u16; 2]| (u32::from(low) | u32::from(high) << 16) as usize;
            // SAFETY: every column was checked against the shape, and `x` has at least that size.
            unsafe {
                match slice.kind {
                    Kind::Run => {
                        for (block, &first) in zip(blocks, take(2).as_chunks().0) {
                            add_step([high, wide], block, x, &mut sums, lanes(|lane| joined(first) + lane));
                        }
                    }
                    Kind::Near => {
                        let from_base = std::hint::black_box(x.get_unchecked(slice.base as usize * wide..));
                        for (block, near) in zip(blocks, take(LANES).as_chunks::<LANES>().0) {
                            prefetch(near.as_ptr().wrapping_add(AHEAD * LANES));
                            add_step([high, wide], block, from_base, &mut sums, lanes(|lane| usize::from(near[lane])));
                        }
                    }
                    Kind::Far => {
                        for (block, far) in zip(blocks, take(2 * LANES).as_chunks().0.as_chunks::<LANES>().0) {
                            prefetch(far.as_ptr().wrapping_add(AHEAD * LANES));
                            add_step([high, wide], block, x, &mut sums, lanes(|lane| joined(far[lane])));
                        }
                    }
                }
            }
            for r in 0..high {
                if slice.is_long {
                    out[usize::from(slice.rows[0]) * high + r] = sums[r].into_iter().fold(T::default(), |a, b| a + b);
                    continue;
                }
                for lane in 0..LANES {
                    // SAFETY: a row is at most the chunk's length, and `out` has a block to spare.
                    unsafe { *out.get_unchecked_mut(usize::from(slice.rows[lane]) * high + r) = sums[r][lane] };
                }
            }
        }
    }
}

/// Adds one block of each lane's row to its sums.
///
/// # Safety
/// `x` has all of these columns.
#[inline(always)]
unsafe fn add_step<T: Real>(
    [high, wide]: [usize; 2],
    block: &[[T; LANES]],
    x: &[T],
    sums: &mut [[T; LANES]],
    columns: [usize; LANES],
) {
    for line in 0..(high * wide).div_ceil(2) {
        prefetch(block.as_ptr().wrapping_add(2 * line + AHEAD));
    }
    for c in 0..wide {
        // SAFETY: the caller's promise.
        let x = lanes(
            #[inline(always)]
            |lane| unsafe { *x.get_unchecked(columns[lane] * wide + c) },
        );
        for r in 0..high {
            T::add_products(&mut sums[r], block[r * wide + c], x);
        }
    }
}
