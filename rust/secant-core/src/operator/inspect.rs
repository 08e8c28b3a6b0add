//! One pass over a sparse matrix that proves its indices sound and notes what else matters.

use std::ops::Range;

use super::Wording;
use crate::kernels::csr::{Csr, CsrView};
use crate::kernels::{Space, blocks};
use crate::scalar::Scalar;
use crate::{Error, Result};

#[derive(Default)]
pub(super) struct Findings {
    /// Some row is out of order or repeats a column.
    pub untidy: bool,
    /// No entry is further than this from the diagonal.
    pub reach: usize,
    /// A sum of hashes in which an entry cancels its mirror image: 0 for a symmetric matrix.
    pub imbalance: u64,
}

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

pub(super) fn inspect<S: Scalar>(space: &Space, matrix: CsrView<S>, wording: &Wording) -> Result<Findings> {
    check_starts(space.len(), matrix, wording)?;
    let space = space.for_work(matrix.entries());
    let mut all = Findings::default();
    for part in space.map(matrix.split(&space), |rows| inspect_rows(matrix, rows, wording)) {
        let part = part?;
        all.untidy |= part.untidy;
        all.reach = all.reach.max(part.reach);
        all.imbalance = all.imbalance.wrapping_add(part.imbalance);
    }
    Ok(all)
}

fn check_starts<S>(n: usize, matrix: CsrView<S>, wording: &Wording) -> Result<()> {
    let broken = |fault: String| Err(Error::Invalid(format!("{} has a broken indptr: {fault}", wording.name)));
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

fn inspect_rows<S: Scalar>(matrix: CsrView<S>, rows: Range<usize>, wording: &Wording) -> Result<Findings> {
    let (n, mut found) = (matrix.rows(), Findings { imbalance: u64::from(!S::NATIVE), ..Findings::default() });
    // Blocks of rows stay in cache for the flat passes over them.
    for top in rows.clone().step_by(256) {
        let block = top..(top + 256).min(rows.end);
        let entries = matrix.starts[block.start] as usize..matrix.starts[block.end] as usize;
        let (columns, values) = (&matrix.columns[entries.clone()], &matrix.values[entries]);
        let (largest, mut descents) = blocks::survey_columns(columns);
        if (largest as usize >= n && !columns.is_empty()) || !blocks::all_finite(values) {
            return Err(first_fault(matrix, block, wording));
        }
        let mut last = None;
        for i in block {
            let (columns, values) = matrix.row(i);
            let (Some(&left), Some(&right)) = (columns.first(), columns.last()) else { continue };
            // A column may fail to rise only where a new row starts.
            descents -= usize::from(last.replace(right).is_some_and(|last| left <= last));
            found.reach = found.reach.max(i.abs_diff(left as usize)).max(i.abs_diff(right as usize));
            for (&j, value) in std::iter::zip(columns, S::native(values).unwrap_or_default()) {
                found.imbalance = found.imbalance.wrapping_add(signed_hash(i as u64, j.into(), *value));
            }
        }
        found.untidy |= descents > 0;
    }
    Ok(found)
}

/// Changes sign when `i` and `j` change places.
#[inline(always)]
fn signed_hash(i: u64, j: u64, value: f64) -> u64 {
    const OFFSET: u64 = 0x9E37_79B9_7F4A_7C15;
    let place = (i + OFFSET).wrapping_mul(j + OFFSET);
    let product = u128::from(place) * u128::from(value.to_bits());
    ((product >> 64) as u64 ^ product as u64).wrapping_mul(j.wrapping_sub(i))
}

fn first_fault<S: Scalar>(matrix: CsrView<S>, rows: Range<usize>, wording: &Wording) -> Error {
    let (n, mut entries) = (matrix.rows(), rows.flat_map(|i| matrix.pairs(i).map(move |(j, value)| (i, j, value))));
    match entries.find(|(_, j, value)| *j >= n || !value.is_finite()).expect("a flat pass found a fault") {
        (i, j, value) if j < n => not_finite(&wording.entry(i, j), value),
        (_, j, _) => Error::Invalid(format!("{} has the index {}, out of range for size {n}", wording.name, j as i32)),
    }
}

/// A copy with sorted rows, in which duplicates are added up.
pub(super) fn tidied<S: Scalar>(matrix: CsrView<S>) -> Csr<S> {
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
