//! Sparse accumulators, which add up rows in Gustavson's sparse matrix product.

use crate::Result;
use crate::runtime::{Space, Vector};
use crate::sparse::RowBuffer;

/// A dense row that is zero between uses, with a list of the places that are not. Padding goes to
/// one more place, which is never zero.
pub struct Accumulator {
    values: Vector<f64>,
    places: Vec<u32>,
}

/// A [`Accumulator`] in use.
pub struct OpenAccumulator<'a> {
    values: &'a mut [f64],
    places: &'a mut Vec<u32>,
    count: usize,
}

impl Accumulator {
    pub fn new(space: &Space, width: usize) -> Result<Self> {
        let mut values = Vector::filled(&space.budget, width + 1, 0.0)?;
        values[width] = 1.0;
        Ok(Self { values, places: Vec::new() })
    }

    #[inline(always)]
    pub fn open(&mut self) -> OpenAccumulator<'_> {
        OpenAccumulator { values: &mut self.values, places: &mut self.places, count: 0 }
    }
}

impl OpenAccumulator<'_> {
    /// Adds `factor` times entries in different columns. It has no branch on whether a place is new, which could not be
    /// predicted. All its loads come before its stores, as many virtual machines let no load pass a store.
    #[inline(always)]
    pub fn add<T: Copy + Into<f64>, const N: usize>(&mut self, factor: f64, columns: [u32; N], values: [T; N]) {
        if self.places.len() < self.count + 2 * N {
            self.grow(2 * N);
        }
        let (places, mut sums, mut new) = (&mut self.places[self.count..][..2 * N], [0.0; N], 0);
        for k in 0..N {
            sums[k] = self.values[columns[k] as usize];
        }
        for k in 0..N {
            self.values[columns[k] as usize] = sums[k] + factor * values[k].into();
            places[new] = columns[k];
            new += usize::from(sums[k].to_bits() == 0);
        }
        self.count += new;
    }

    #[inline(always)]
    fn grow(&mut self, room: usize) {
        self.places.resize(2 * (self.count + room), 0);
    }

    /// The entries, in the order that they came. All must be taken. A sum that passed through 0 comes again, as 0.
    #[inline(always)]
    pub fn drain(self) -> impl Iterator<Item = (usize, f64)> {
        let Self { values, places, count } = self;
        places[..count].iter().map(|&j| (j as usize, std::mem::take(&mut values[j as usize])))
    }

    pub fn places(&self) -> &[u32] {
        &self.places[..self.count]
    }
}

/// A sparse row of blocks.
pub struct BlockAccumulator {
    /// For each column, 1 more than its place in the row; 0 between uses.
    slots: Vector<u32>,
    pub sums: RowBuffer<f64>,
}

impl BlockAccumulator {
    pub fn new(space: &Space, width: usize) -> Result<Self> {
        Ok(Self { slots: Vector::filled(&space.budget, width, 0)?, sums: RowBuffer::default() })
    }

    #[inline(always)]
    pub fn block(&mut self, column: usize, area: usize) -> &mut [f64] {
        let (slot, RowBuffer { columns, values }) = (&mut self.slots[column], &mut self.sums);
        if *slot == 0 {
            columns.push(column as u32);
            values.resize(columns.len() * area, 0.0);
            *slot = columns.len() as u32;
        }
        &mut values[(*slot as usize - 1) * area..][..area]
    }

    /// Adds `a b` to a block, where `a` is `high × inner`, and `b` is `inner × wide`.
    #[inline(always)]
    pub fn add_product<A: Copy + Into<f64>, B: Copy + Into<f64>>(
        &mut self,
        column: usize,
        [high, inner, wide]: [usize; 3],
        a: &[A],
        b: &[B],
    ) {
        let (sum, a, b) = (self.block(column, high * wide), &a[..high * inner], &b[..inner * wide]);
        add_product([high, inner, wide], sum, a, b);
    }

    pub fn clear(&mut self) {
        let slots = &mut self.slots[..];
        self.sums.columns.drain(..).for_each(|column| slots[column as usize] = 0);
        self.sums.values.clear();
    }
}

#[inline(always)]
fn add_product<A: Copy + Into<f64>, B: Copy + Into<f64>>(
    [high, inner, wide]: [usize; 3],
    sum: &mut [f64],
    a: &[A],
    b: &[B],
) {
    for r in 0..high {
        for k in 0..inner {
            for c in 0..wide {
                sum[r * wide + c] += a[r * inner + k].into() * b[k * wide + c].into();
            }
        }
    }
}
