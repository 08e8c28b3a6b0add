//! One triangle in slices with 16-bit columns: the fewest bytes for a matrix without diagonals.
//!
//! An entry serves its row and is scattered to its column. A thread scatters only into its own
//! rows, and picks up what later rows owe them in `finish`, so each sum has one order whatever
//! the threads. Entries too far from the diagonal for that to be cheap are stored twice instead.

use std::iter::zip;
use std::ops::Range;

use super::slices::{Pick, Slice, Slices};
use super::{Layout, Window};
use crate::kernels::csr::CsrView;
use crate::kernels::simd::{LANES, prefetch, without_gathers};
use crate::kernels::space::chunk_len;
use crate::kernels::{Space, Vector, blocks};

pub struct Sliced {
    reach: usize,
    /// The largest distance from the diagonal in `near`.
    band: usize,
    diagonal: Vector<f64>,
    /// Below the diagonal.
    near: Slices<u16>,
    /// Both triangles.
    far: Option<Slices<u32>>,
}

/// How many of a sorted row's columns come before `j`.
#[inline(always)]
fn before(columns: &[u32], j: usize) -> usize {
    if columns.first().is_none_or(|&first| first as usize >= j) {
        0
    } else {
        columns.partition_point(|&column| (column as usize) < j)
    }
}

fn near_entries(band: usize) -> impl Pick {
    move |i: usize, columns: &[u32]| [before(columns, i.saturating_sub(band))..before(columns, i), 0..0]
}

fn far_entries(band: usize) -> impl Pick {
    move |i: usize, columns: &[u32]| {
        [0..before(columns, i.saturating_sub(band)), before(columns, i + band + 1)..columns.len()]
    }
}

/// The columns from `back` before a chunk to `ahead` after it.
fn around(back: usize, ahead: usize, n: usize) -> impl Fn(&Range<usize>) -> Range<usize> + Sync {
    move |rows| rows.start.saturating_sub(back)..(rows.end + ahead).min(n)
}

impl Sliced {
    pub fn build(space: &Space, matrix: CsrView<f64>, reach: usize, room: usize) -> Option<Box<dyn Layout>> {
        let (n, chunk) = (matrix.rows(), chunk_len(matrix.rows()));
        let band = reach.min(usize::from(u16::MAX) - chunk).min(chunk.max(n / 4));
        let mut room = room.checked_sub(8 * n)?;
        let near = Slices::build(space, matrix, near_entries(band), around(band, 0, n), &mut room)?;
        let far = match band < reach {
            true => Some(Slices::build(space, matrix, far_entries(band), around(reach, reach, n), &mut room)?),
            false => None,
        };
        let mut diagonal = space.zeros().ok()?;
        space.each([&mut diagonal], |rows, [diagonal]| matrix.copy_diagonal(rows, diagonal));
        Some(Box::new(Self { reach, band, diagonal, near, far }))
    }
}

/// What a slice does with its transposed entries.
const GATHER: u8 = 0;
const SCATTER: u8 = 1;
/// Scatters to the rows of `y` only, and drops the rest.
const CLIP: u8 = 2;

/// The sums of a slice's rows. `x` and `y` point at its `base`, and `weights` holds its rows of `x`.
///
/// # Safety
/// `x` is readable at every column of the slice. `y` is writable at those in `writable` for `CLIP`,
/// and at all of them for `SCATTER`.
#[inline(always)]
unsafe fn slice_sums<I: Copy + Into<u32>, const MODE: u8>(
    table: &Slices<I>,
    slice: &Slice,
    (x, weights): (*const f64, &[f64; LANES]),
    (y, writable): (*mut f64, Range<isize>),
) -> [f64; LANES] {
    let steps = slice.steps.start as usize..slice.steps.end as usize;
    let (mut sums, mut dropped) = ([0.0; LANES], 0.0);
    for (columns, values) in
        zip(&table.columns.as_chunks::<LANES>().0[steps.clone()], &table.values.as_chunks::<LANES>().0[steps])
    {
        prefetch(values.as_ptr().wrapping_add(256));
        // All eight addresses are known before the first store, so no load waits on an unknown one.
        let columns = columns.map(|column| column.into() as usize);
        let values = *values;
        for lane in 0..LANES {
            // SAFETY: the caller's promise.
            sums[lane] += values[lane] * unsafe { *x.add(columns[lane]) };
        }
        for lane in (0..LANES).filter(|_| MODE != GATHER) {
            let outside = MODE == CLIP && !writable.contains(&(columns[lane] as isize));
            let target = std::hint::select_unpredictable(outside, &raw mut dropped, y.wrapping_add(columns[lane]));
            // SAFETY: the caller's promise.
            unsafe { *target += values[lane] * weights[lane] };
        }
    }
    sums
}

