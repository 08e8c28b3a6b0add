//! Sliced ELLPACK storage: eight rows of similar length side by side, so that there is no branch
//! for each row and little padding.

use std::iter::zip;
use std::ops::Range;

use crate::kernels::simd::LANES;
use crate::runtime::disjoint::cut;
use crate::runtime::sharing::Part;
use crate::runtime::space::chunk_len;
use crate::runtime::{Lease, Space, Vector};
use crate::sparse::CsrView;

pub(super) struct Slice {
    /// Its rows, counted from the start of their chunk. Spare lanes repeat one, with no entries.
    pub rows: [u16; LANES],
    /// Its steps in `columns` and `values`, where a step has an entry for each lane.
    pub steps: Range<u32>,
    /// Its first column. The stored ones count from here, and lie in its chunk's `allowed` range.
    pub base: u32,
}

pub(super) struct Sell<I> {
    slices: Vec<Slice>,
    /// The first slice of each chunk, and the end of the last.
    chunk_starts: Vec<u32>,
    /// Padding is a zero in the row's own column.
    pub columns: Vector<I>,
    pub values: Vector<f64>,
    _lease: Lease,
}

/// Which entries of a sorted row go into a table: two runs of positions.
pub(super) trait Pick: Fn(usize, &[u32]) -> [Range<usize>; 2] + Sync {}
impl<F: Fn(usize, &[u32]) -> [Range<usize>; 2] + Sync> Pick for F {}

/// Sorts one chunk's rows by length and slices them; `steps` is left as `0..width`.
fn plan(matrix: CsrView<f64>, rows: Range<usize>, pick: &impl Pick, slices: &mut Vec<Slice>) {
    let mut order: Vec<u64> = Vec::with_capacity(rows.len());
    let mut firsts = Vec::with_capacity(rows.len());
    for i in rows.clone() {
        let columns = matrix.row(i).0;
        let [left, right] = pick(i, columns);
        let first = left.clone().chain(right.clone()).next();
        firsts.push(first.map_or(i as u32, |at| columns[at].min(i as u32)));
        order.extend(first.map(|_| ((left.len() + right.len()) as u64) << 16 | (i - rows.start) as u64));
    }
    order.sort_unstable();
    // From the long end, so that the spare lanes fall among the shortest rows.
    for group in order.rchunks(LANES) {
        let rows = std::array::from_fn(|lane| group[lane.min(group.len() - 1)] as u16);
        let base = rows.iter().fold(u32::MAX, |base, &row: &u16| base.min(firsts[usize::from(row)]));
        slices.push(Slice { rows, steps: 0..(group[group.len() - 1] >> 16) as u32, base });
    }
}

