//! `P A Pᵀ = L D Lᵀ` column by column, for a factor too sparse to gain from dense panels. It is left-looking, and all its
//! indices are found once, since it serves a sequence of quasi-definite matrices with one pattern.

use std::array::from_fn;
use std::iter::zip;

use crate::Result;
use crate::kernels::simd::without_gathers;
use crate::runtime::{Space, Vector};
use crate::sparse::CsrView;
use crate::sparse::graph::NONE;

/// From this length on, a stretch of consecutive rows is worth a loop of its own, which is vectorised.
const LEAST_RUN: usize = 8;

pub struct Simplicial {
    /// The matrix's row at each place, and the reverse.
    order: Vector<u32>,
    places: Vector<u32>,
    /// The entries of `L` below its unit diagonal, by columns.
    starts: Vector<u32>,
    rows: Vector<u32>,
    values: Vector<f64>,
    /// The same entries by rows: each one's column, its index in `values`, and the end of its column.
    row_starts: Vector<u32>,
    row_entries: Vector<[u32; 3]>,
    /// The matrix's entries below the diagonal, by columns: each one's row, and its index in the matrix's lower triangle.
    source_starts: Vector<u32>,
    sources: Vector<[u32; 2]>,
    /// `D` and `D⁻¹`. Both are 0 for a row that is taken out.
    pivots: Vector<f64>,
    inverses: Vector<f64>,
    work: Vector<f64>,
}

/// Turns counts, which stand two places late, into starts that stand one place late. Filling then moves them home.
fn accumulate(counts: &mut [u32]) {
    (1..counts.len()).for_each(|k| counts[k] += counts[k - 1]);
}

impl Simplicial {
    /// For the pattern of the lower triangle of `matrix`, whose rows are sorted. The factor must have under 2³² entries.
    pub fn new(space: &Space, matrix: CsrView<f64>, order: Vector<u32>) -> Result<Self> {
        let (n, list) = (matrix.rows(), |len: usize, value: u32| Vector::filled(&space.budget, len, value));
        let (mut reverse, mut source_starts, mut upper_starts) = (list(n, 0)?, list(n + 2, 0)?, list(n + 2, 0)?);
        let (places, by_columns, by_rows) = (&mut reverse[..], &mut source_starts[..], &mut upper_starts[..]);
        zip(0.., &order[..]).for_each(|(place, &i)| places[i as usize] = place);
        let each_entry = |visit: &mut dyn FnMut(usize, usize, u32)| {
            for i in 0..n {
                for (at, &j) in zip(matrix.starts[i].., matrix.row(i).0).take_while(|&(_, &j)| (j as usize) < i) {
                    let (a, b) = (places[i] as usize, places[j as usize] as usize);
                    visit(a.max(b), a.min(b), at);
                }
            }
        };
        each_entry(&mut |row, column, _| {
            (by_rows[row + 2], by_columns[column + 2]) = (by_rows[row + 2] + 1, by_columns[column + 2] + 1)
        });
        accumulate(by_columns);
        accumulate(by_rows);
        let count = by_rows[n + 1] as usize;
        let (mut sources, mut earlier) = (Vector::filled(&space.budget, count, [0; 2])?, list(count, 0)?);
        let (slots, earlier) = (&mut sources[..], &mut earlier[..]);
        each_entry(&mut |row, column, at| {
            (slots[by_columns[column + 1] as usize], earlier[by_rows[row + 1] as usize]) =
                ([row as u32, at], column as u32);
            (by_columns[column + 1], by_rows[row + 1]) = (by_columns[column + 1] + 1, by_rows[row + 1] + 1);
        });

        // A row of `L` has the columns on the paths from those of the matrix up the elimination tree (Liu 1986).
        let (mut starts, mut row_starts, mut tree) = (list(n + 2, 0)?, list(n + 1, 0)?, vec![[NONE; 2]; n]);
        let (ends, mut columns) = (&mut starts[..], Vec::with_capacity(2 * count));
        for (k, row_end) in zip(0..n as u32, &mut row_starts[1..]) {
            tree[k as usize][1] = k;
            for mut j in earlier[by_rows[k as usize] as usize..by_rows[k as usize + 1] as usize].iter().copied() {
                while let [parent, seen] = &mut tree[j as usize]
                    && *seen != k
                {
                    columns.push(j);
                    ends[j as usize + 2] += 1;
                    (*seen, *parent) = (k, k.min(*parent));
                    j = *parent;
                }
            }
            *row_end = columns.len() as u32;
        }
        accumulate(ends);
        let (mut rows, mut row_entries) =
            (list(columns.len(), 0)?, Vector::filled(&space.budget, columns.len(), [0; 3])?);
        let (slots, entries) = (&mut rows[..], &mut row_entries[..]);
        for (k, row) in zip(0.., row_starts.windows(2)) {
            let row = row[0] as usize..row[1] as usize;
            for (entry, &j) in zip(&mut entries[row.clone()], &columns[row]) {
                let next = &mut ends[j as usize + 1];
                (slots[*next as usize], *entry) = (k, [j, *next, 0]);
                *next += 1;
            }
        }
        entries.iter_mut().for_each(|entry| entry[2] = ends[entry[0] as usize + 1]);
        let zeros = |len: usize| Vector::filled(&space.budget, len, 0.0);
        let (values, pivots, inverses, work) = (zeros(columns.len())?, zeros(n)?, zeros(n)?, zeros(n)?);
        Ok(Self {
            order,
            places: reverse,
            starts,
            rows,
            values,
            row_starts,
            row_entries,
            source_starts,
            sources,
            pivots,
            inverses,
            work,
        })
    }

