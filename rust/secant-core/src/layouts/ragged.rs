//! A rectangular sparse matrix of equal blocks, whose rows lie anywhere in its arrays. Threads can build
//! one in a single pass, without knowing the rows' lengths.

use std::hint::select_unpredictable;
use std::iter::zip;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::csr::Csr;
use crate::ranks::Communicator;
use crate::runtime::{Scratch, Shared, Space, Vector};
use crate::{Error, Result};

pub trait Value: Copy + Default + Into<f64> + Send + Sync + 'static {}
impl Value for f32 {}
impl Value for f64 {}

#[derive(Clone, Copy)]
pub struct Shape {
    /// Both in blocks.
    pub rows: usize,
    pub columns: usize,
    /// A block's height and width. Its values go by rows.
    pub block: [usize; 2],
}

impl Shape {
    pub fn scalar(rows: usize, columns: usize) -> Self {
        Self { rows, columns, block: [1, 1] }
    }

    #[inline(always)]
    pub fn area(&self) -> usize {
        self.block[0] * self.block[1]
    }
}

#[derive(Clone)]
pub struct BlockCsr<T> {
    pub shape: Shape,
    /// The number of blocks.
    pub blocks: usize,
    /// Row `i` reaches from `bounds[stride · i]` to the next.
    bounds: Shared<u32>,
    stride: usize,
    columns: Shared<u32>,
    values: Shared<T>,
}

#[derive(Clone, Copy)]
pub struct BlockCsrView<'a, T> {
    pub shape: Shape,
    bounds: &'a [u32],
    stride: usize,
    /// The entries that are left off the end of each row.
    hidden: usize,
    columns: &'a [u32],
    values: &'a [T],
}

impl<'a, T: Copy> BlockCsrView<'a, T> {
    #[inline(always)]
    fn span(&self, i: usize) -> Range<usize> {
        let bounds = &self.bounds[self.stride * i..][..2];
        bounds[0] as usize..bounds[1] as usize - self.hidden
    }

    /// For a matrix whose rows each end in an entry of another kind.
    #[inline(always)]
    pub fn without_last(self) -> Self {
        Self { hidden: 1, ..self }
    }

    #[inline(always)]
    pub fn columns(&self, i: usize) -> &'a [u32] {
        &self.columns[self.span(i)]
    }

    /// The columns and values of a row of a matrix without blocks.
    #[inline(always)]
    pub fn row(&self, i: usize) -> (&'a [u32], &'a [T]) {
        let span = self.span(i);
        (&self.columns[span.clone()], &self.values[span])
    }

    /// The blocks of a row, end to end.
    pub fn values(&self, i: usize) -> &'a [T] {
        let (span, area) = (self.span(i), self.shape.area());
        &self.values[span.start * area..span.end * area]
    }

    #[inline(always)]
    pub fn pairs(&self, i: usize) -> impl Iterator<Item = (usize, T)> + use<'a, T> {
        let (columns, values) = self.row(i);
        std::iter::zip(columns, values).map(|(&j, &value)| (j as usize, value))
    }

    /// A row of scalars, `N` entries at a time. The last few are zeros in the column after the matrix's last.
    #[inline(always)]
    pub fn batches<const N: usize>(&self, i: usize, mut body: impl FnMut([u32; N], [T; N]))
    where
        T: Default,
    {
        let (Range { mut start, end }, spare) = (self.span(i), self.shape.columns as u32);
        while start < end {
            let (mut columns, mut values) = ([spare; N], [T::default(); N]);
            // Reading past the row's end, where the arrays allow it, saves a branch on its length.
            if let (Some(ahead), Some(entries)) =
                (self.columns[start..].first_chunk::<N>(), self.values[start..].first_chunk::<N>())
            {
                let left = (end - start).min(N) as u32;
                for k in 0..N {
                    columns[k] = select_unpredictable((k as u32) < left, ahead[k], spare);
                    values[k] = select_unpredictable((k as u32) < left, entries[k], T::default());
                }
            } else {
                columns[..end - start].copy_from_slice(&self.columns[start..end]);
                values[..end - start].copy_from_slice(&self.values[start..end]);
            }
            body(columns, values);
            start += N;
        }
    }

    /// The blocks of a row. `area` is passed so that it can be a constant.
    #[inline(always)]
    pub fn blocks(&self, i: usize, area: usize) -> impl Iterator<Item = (usize, &'a [T])> + use<'a, T> {
        let span = self.span(i);
        let values = self.values[span.start * area..span.end * area].chunks_exact(area);
        std::iter::zip(&self.columns[span], values).map(|(&j, block)| (j as usize, block))
    }
}

