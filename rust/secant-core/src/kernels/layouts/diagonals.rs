//! One triangle by diagonals, with no indices at all: for stencils and bands.

use std::mem::MaybeUninit;
use std::ops::Range;

use super::{Layout, Window, cut};
use crate::kernels::csr::CsrView;
use crate::kernels::simd::{LANES, Lanes, prefetch, vectorized};
use crate::kernels::{Space, Vector};

const MOST_DIAGONALS: usize = 96;
/// Stored values for each entry of the triangle, beyond which indices are cheaper than zeros.
const MOST_FILL: f64 = 1.8;
/// Registers of rows taken together.
const UNROLL: usize = 4;
const GROUP: usize = UNROLL * LANES;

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
        collect_offsets(
            matrix,
            (0..(32 + n / 32).min(n).min(4096)).map(|k| (n - 1 + k * 2_654_435_761) % n),
            &mut offsets,
            most,
        )?;
        Self::with_offsets(space, matrix, &offsets).or_else(|| {
            collect_offsets(matrix, 0..n, &mut offsets, most)?;
            Self::with_offsets(space, matrix, &offsets)
        })
    }

    fn with_offsets(space: &Space, matrix: CsrView<f64>, offsets: &[usize]) -> Option<Box<dyn Layout>> {
        let n = matrix.rows();
        // An odd number of cache lines, so that the diagonals fall in different cache sets.
        let stride = n.next_multiple_of(GROUP) + LANES;
        let values = Vector::filled(&space.budget, offsets.len() * stride, 0.0).ok()?;
        let both =
            |(k, &offset): (usize, &usize)| [(k * stride + offset, offset as isize), (k * stride, -(offset as isize))];
        let runs = offsets.iter().enumerate().flat_map(both).take(2 * offsets.len() - 1).collect();
        let mut layout = Self { n, offsets: offsets.to_vec(), values, stride, runs };
        layout.refill(space, matrix)?;
        Some(Box::new(layout))
    }
}

/// The values of a diagonal for some rows, and the entries of `x` that they multiply.
type Term = (*const f64, *const f64);

/// `y = Σ terms`, and returns the sum of `y` times the last term's `x`. It takes `U` registers of rows
/// at a time: one where the terms are few enough to stay in registers, and otherwise several.
///
/// # Safety
/// Every term is readable for the length of `y`, rounded up to whole groups.
#[inline(always)]
unsafe fn add_terms<const U: usize, const PREFETCH: bool>(terms: impl AsRef<[Term]>, y: &mut [f64]) -> f64 {
    vectorized(
        #[inline(always)]
        move || {
            let (terms, mut energy) = (terms.as_ref(), Lanes::ZERO);
            // SAFETY: the caller's promise.
            let load = |start: *const f64, i: usize| unsafe { Lanes(start.add(i).cast::<[f64; LANES]>().read()) };
            for top in (0..y.len()).step_by(U * LANES) {
                let mut sums = [Lanes::ZERO; U];
                for &(values, x) in terms {
                    for (u, sum) in sums.iter_mut().enumerate() {
                        if PREFETCH {
                            prefetch(values.wrapping_add(top + u * LANES + 4 * GROUP));
                        }
                        *sum = *sum + load(values, top + u * LANES) * load(x, top + u * LANES);
                    }
                }
                for (u, sum) in sums.into_iter().enumerate() {
                    let i = top + u * LANES;
                    energy = energy + sum * load(terms[terms.len() - 1].1, i);
                    match y.len().saturating_sub(i) {
                        LANES.. => sum.store(y, i),
                        0 => {}
                        _ => store_part(sum.0, &mut y[i..]),
                    }
                }
            }
            energy.sum()
        },
    )
}

#[cold]
#[inline(never)]
fn store_part(sum: [f64; LANES], y: &mut [f64]) {
    y.copy_from_slice(&sum[..y.len()]);
}

/// `add_terms`, compiled for the count where that is small.
///
/// # Safety
/// As for `add_terms`.
unsafe fn add_any_terms<const PREFETCH: bool>(terms: &[Term], y: &mut [f64]) -> f64 {
    // SAFETY: the caller's promise.
    unsafe {
        match *terms {
            [a, b, c] => add_terms::<1, PREFETCH>([a, b, c], y),
            [a, b, c, d, e] => add_terms::<1, PREFETCH>([a, b, c, d, e], y),
            [a, b, c, d, e, f, g] => add_terms::<1, PREFETCH>([a, b, c, d, e, f, g], y),
            _ => add_terms::<UNROLL, PREFETCH>(terms, y),
        }
    }
}

