//! ELLPACK storage, in which every row has the same room. Scalar interpolation has so few entries a row that it fits.

use std::iter::zip;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::{BlockCsr, Shape, too_large};
use crate::Result;
use crate::runtime::{Scratch, Space, Vector};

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
        ((*self.matrix.columns).as_ref().as_chunks().0, (*self.matrix.values).as_ref().as_chunks().0)
    }
}