/// Applies one chunk of a table, and returns `Σ xᵢ · (row sum)ᵢ`. The row sums go into `y` if the
/// chunk is in it.
///
/// # Safety
/// `x` covers the chunk and every column that the table allows it. With `SCATTERS`, none of those
/// columns lies beyond the chunk.
#[inline(always)]
unsafe fn apply_chunk<I: Copy + Into<u32>, const SCATTERS: bool>(
    table: &Slices<I>,
    (c, top): (usize, usize),
    x: &Window<&[f64]>,
    y: &mut Window<&mut [f64]>,
) -> f64 {
    let end = y.first + y.values.len();
    let (own, mut energy) = (top < end, [0.0; LANES]);
    for slice in table.of_chunk(c).iter().filter(|slice| own || (slice.base as usize) < end) {
        let (base, rows) = (slice.base as usize, slice.rows.map(|row| top + usize::from(row)));
        let weights = rows.map(|i| x.values[i - x.first]);
        let input = (x.values[base - x.first..].as_ptr(), &weights);
        let shift = y.first as isize - base as isize;
        let output = (y.values.as_mut_ptr().wrapping_offset(-shift), shift..shift + y.values.len() as isize);
        // SAFETY: the caller's promise; `SCATTER` is chosen only when `y` holds all from `base` to the chunk's end.
        let sums = unsafe {
            match SCATTERS {
                false => slice_sums::<I, GATHER>(table, slice, input, output),
                true if own && base >= y.first => slice_sums::<I, SCATTER>(table, slice, input, output),
                true => slice_sums::<I, CLIP>(table, slice, input, output),
            }
        };
        for lane in (0..LANES).filter(|_| own) {
            y.values[rows[lane] - y.first] += sums[lane];
            energy[lane] += sums[lane] * weights[lane];
        }
    }
    energy.iter().sum()
}

impl Layout for Sliced {
    fn name(&self) -> &'static str {
        "sliced"
    }

    fn reach(&self) -> usize {
        self.reach
    }

    fn work_before(&self, row: usize) -> usize {
        let n = self.diagonal.len();
        6 * self.near.work_before(row, n) + self.far.as_ref().map_or(0, |far| 4 * far.work_before(row, n)) + row
    }

    fn multiply(&self, rows: Range<usize>, x: Window<&[f64]>, mut y: Window<&mut [f64]>) -> f64 {
        let (n, chunk) = (self.diagonal.len(), chunk_len(self.diagonal.len()));
        x.assert_covers(&rows, self.reach, n);
        assert!(rows.start % chunk == 0 && rows.end == (rows.start + chunk).min(n));
        let (own_x, own_y) = (x.at(&rows), &mut y.values[rows.start - y.first..rows.end - y.first]);
        blocks::set_product(own_y, &self.diagonal[rows.clone()], own_x);
        let (on_diagonal, place) = (blocks::dot(own_x, own_y), (rows.start / chunk, rows.start));
        // SAFETY: `build` allows a chunk only columns within `reach`, which `x` covers.
        without_gathers(
            #[inline(always)]
            || unsafe {
                let below = apply_chunk::<_, true>(&self.near, place, &x, &mut y);
                let far = match &self.far {
                    Some(far) => apply_chunk::<_, false>(far, place, &x, &mut y),
                    None => 0.0,
                };
                on_diagonal + 2.0 * below + far
            },
        )
    }

    fn refill(&mut self, space: &Space, matrix: CsrView<f64>) -> Option<()> {
        let (n, band) = (Some(self.diagonal.len()).filter(|&n| n == space.len())?, self.band);
        space.each([&mut self.diagonal], |rows, [diagonal]| matrix.copy_diagonal(rows, diagonal));
        self.near.fill(space, matrix, near_entries(band), around(band, 0, n))?;
        self.far
            .as_mut()
            .map_or(Some(()), |far| far.fill(space, matrix, far_entries(band), around(self.reach, self.reach, n)))
    }

    fn overhang(&self) -> usize {
        self.band
    }

    fn finish(&self, rows: Range<usize>, x: Window<&[f64]>, mut y: Window<&mut [f64]>) {
        let chunk = chunk_len(self.diagonal.len());
        x.assert_covers(&rows, 0, self.diagonal.len());
        assert!(x.first <= rows.start.saturating_sub(self.band) && rows.start >= y.first + y.values.len());
        // SAFETY: `near` allows a chunk only the columns from `band` before it to its end.
        without_gathers(
            #[inline(always)]
            || unsafe { apply_chunk::<_, true>(&self.near, (rows.start / chunk, rows.start), &x, &mut y) },
        );
    }
}
