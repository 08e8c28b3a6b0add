//! One pass over a sparse matrix that proves its indices sound and notes what else matters.

use std::ops::Range;

use super::Description;
use crate::kernels::blocks;
use crate::layouts::csr::{Csr, CsrView};
use crate::layouts::scan::{Scan, scan};
use crate::runtime::Space;
use crate::scalar::Scalar;
use crate::{Error, Result};

pub(super) fn check_finite<S: Scalar>(values: &[S], name: impl Fn(usize) -> String) -> Result<()> {
    if blocks::all_finite(values) {
        return Ok(());
    }
    let at = values.iter().position(|value| !value.is_finite()).unwrap_or(0);
    Err(not_finite(&name(at), &values[at]))
}

fn not_finite<S: Scalar>(name: &str, value: &S) -> Error {
    Error::Invalid(format!("{name} is {}; every entry must be finite", value.to_f64()))
}

pub(super) fn inspect<S: Scalar>(space: &Space, matrix: CsrView<S>, description: &Description) -> Result<Scan> {
    check_starts(space.len(), matrix, description)?;
    let space = space.for_work(matrix.entries());
    let parts = space.map(matrix.split(&space), |rows| inspect_rows(matrix, rows, description));
    // Only floats are hashed, so other scalars are compared entry by entry.
    parts
        .into_iter()
        .try_fold(Scan { asymmetry_hash: u64::from(!S::NATIVE), ..Scan::default() }, |all, part| Ok(all.with(part?)))
}

fn check_starts<S>(n: usize, matrix: CsrView<S>, description: &Description) -> Result<()> {
    let broken = |fault: String| Err(Error::Invalid(format!("{} has a broken indptr: {fault}", description.name)));
    let (starts, stored) = (matrix.starts, matrix.columns.len().min(matrix.values.len()));
    if starts.len() != n + 1 {
        return broken(format!("it has {} entries, not {}", starts.len(), n + 1));
    }
    if starts[0] != 0 {
        return broken(format!("it starts at {}, not 0", starts[0] as i32));
    }
    if let Some(row) = starts.windows(2).position(|pair| (pair[1] as i32) < pair[0] as i32) {
        return broken(format!("it decreases after position {row}"));
    }
    if starts[n] as usize > stored {
        return broken(format!("it ends at {}, but only {stored} entries are stored", starts[n]));
    }
    Ok(())
}

fn inspect_rows<S: Scalar>(matrix: CsrView<S>, rows: Range<usize>, description: &Description) -> Result<Scan> {
    let (mut all, mut scratch) = (Scan::default(), Vec::new());
    // A block of rows stays in cache for the passes over it.
    let height = (2048 * matrix.rows() / matrix.entries().max(1)).max(1);
    for top in rows.clone().step_by(height) {
        let block = top..(top + height).min(rows.end);
        let values = &matrix.values[matrix.starts[block.start] as usize..matrix.starts[block.end] as usize];
        let is_finite = blocks::all_finite(values);
        all = all.with(scan(matrix, block.clone(), &mut scratch));
        if all.largest_column as usize >= matrix.rows() || !is_finite {
            return Err(first_fault(matrix, block, description));
        }
    }
    Ok(all)
}

fn first_fault<S: Scalar>(matrix: CsrView<S>, rows: Range<usize>, description: &Description) -> Error {
    let (n, mut entries) = (matrix.rows(), rows.flat_map(|i| matrix.pairs(i).map(move |(j, value)| (i, j, value))));
    match entries.find(|(_, j, value)| *j >= n || !value.is_finite()).expect("a flat pass found a fault") {
        (i, j, value) if j < n => not_finite(&description.entry(i, j), value),
        (_, j, _) => {
            Error::Invalid(format!("{} has the index {}, out of range for size {n}", description.name, j as i32))
        }
    }
}

/// A copy with sorted rows, in which duplicates are added up.
pub(super) fn canonical<S: Scalar>(matrix: CsrView<S>) -> Csr<S> {
    let (mut starts, mut columns) = (vec![0], Vec::with_capacity(matrix.entries()));
    let (mut values, mut row) = (Vec::with_capacity(matrix.entries()), Vec::new());
    for i in 0..matrix.rows() {
        row.clear();
        row.extend(matrix.pairs(i));
        row.sort_by_key(|&(j, _)| j);
        for same in row.chunk_by(|a, b| a.0 == b.0) {
            columns.push(same[0].0 as u32);
            values.push(same[1..].iter().fold(same[0].1.clone(), |sum, (_, value)| sum + *value));
        }
        starts.push(columns.len() as u32);
    }
    Csr::owned(starts, columns, values)
}

/// Its rows come out sorted.
pub(crate) fn transposed<S: Scalar>(matrix: CsrView<S>) -> Csr<S> {
    let (n, entries) = (matrix.rows(), matrix.entries());
    let mut starts = vec![0u32; n + 1];
    matrix.columns[..entries].iter().for_each(|&j| starts[j as usize + 1] += 1);
    (0..n).for_each(|j| starts[j + 1] += starts[j]);
    let (mut next, mut columns, mut values) = (starts.clone(), vec![0; entries], vec![S::zero(); entries]);
    for i in 0..n {
        for (j, value) in matrix.pairs(i) {
            (columns[next[j] as usize], values[next[j] as usize]) = (i as u32, value.clone());
            next[j] += 1;
        }
    }
    Csr::owned(starts, columns, values)
}
