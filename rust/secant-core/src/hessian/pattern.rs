//! Where a Hessian's entries are.

use std::sync::Arc;

use crate::Result;
use crate::runtime::{Space, Vector};
use crate::saved::saved_fields;
use crate::sparse::{Csr, CsrView};

/// The structure of a square matrix in compressed rows. Its indices are within range.
#[derive(Clone, Default)]
pub struct Pattern {
    pub starts: Vector<u32>,
    pub columns: Vector<u32>,
}

saved_fields!(Pattern: starts, columns);

impl Pattern {
    pub fn rows(&self) -> usize {
        self.starts.len().saturating_sub(1)
    }

    pub fn mean_row(&self) -> f64 {
        self.columns.len() as f64 / self.rows().max(1) as f64
    }

    #[inline]
    pub fn row(&self, i: usize) -> &[u32] {
        &self.columns[self.starts[i] as usize..self.starts[i + 1] as usize]
    }

    /// `fill` appends the columns of a row in any order, and may repeat them.
    pub(super) fn from_rows(space: &Space, rows: usize, mut fill: impl FnMut(usize, &mut Vec<u32>)) -> Result<Self> {
        let (mut starts, mut columns, mut row) = (vec![0], Vec::new(), Vec::new());
        for i in 0..rows {
            fill(i, &mut row);
            // It merges runs that are sorted already.
            row.sort();
            row.dedup();
            if columns.len() + row.len() > columns.capacity() {
                drop(space.budget.lease(8 * (columns.len() + row.len()))?);
            }
            columns.append(&mut row);
            starts.push(u32::try_from(columns.len()).map_err(|_| crate::sparse::too_large())?);
        }
        Ok(Self { starts: starts.into(), columns: columns.into() })
    }

    /// The pattern of these `(row, column)` pairs, with its rows in no order.
    pub(super) fn of_pairs(rows: usize, pairs: impl Iterator<Item = (u32, u32)> + Clone) -> Self {
        let mut starts = vec![0u32; rows + 2];
        pairs.clone().for_each(|(i, _)| starts[i as usize + 2] += 1);
        (0..rows).for_each(|i| starts[i + 2] += starts[i + 1]);
        let mut columns = vec![0; starts[rows + 1] as usize];
        pairs.for_each(|(i, j)| {
            let next = &mut starts[i as usize + 1];
            (columns[*next as usize], *next) = (j, *next + 1);
        });
        starts.pop();
        Self { starts: starts.into(), columns: columns.into() }
    }

    /// With sorted rows, the mirror images and the diagonal. A variable that `is_isolated` keeps only the last.
    pub(super) fn symmetrised(&self, space: &Space, is_isolated: impl Fn(usize) -> bool) -> Result<Self> {
        let n = self.rows();
        let transposed = Self::of_pairs(n, (0..n).flat_map(|i| self.row(i).iter().map(move |&j| (j, i as u32))));
        Self::from_rows(space, n, |i, row| {
            if !is_isolated(i) {
                let mirrored = if transposed.row(i) == self.row(i) { &[][..] } else { transposed.row(i) };
                row.extend(self.row(i).iter().chain(mirrored).filter(|&&j| !is_isolated(j as usize)));
            }
            if !row.contains(&(i as u32)) {
                row.push(i as u32);
            }
        })
    }

    /// This pattern of nodes as one of full blocks of `size` variables, together with an `earlier` one of variables.
    pub(super) fn of_variables(&self, space: &Space, size: usize, earlier: &Self) -> Result<Self> {
        Self::from_rows(space, self.rows() * size, |i, row| {
            row.extend(self.row(i / size).iter().flat_map(|&node| node * size as u32..(node + 1) * size as u32));
            row.extend(if earlier.rows() > 0 { earlier.row(i) } else { &[] });
        })
    }

    pub(super) fn view<'a>(&'a self, values: &'a [f64]) -> CsrView<'a, f64> {
        CsrView { starts: &self.starts, columns: &self.columns, values }
    }

    pub(super) fn with_values(&self, values: Vector<f64>) -> Csr<f64> {
        Csr::new(Arc::new(self.starts.clone()), Arc::new(self.columns.clone()), Arc::new(values))
    }
}

/// The matrix without the blocks of nodes of this `size` whose entries are all below `least` times `√(aᵢᵢ aⱼⱼ)`, and its
/// pattern. The diagonal takes them up.
pub(super) fn pruned(space: &Space, matrix: &Csr<f64>, size: usize, least: f64) -> Result<(Pattern, Csr<f64>)> {
    let (matrix, n) = (matrix.view(), space.len());
    let roots = space.tabulate(n, |i| matrix.get(i, i).map_or(0.0, |entry| entry.abs().sqrt()))?;
    let nodes = Pattern::from_rows(space, n / size, |node, row| {
        for i in node * size..(node + 1) * size {
            let kept =
                matrix.pairs(i).filter(|&(j, entry)| j / size == node || entry.abs() > least * (roots[i] * roots[j]));
            row.extend(kept.map(|(j, _)| (j / size) as u32));
        }
    })?;
    let (mut columns, mut values, mut starts) = (Vec::new(), Vec::new(), vec![0]);
    for i in 0..n {
        let (mut kept, mut dropped, mut diagonal) = (nodes.row(i / size).iter().peekable(), 0.0, 0);
        for (j, &entry) in matrix.pairs(i) {
            while kept.next_if(|&&node| (node as usize) < j / size).is_some() {}
            if kept.peek().is_some_and(|&&node| node as usize == j / size) {
                diagonal = if i == j { values.len() } else { diagonal };
                columns.push(j as u32);
                values.push(entry);
            } else {
                dropped += entry;
            }
        }
        values[diagonal] += dropped;
        starts.push(columns.len() as u32);
    }
    let pattern = Pattern { starts: starts.into(), columns: columns.into() };
    let matrix = pattern.with_values(values.into());
    Ok((pattern, matrix))
}