impl<I: Copy + Default + Send + Sync + 'static + TryFrom<usize>> Sell<I> {
    /// `allowed` gives the columns that a chunk's rows may use. Takes its bytes out of `room`.
    pub fn build(
        space: &Space,
        matrix: CsrView<f64>,
        pick: impl Pick,
        allowed: impl Fn(&Range<usize>) -> Range<usize> + Sync,
        room: &mut usize,
    ) -> Option<Self> {
        let parts = space.parts(|row| matrix.starts[row] as usize + 8 * row);
        let planned = space.map(parts.into_vec(), |Part { chunks, .. }| {
            let mut slices = Vec::new();
            let count = |c: usize| {
                let before = slices.len();
                plan(matrix, space.rows_of(c..c + 1), &pick, &mut slices);
                (slices.len() - before) as u32
            };
            (chunks.map(count).collect::<Vec<_>>(), slices)
        });
        let (mut slices, mut chunk_starts, mut steps) = (Vec::new(), vec![0], 0u32);
        for (counts, part) in planned {
            counts.into_iter().for_each(|count| chunk_starts.push(chunk_starts[chunk_starts.len() - 1] + count));
            slices.extend(part);
        }
        for slice in &mut slices {
            slice.steps = steps..steps.checked_add(slice.steps.end)?;
            steps = slice.steps.end;
        }
        let (steps, table) = (steps as usize, size_of_val(&slices[..]));
        *room = room.checked_sub(steps * LANES * (8 + size_of::<I>()) + table)?;
        let columns = Vector::filled(&space.budget, steps * LANES, I::default()).ok()?;
        let values = Vector::filled(&space.budget, steps * LANES, 0.0).ok()?;
        let mut this = Self { slices, chunk_starts, columns, values, _lease: space.budget.lease(table).ok()? };
        this.fill(space, matrix, pick, allowed)?;
        Some(this)
    }

    /// Copies the entries in, and checks every column.
    pub fn fill(
        &mut self,
        space: &Space,
        matrix: CsrView<f64>,
        pick: impl Pick,
        allowed: impl Fn(&Range<usize>) -> Range<usize> + Sync,
    ) -> Option<()> {
        let (mut columns, mut values) = (std::mem::take(&mut self.columns), std::mem::take(&mut self.values));
        let parts: Vec<_> =
            space.parts(|row| self.work_before(row, space.len())).into_iter().map(|part| part.chunks).collect();
        let cuts = || parts.iter().map(|chunks| chunks.start).chain([space.chunks()]).map(|c| self.steps_before(c));
        let jobs =
            zip(parts.clone(), zip(cut(columns.as_chunks_mut().0, cuts()), cut(values.as_chunks_mut().0, cuts())));
        let filled = space.map(jobs.collect(), |(chunks, (columns, values))| {
            let skipped = self.steps_before(chunks.start);
            for c in chunks {
                let rows = space.rows_of(c..c + 1);
                for slice in self.of_chunk(c) {
                    let steps = slice.steps.start as usize - skipped..slice.steps.end as usize - skipped;
                    slice.fill(
                        matrix,
                        rows.start,
                        &pick,
                        allowed(&rows),
                        &mut columns[steps.clone()],
                        &mut values[steps],
                    )?;
                }
            }
            Some(())
        });
        filled.into_iter().collect::<Option<()>>()?;
        (self.columns, self.values) = (columns, values);
        Some(())
    }
}

impl Slice {
    fn fill<I: Copy + TryFrom<usize>>(
        &self,
        matrix: CsrView<f64>,
        top: usize,
        pick: &impl Pick,
        allowed: Range<usize>,
        columns: &mut [[I; LANES]],
        values: &mut [[f64; LANES]],
    ) -> Option<()> {
        let base = Some(self.base as usize).filter(|base| allowed.contains(base))?;
        let index = |j: usize| {
            Some(j.wrapping_sub(base))
                .filter(|&offset| offset < allowed.end - base)
                .and_then(|offset| I::try_from(offset).ok())
        };
        for (lane, &row) in self.rows.iter().enumerate() {
            let (i, mut step) = (top + usize::from(row), 0);
            if lane == 0 || row != self.rows[lane - 1] {
                let (row_columns, row_values) = matrix.row(i);
                for run in pick(i, row_columns) {
                    let slots = zip(columns.get_mut(step..)?, &mut values[step..]);
                    step += run.len();
                    for ((column, slot), (&j, &value)) in zip(slots, zip(&row_columns[run.clone()], &row_values[run])) {
                        (column[lane], slot[lane]) = (index(j as usize)?, value);
                    }
                }
            }
            let own = index(i)?;
            columns.get_mut(step..)?.iter_mut().for_each(|column| column[lane] = own);
        }
        Some(())
    }
}

impl<I> Sell<I> {
    pub fn of_chunk(&self, c: usize) -> &[Slice] {
        &self.slices[self.chunk_starts[c] as usize..self.chunk_starts[c + 1] as usize]
    }

    pub fn steps_before(&self, c: usize) -> usize {
        self.slices[..self.chunk_starts[c] as usize].last().map_or(0, |slice| slice.steps.end as usize)
    }

    /// The steps and slices before `row`, which starts a chunk of `n` rows, or is `n`.
    pub fn work_before(&self, row: usize, n: usize) -> usize {
        let c = row.div_ceil(chunk_len(n));
        self.steps_before(c) + 2 * self.chunk_starts[c] as usize
    }
}
