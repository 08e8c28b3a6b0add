//! One triangle by diagonals, with no indices at all: for stencils and bands.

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
}

/// Adds the diagonals that these rows use; gives up when there are more than `most`.
fn collect_offsets(
    matrix: CsrView<f64>,
    rows: impl Iterator<Item = usize>,
    offsets: &mut Vec<usize>,
    most: usize,
) -> Option<()> {
    for i in rows {
        for (j, _) in matrix.pairs(i).take_while(|&(j, _)| j < i) {
            if let Err(at) = offsets.binary_search_by(|offset| (i - j).cmp(offset)) {
                offsets.insert(at, i - j);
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
        collect_offsets(matrix, (0..64.min(n)).map(|k| k * 2_654_435_761 % n), &mut offsets, most)?;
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
        let mut layout = Self { n, offsets: offsets.to_vec(), values, stride };
        layout.refill(space, matrix)?;
        Some(Box::new(layout))
    }
}

/// `values[k] · x[k]`, for the rows of a chunk.
type Term<'a> = (&'a [f64], &'a [f64]);

impl Diagonals {
    /// Each diagonal's part in `len` rows from `top`: where its values start, and its first column.
    /// The main diagonal comes last. Where a column is outside the matrix, any finite value serves.
    fn runs(&self, top: usize, len: usize) -> impl Iterator<Item = (usize, isize)> {
        let both = self.offsets.iter().enumerate().flat_map(move |(k, &offset)| {
            let entry = k * self.stride + top;
            [(entry + offset, (top + offset) as isize), (entry, top as isize - offset as isize)]
                .into_iter()
                .skip(usize::from(offset == 0))
        });
        both.filter(move |&(_, column)| (1 - len as isize..self.n as isize).contains(&column))
    }
}

/// `y = Σ terms`, and returns the sum of `y` times the last term's `x`. Every slice of every term
/// is as long as `y` rounded up to whole groups.
fn add_terms<const PREFETCH: bool>(terms: &[Term], y: &mut [f64]) -> f64 {
    let len = y.len().next_multiple_of(GROUP);
    assert!(terms.iter().all(|(values, x)| values.len() == len && x.len() == len));
    let own = terms[terms.len() - 1].1;
    vectorized(
        #[inline(always)]
        move || {
            let mut energy = Lanes::ZERO;
            for (group, y) in y.chunks_mut(GROUP).enumerate() {
                let mut sums = [Lanes::ZERO; UNROLL];
                for (values, x) in terms {
                    for (u, sum) in sums.iter_mut().enumerate() {
                        let i = group * GROUP + u * LANES;
                        if PREFETCH {
                            prefetch(values.as_ptr().wrapping_add(i + 4 * GROUP));
                        }
                        // SAFETY: the assertion above.
                        *sum = *sum + unsafe { Lanes::load_unchecked(values, i) * Lanes::load_unchecked(x, i) };
                    }
                }
                for (u, sum) in sums.into_iter().enumerate() {
                    // SAFETY: as above.
                    energy = energy + sum * unsafe { Lanes::load_unchecked(own, group * GROUP + u * LANES) };
                }
                match y.len() {
                    GROUP => (0..UNROLL).for_each(|u| sums[u].store(y, u * LANES)),
                    left => y.copy_from_slice(&sums.map(|sum| sum.0).as_flattened()[..left]),
                }
            }
            energy.sum()
        },
    )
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
        let (len, values) = (rows.len().next_multiple_of(GROUP), &self.values[..]);
        let known = x.first as isize..(x.first + x.values.len()) as isize;
        let is_inside = |column: isize| known.start <= column && column + len as isize <= known.end;
        // Diagonals that run out of the matrix read a copy of that stretch of `x`, padded with zeros.
        let (mut padded, mut origin) = (Vec::new(), 0);
        if !is_inside((rows.start + self.reach()) as isize) || rows.start < self.reach() {
            let outside = self.runs(rows.start, len).map(|(_, column)| column).filter(|&column| !is_inside(column));
            let (first, last) =
                outside.fold((isize::MAX, isize::MIN), |(first, last), column| (first.min(column), last.max(column)));
            if first <= last {
                let copied = first.max(known.start)..(last + len as isize).min(known.end);
                padded.reserve((last - first) as usize + len);
                padded.resize((copied.start - first) as usize, 0.0);
                padded.extend_from_slice(x.at(&(copied.start as usize..copied.end as usize)));
                padded.resize((last - first) as usize + len, 0.0);
                origin = first;
            }
        }
        let mut terms = Vec::with_capacity(2 * self.offsets.len());
        self.runs(rows.start, len).for_each(|(entry, column)| {
            let source = if is_inside(column) {
                &x.values[(column - known.start) as usize..]
            } else {
                &padded[(column - origin) as usize..]
            };
            terms.push((&values[entry..][..len], &source[..len]));
        });
        let y = &mut y.values[rows.start - y.first..rows.end - y.first];
        if size_of_val(values) > 2 << 20 { add_terms::<true>(&terms, y) } else { add_terms::<false>(&terms, y) }
    }
}