/// Entries `range` of `x` in `buffer`, with zeros outside the window.
fn pad<'a>(x: &Window<&[f64]>, range: Range<isize>, buffer: &'a mut [MaybeUninit<f64>]) -> &'a [MaybeUninit<f64>] {
    let copied = range.start.max(x.first as isize) as usize..(range.end as usize).min(x.first + x.values.len());
    let (before, rest) = buffer[..range.len()].split_at_mut((copied.start as isize - range.start) as usize);
    let (inside, after) = rest.split_at_mut(copied.len());
    before.fill(MaybeUninit::new(0.0));
    std::iter::zip(inside, x.at(&copied)).for_each(|(slot, &entry)| *slot = MaybeUninit::new(entry));
    after.fill(MaybeUninit::new(0.0));
    &buffer[..range.len()]
}

impl Layout for Diagonals {
    fn name(&self) -> &'static str {
        "diagonals"
    }

    fn reach(&self) -> usize {
        self.offsets[0]
    }

    fn work_before(&self, row: usize) -> usize {
        row
    }

    /// Fails when an entry lies on none of the diagonals.
    fn refill(&mut self, space: &Space, matrix: CsrView<f64>) -> Option<()> {
        let (parts, offsets) = (matrix.split(space), &self.offsets[..]);
        let mut jobs: Vec<_> = parts.iter().map(|rows| (rows.clone(), Vec::new())).collect();
        for diagonal in self.values.chunks_mut(self.stride) {
            let pieces = cut(diagonal, parts.iter().map(|rows| rows.start).chain([self.n]));
            std::iter::zip(&mut jobs, pieces).for_each(|(job, piece)| job.1.push(piece));
        }
        let filled = space.map(jobs, |(rows, mut diagonals)| {
            for (at, i) in rows.enumerate() {
                let mut slots = std::iter::zip(offsets, &mut diagonals);
                for (j, &value) in matrix.pairs(i).take_while(|&(j, _)| j <= i) {
                    slots.find(|(offset, _)| **offset == i - j)?.1[at] = value;
                }
            }
            Some(())
        });
        filled.into_iter().collect()
    }

    fn multiply(&self, rows: Range<usize>, x: Window<&[f64]>, y: Window<&mut [f64]>) -> f64 {
        let (top, len, values) = (rows.start as isize, rows.len().next_multiple_of(GROUP), &self.values[..]);
        let known = x.first as isize..(x.first + x.values.len()) as isize;
        let is_inside = |column: isize| known.start <= column && column + len as isize <= known.end;
        let meets_matrix = |column: isize| -(len as isize) < column && column < self.n as isize;

        // Diagonals that run out of the matrix read a copy of that stretch of `x`, padded with zeros.
        let (mut on_stack, mut on_heap) = ([MaybeUninit::uninit(); 2048], Vec::new());
        let (mut padded, mut origin): (&[MaybeUninit<f64>], _) = (&[], 0);
        if !(is_inside(top - self.reach() as isize) && is_inside(top + self.reach() as isize)) {
            let columns = self
                .runs
                .iter()
                .map(|(_, column)| top + column)
                .filter(|&column| meets_matrix(column) && !is_inside(column));
            if let Some((first, last)) =
                columns.fold(None, |hull, column| {
                    Some(hull.map_or((column, column), |(first, last): (isize, isize)| {
                        (first.min(column), last.max(column))
                    }))
                })
            {
                let stretch = first..last + len as isize;
                on_heap.reserve(if stretch.len() > on_stack.len() { stretch.len() } else { 0 });
                let buffer =
                    if stretch.len() > on_stack.len() { on_heap.spare_capacity_mut() } else { &mut on_stack[..] };
                (padded, origin) = (pad(&x, stretch, buffer), first);
            }
        }
        let (mut terms, mut count) = ([MaybeUninit::<Term>::uninit(); 2 * MOST_DIAGONALS], 0);
        for (entry, column) in self.runs.iter().map(|&(entry, column)| (rows.start + entry, top + column)) {
            let source = match is_inside(column) {
                true => x.values[(column - known.start) as usize..][..len].as_ptr(),
                false if meets_matrix(column) => padded[(column - origin) as usize..][..len].as_ptr().cast(),
                false => continue,
            };
            // Where a diagonal has ended, the next one's values meet the zeros.
            terms[count].write((values[entry..][..len].as_ptr(), source));
            count += 1;
        }
        let y = &mut y.values[rows.start - y.first..rows.end - y.first];
        // SAFETY: the first `count` terms were written, each from two slices of `len` initialised entries.
        unsafe {
            let terms = std::slice::from_raw_parts(terms.as_ptr().cast(), count);
            if size_of_val(values) > 2 << 20 {
                add_any_terms::<true>(terms, y)
            } else {
                add_any_terms::<false>(terms, y)
            }
        }
    }
}
