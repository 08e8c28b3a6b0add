//! Building a [`BlockCsr`] matrix row by row, on all threads and in one pass.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::probing::sample;
use super::{BlockCsr, Shape, Value, too_large, with_margin};
use crate::Result;
use crate::runtime::{Scratch, Space, Vector};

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

/// A function that makes each row, with the scratch memory that it takes.
pub struct Builder<'a, T, W> {
    space: &'a Space,
    shape: Shape,
    scratch: Scratch<'a, (W, RowBuffer<T>)>,
    row: RowFunction<'a, T, W>,
}

type RowFunction<'a, T, W> = Box<dyn Fn(&mut W, usize, &mut RowBuffer<T>) + Sync + 'a>;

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
        /// A thread takes these many rows at a time.
        const GROUP: usize = 16;
        /// One row in 32 is made, but no more than these many.
        const MOST_SAMPLED: usize = 2048;
        let (rows, total) = (self.shape.rows, AtomicUsize::new(0));
        let sampled: Vec<usize> = sample(rows, (rows / 32).clamp(GROUP, MOST_SAMPLED)).collect();
        self.space.parallel_for(sampled.chunks(GROUP), |group| {
            self.scratch.with(|(scratch, entries)| {
                entries.clear();
                group.iter().for_each(|&i| (self.row)(scratch, i, entries));
                total.fetch_add(entries.columns.len(), Relaxed);
                Ok(())
            })
        })?;
        Ok(total.into_inner() * rows / sampled.len().max(1))
    }

    pub fn build(self) -> Result<BlockCsr<T>> {
        let estimate = self.estimate()?;
        self.build_about(estimate)
    }

    /// Takes a second pass if there are many more blocks than `estimate`.
    pub fn build_about(self, estimate: usize) -> Result<BlockCsr<T>> {
        let (space, shape, mut capacity) = (self.space, self.shape, with_margin(estimate));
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
