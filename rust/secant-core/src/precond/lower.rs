//! A private copy of a sparse matrix's lower triangle, which the incomplete factorisation works from.

use std::ops::Range;

use crate::Result;
use crate::runtime::{Lease, Space};
use crate::sparse::Csr;

pub struct Lower {
    /// Every row ends in its diagonal entry, which is positive.
    pub starts: Vec<u32>,
    pub columns: Vec<u32>,
    pub values: Vec<f64>,
    _lease: Lease,
}

impl Lower {
    pub fn new(space: &Space, matrix: &Csr<f64>, diagonal: &[f64]) -> Result<Self> {
        let (view, n) = (matrix.view(), space.len());
        let below = |i: usize| view.row(i).0.partition_point(|&j| (j as usize) < i);
        drop(space.budget.lease(4 * n)?);
        let mut starts = Vec::with_capacity(n + 1);
        starts.push(0);
        (0..n).for_each(|i| starts.push(starts[i] + below(i) as u32 + 1));
        let entries = starts[n] as usize;
        let lease = space.budget.lease(12 * entries + 4 * n)?;
        let (mut columns, mut values) = (Vec::with_capacity(entries), Vec::with_capacity(entries));
        for i in 0..n {
            let (row, count) = (view.row(i), (starts[i + 1] - starts[i]) as usize - 1);
            columns.extend_from_slice(&row.0[..count]);
            values.extend_from_slice(&row.1[..count]);
            columns.push(i as u32);
            values.push(diagonal[i]);
        }
        Ok(Self { starts, columns, values, _lease: lease })
    }

    pub fn row(&self, i: usize) -> Range<usize> {
        self.starts[i] as usize..self.starts[i + 1] as usize
    }

    pub fn diagonal(&self, i: usize) -> f64 {
        self.values[self.row(i).end - 1]
    }

    /// The values of `A + shift · diag(A)`.
    pub fn shifted(&self, shift: f64) -> Vec<f64> {
        let mut values = self.values.clone();
        self.starts[1..].iter().for_each(|&end| values[end as usize - 1] *= 1.0 + shift);
        values
    }
}