/// Where a row's entries are appended.
#[derive(Default)]
pub struct RowBuffer<T> {
    pub columns: Vec<u32>,
    pub values: Vec<T>,
}

impl<T> RowBuffer<T> {
    #[inline(always)]
    pub fn push(&mut self, column: usize, value: T) {
        self.columns.push(column as u32);
        self.values.push(value);
    }

    /// Appends the entries that are marked, without a branch on the marks.
    #[inline(always)]
    pub fn push_marked<const N: usize>(&mut self, columns: [u32; N], values: [T; N], marks: [bool; N])
    where
        T: Copy,
    {
        let (start, mut count) = (self.columns.len(), 0);
        self.columns.extend_from_slice(&columns);
        self.values.extend_from_slice(&values);
        let kept = (&mut self.columns[start..][..N], &mut self.values[start..][..N]);
        for k in 0..N {
            (kept.0[count], kept.1[count]) = (columns[k], values[k]);
            count += usize::from(marks[k]);
        }
        self.columns.truncate(start + count);
        self.values.truncate(start + count);
    }

    fn clear(&mut self) {
        self.columns.clear();
        self.values.clear();
    }
}

/// A recipe for each row, with the scratch memory that it takes.
pub struct Builder<'a, T, W> {
    space: &'a Space,
    shape: Shape,
    scratch: Scratch<'a, (W, RowBuffer<T>)>,
    row: Recipe<'a, T, W>,
}

type Recipe<'a, T, W> = Box<dyn Fn(&mut W, usize, &mut RowBuffer<T>) + Sync + 'a>;

impl<'a, T: Value, W: Send> Builder<'a, T, W> {
    pub fn new(
        space: &'a Space,
        shape: Shape,
        scratch: impl Fn() -> Result<W> + Sync + 'a,
        row: impl Fn(&mut W, usize, &mut RowBuffer<T>) + Sync + 'a,
    ) -> Self {
        Self { space, shape, scratch: Scratch::new(move || Ok((scratch()?, RowBuffer::default()))), row: Box::new(row) }
    }

    /// About how many blocks there will be, from a sample of the rows.
    pub fn estimate(&self) -> Result<usize> {
        const GROUP: usize = 16;
        let (rows, total) = (self.shape.rows, AtomicUsize::new(0));
        let groups = (rows / GROUP / 32).clamp(1, 128);
        self.space.parallel_for(0..if rows > 0 { groups } else { 0 }, |group| {
            self.scratch.with(|(scratch, entries)| {
                entries.clear();
                (group * GROUP..(group + 1) * GROUP)
                    .for_each(|k| (self.row)(scratch, (k + 1) * 2_654_435_761 % rows, entries));
                total.fetch_add(entries.columns.len(), Relaxed);
                Ok(())
            })
        })?;
        Ok((total.into_inner() as f64 * rows as f64 / (groups * GROUP) as f64) as usize)
    }

    pub fn build(self) -> Result<BlockCsr<T>> {
        let estimate = self.estimate()?;
        self.build_about(estimate)
    }

    /// Takes a second pass if there are many more blocks than `estimate`.
    pub fn build_about(self, estimate: usize) -> Result<BlockCsr<T>> {
        let (space, shape, mut capacity) = (self.space, self.shape, estimate + estimate / 4 + 4096);
        let mut bounds = Vector::filled(&space.budget, 2 * shape.rows, 0u32)?;
        let stretch = (shape.rows / (16 * space.threads())).clamp(8, 2048);
        loop {
            if capacity > u32::MAX as usize {
                return Err(too_large());
            }
            let mut columns = Vector::filled(&space.budget, capacity, 0u32)?;
            let mut values = Vector::filled(&space.budget, capacity * shape.area(), T::default())?;
            let room = std::sync::Mutex::new((0, &mut columns[..], &mut values[..]));
            space.parallel_for(bounds.chunks_mut(2 * stretch).enumerate(), |(k, bounds)| {
                self.scratch.with(|(scratch, entries)| {
                    entries.clear();
                    for (i, bounds) in (k * stretch..).zip(bounds.chunks_exact_mut(2)) {
                        bounds[0] = entries.columns.len() as u32;
                        (self.row)(scratch, i, entries);
                        bounds[1] = entries.columns.len() as u32;
                    }
                    let mut room = room.lock().expect("nothing panics under the lock");
                    let (start, columns) = (room.0, room.1.split_off_mut(..entries.columns.len()));
                    let values = room.2.split_off_mut(..entries.values.len());
                    room.0 += entries.columns.len();
                    drop(room);
                    if let Some((columns, values)) = columns.zip(values) {
                        columns.copy_from_slice(&entries.columns);
                        values.copy_from_slice(&entries.values);
                        bounds.iter_mut().for_each(|bound| *bound = bound.wrapping_add(start as u32));
                    }
                    Ok(())
                })
            })?;
            let blocks = room.into_inner().expect("nothing panics under the lock").0;
            if blocks <= std::mem::replace(&mut capacity, blocks) {
                let (bounds, columns, values) = (Arc::new(bounds), Arc::new(columns), Arc::new(values));
                return Ok(BlockCsr { shape, blocks, bounds, stride: 2, columns, values });
            }
        }
    }
}

