//! Block CSR: a rectangular sparse matrix of equal dense blocks. Each row has its own start and end, so the rows may
//! lie in any order, and threads can build one in a single pass.

use std::hint::select_unpredictable;
use std::ops::Range;
use std::sync::Arc;

use super::Csr;
use crate::Result;
use crate::runtime::{Shared, Space, Vector};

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
    pub(super) bounds: Shared<u32>,
    pub(super) stride: usize,
    pub(super) columns: Shared<u32>,
    pub(super) values: Shared<T>,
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