    /// Factors the matrix with these `entries` and this `diagonal`, in which an infinite entry takes its row out. Each
    /// pivot moves the way of its diagonal entry by `shift` times its terms, so that rounding does not change its sign.
    /// Returns the number of negative pivots, or `None` if one is 0.
    pub fn factor(&mut self, entries: &[f64], diagonal: &[f64], shift: f64) -> Option<usize> {
        let (starts, rows, row_starts, row_entries) =
            (&self.starts[..], &self.rows[..], &self.row_starts[..], &self.row_entries[..]);
        let (values, pivots, inverses, work) =
            (&mut self.values[..], &mut self.pivots[..], &mut self.inverses[..], &mut self.work[..]);
        let (order, source_starts, sources) = (&self.order[..], &self.source_starts[..], &self.sources[..]);
        work.fill(0.0);
        without_gathers(
            #[inline(always)]
            || {
                let mut negatives = 0;
                for (k, &own) in order.iter().enumerate() {
                    let (own, column) = (diagonal[own as usize], starts[k] as usize..starts[k + 1] as usize);
                    if own.is_infinite() {
                        values[column].fill(0.0);
                        (pivots[k], inverses[k], negatives) = (0.0, 0.0, negatives + usize::from(own < 0.0));
                        continue;
                    }
                    for &[i, at] in &sources[source_starts[k] as usize..source_starts[k + 1] as usize] {
                        work[i as usize] = entries[at as usize];
                    }
                    let (mut pivot, mut terms) = (own, own.abs());
                    for &[j, at, end] in &row_entries[row_starts[k] as usize..row_starts[k + 1] as usize] {
                        let (entry, below) = (values[at as usize], at as usize + 1..end as usize);
                        let multiple = entry * pivots[j as usize];
                        (pivot, terms) = (pivot - multiple * entry, terms + (multiple * entry).abs());
                        subtract(work, &rows[below.clone()], &values[below], multiple);
                    }
                    pivot += (shift * terms).copysign(own);
                    if !pivot.is_normal() {
                        return None;
                    }
                    let inverse = pivot.recip();
                    (pivots[k], inverses[k], negatives) = (pivot, inverse, negatives + usize::from(pivot < 0.0));
                    for (value, &i) in zip(&mut values[column.clone()], &rows[column]) {
                        *value = std::mem::take(&mut work[i as usize]) * inverse;
                    }
                }
                Some(negatives)
            },
        )
    }

    /// `x = A⁻¹x`
    pub fn solve(&self, space: &Space, x: &mut [f64]) -> Result<()> {
        let mut storage = Vector::new_or_used(&space.budget, x.len(), 0.0)?.0;
        let (work, order, n) = (&mut storage[..], &self.order[..], x.len());
        let (starts, rows, values, inverses) =
            (&self.starts[..=n], &self.rows[..], &self.values[..], &self.inverses[..]);
        zip(&mut *work, order).for_each(|(entry, &i)| *entry = x[i as usize]);
        without_gathers(
            #[inline(always)]
            || {
                for (k, ends) in starts.windows(2).enumerate() {
                    let (column, known) = (ends[0] as usize..ends[1] as usize, work[k]);
                    subtract(work, &rows[column.clone()], &values[column], known);
                }
                for (k, ends) in starts.windows(2).enumerate().rev() {
                    let column = ends[0] as usize..ends[1] as usize;
                    work[k] = work[k] * inverses[k] - dot(work, &rows[column.clone()], &values[column]);
                }
            },
        );
        zip(x, &self.places[..]).for_each(|(x, &place)| *x = work[place as usize]);
        Ok(())
    }
}

/// `x[rows] -= multiple · values`. Four entries are loaded before any is stored, so that no load waits for a store.
#[inline(always)]
fn subtract(x: &mut [f64], rows: &[u32], values: &[f64], multiple: f64) {
    let ((fours, last_rows), (four_values, last_values)) = (rows.as_chunks::<4>(), values.as_chunks::<4>());
    if rows.len() >= LEAST_RUN && (rows[rows.len() - 1] - rows[0]) as usize == rows.len() - 1 {
        let run = x[rows[0] as usize..][..rows.len()].as_chunks_mut::<4>().0;
        zip(run, four_values).for_each(|(x, values)| *x = from_fn(|k| x[k] - multiple * values[k]));
    } else {
        for (&rows, values) in zip(fours, four_values) {
            let changed: [f64; 4] = from_fn(|k| x[rows[k] as usize] - multiple * values[k]);
            (0..4).for_each(|k| x[rows[k] as usize] = changed[k]);
        }
    }
    zip(last_rows, last_values).for_each(|(&i, value)| x[i as usize] -= multiple * value);
}

/// `valuesᵀx[rows]`. The first row comes last, since its entry of `x` has only just been found.
#[inline(always)]
fn dot(x: &[f64], rows: &[u32], values: &[f64]) -> f64 {
    let ((near, fours), (near_values, four_values), mut sums) =
        (rows.as_rchunks::<4>(), values.as_rchunks::<4>(), [0.0; 4]);
    for (rows, values) in zip(fours, four_values).rev() {
        (0..4).for_each(|k| sums[k] += values[k] * x[rows[k] as usize]);
    }
    let far = (sums[3] + sums[2]) + (sums[1] + sums[0]);
    zip(near, near_values).rev().fold(far, |sum, (&i, value)| sum + value * x[i as usize])
}