/// The most entries in a row of a [`Ell`] matrix.
pub const ELL_WIDTH: usize = 4;

/// A matrix of scalars with the same room for every row. What is left of it holds zeros, in the column after the last.
pub struct Ell {
    pub matrix: BlockCsr<f32>,
}

impl Ell {
    /// `row` fills the first places of a row, and returns how many.
    pub fn new<W: Send>(
        space: &Space,
        shape: Shape,
        scratch: impl Fn() -> Result<W> + Sync,
        row: impl Fn(&mut W, usize, &mut [u32; ELL_WIDTH], &mut [f32; ELL_WIDTH]) -> usize + Sync,
    ) -> Result<Self> {
        const STRETCH: usize = 512;
        if ELL_WIDTH * shape.rows > u32::MAX as usize {
            return Err(too_large());
        }
        let mut bounds = Vector::filled(&space.budget, 2 * shape.rows, 0u32)?;
        let mut columns = Vector::filled(&space.budget, ELL_WIDTH * shape.rows, 0u32)?;
        let mut values = Vector::filled(&space.budget, ELL_WIDTH * shape.rows, 0f32)?;
        let (scratch, blocks) = (Scratch::new(scratch), AtomicUsize::new(0));
        let entries = zip(columns.as_chunks_mut().0.chunks_mut(STRETCH), values.as_chunks_mut().0.chunks_mut(STRETCH));
        space.parallel_for(
            zip(bounds.as_chunks_mut().0.chunks_mut(STRETCH), entries).enumerate(),
            |(k, (bounds, (columns, values)))| {
                scratch.with(|scratch| {
                    let mut total = 0;
                    for (i, (bounds, (columns, values))) in (k * STRETCH..).zip(zip(bounds, zip(columns, values))) {
                        *columns = [shape.columns as u32; ELL_WIDTH];
                        let count = row(scratch, i, columns, values);
                        (*bounds, total) =
                            ([ELL_WIDTH * i, ELL_WIDTH * i + count].map(|bound| bound as u32), total + count);
                    }
                    blocks.fetch_add(total, Relaxed);
                    Ok(())
                })
            },
        )?;
        let (bounds, columns, values) = (Arc::new(bounds), Arc::new(columns), Arc::new(values));
        Ok(Self { matrix: BlockCsr { shape, blocks: blocks.into_inner(), bounds, stride: 2, columns, values } })
    }

    /// The columns and the values of each row, with the padding.
    pub fn rows(&self) -> (&[[u32; ELL_WIDTH]], &[[f32; ELL_WIDTH]]) {
        let view = self.matrix.view();
        (view.columns.as_chunks().0, view.values.as_chunks().0)
    }
}

pub fn too_large() -> Error {
    Error::Invalid("a level of the multigrid would have over 2³² entries".into())
}

impl BlockCsr<f64> {
    /// The same arrays, as a matrix with `width` columns.
    pub fn of(matrix: &Csr<f64>, width: usize) -> Self {
        let (Csr { starts, columns, values, .. }, view) = (matrix.clone(), matrix.view());
        Self {
            shape: Shape::scalar(view.rows(), width),
            blocks: view.entries(),
            bounds: starts,
            stride: 1,
            columns,
            values,
        }
    }
}

impl<T: Value> BlockCsr<T> {
    pub fn view(&self) -> BlockCsrView<'_, T> {
        let Self { shape, bounds, stride, columns, values, .. } = self;
        BlockCsrView {
            shape: *shape,
            bounds: (**bounds).as_ref(),
            stride: *stride,
            hidden: 0,
            columns: (**columns).as_ref(),
            values: (**values).as_ref(),
        }
    }

    pub fn entries(&self) -> usize {
        self.blocks * self.shape.area()
    }

    /// Whether a twentieth of the entries lie in rows that are over ten times as long as the mean.
    pub fn has_hubs(&self, comm: &Communicator) -> Result<bool> {
        let [blocks, rows] = comm.allreduce_counts([self.blocks, self.shape.rows])?;
        let (view, long) = (self.view(), 10 * blocks / rows.max(1));
        let lengths = (0..self.shape.rows).map(|i| view.span(i).len());
        let [in_hubs] = comm.allreduce_counts([lengths.map(|length| if length > long { length } else { 0 }).sum()])?;
        Ok(20 * in_hubs > blocks)
    }

    /// Each thread takes a range of columns, and reads the stretches of rows that reach into it.
    pub fn transposed(&self, space: &Space) -> Result<Self> {
        const STRETCH: usize = 256;
        let (view, Shape { rows, columns: width, block: [high, wide] }) = (self.view(), self.shape);
        let stretch = |k: usize| k * STRETCH..rows.min((k + 1) * STRETCH);
        let mut reaches = vec![(0, 0); rows.div_ceil(STRETCH)];
        space.fill(&mut reaches, |k| {
            let columns = stretch(k).flat_map(|i| view.columns(i));
            columns.fold((u32::MAX, 0), |(low, high), &j| (low.min(j), high.max(j)))
        })?;
        let share = width.div_ceil(space.threads()).max(1);
        let reaching = |part: usize| {
            let touches = move |&(_, &(low, high)): &(usize, &(u32, u32))| {
                (low as usize) < (part + 1) * share && high as usize >= part * share
            };
            reaches.iter().enumerate().filter(touches).flat_map(|(k, _)| stretch(k))
        };
        let mut starts = Vector::filled(&space.budget, width + 1, 0u32)?;
        space.parallel_for(starts[1..].chunks_mut(share).enumerate(), |(part, counts)| {
            let places = reaching(part).flat_map(|i| view.columns(i)).map(|&j| (j as usize).wrapping_sub(part * share));
            places.for_each(|at| counts.get_mut(at).into_iter().for_each(|count| *count += 1));
            Ok(())
        })?;
        // Each entry becomes the start of the row before it, and is moved to its end as that is filled.
        starts.iter_mut().fold(0, |total, count| total + std::mem::replace(count, total));
        let mut columns = Vector::filled(&space.budget, self.blocks, 0u32)?;
        let mut values = Vector::filled(&space.budget, self.entries(), T::default())?;
        let (mut rest, area) = ((&mut columns[..], &mut values[..]), high * wide);
        let parts = starts[1..].chunks_mut(share).enumerate().rev().map(|(part, next)| {
            let first = next[0] as usize;
            let room = rest.0.split_off_mut(first..).zip(rest.1.split_off_mut(first * area..));
            (part, next, first, room.expect("the rows rise"))
        });
        space.parallel_for(parts, |(part, next, first, (columns, values))| {
            for i in reaching(part) {
                for (j, block) in view.blocks(i, area) {
                    if let Some(next) = next.get_mut(j.wrapping_sub(part * share)) {
                        let at = *next as usize - first;
                        (columns[at], *next) = (i as u32, *next + 1);
                        match block {
                            [value] => values[at] = *value,
                            _ => (0..area).for_each(|k| values[at * area + k % wide * high + k / wide] = block[k]),
                        }
                    }
                }
            }
            Ok(())
        })?;
        let shape = Shape { rows: width, columns: rows, block: [wide, high] };
        Ok(Self {
            shape,
            blocks: self.blocks,
            bounds: Arc::new(starts),
            stride: 1,
            columns: Arc::new(columns),
            values: Arc::new(values),
        })
    }
}

/// Runs the expression with the names bound to constants if the sizes are among those listed, and else to the sizes.
macro_rules! with_sizes {
    ($names:pat = $sizes:expr, [$($known:tt),*], $body:expr) => {
        match $sizes {
            $($known => { let $names = $known; $body })*
            $names => $body,
        }
    };
}
pub(crate) use with_sizes;
