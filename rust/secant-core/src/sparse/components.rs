//! The components of a solid's unknowns, when they go node by node but single ones were removed, as on rollers.
//!
//! The rows of a node meet the same nodes, which shows the whole ones. Those that are left follow from equilibrium:
//! a row's other entries sum to `-aᵢᵢ` over its own component, and to about 0 over each of the others.

use super::CsrView;
use super::probing::{SAMPLED_ROWS, is_elastic, sample};
use crate::Result;
use crate::runtime::{Space, Vector};

/// The share of the sampled rows that must lie in whole nodes.
const WHOLE_SHARE: f64 = 0.6;
/// A solid that is one element thick has two nodes with the same neighbours. Longer runs are not looked for.
const LONGEST_RUN: usize = 6;
/// The first pass settles the faces, the second the edges, and the third the corners.
const PASSES: usize = 3;
const UNKNOWN: u8 = 3;

/// Whether row `i` meets the same nodes as the one before it. Zeros need not be stored, so a column need only be near
/// one of the other row's.
fn continues(matrix: CsrView<f64>, i: usize, reach: u32) -> bool {
    let covers = |own: &[u32], other: &[u32]| {
        let mut rest = other.iter().peekable();
        own.iter().all(|&j| {
            while rest.next_if(|&&k| k + reach < j).is_some() {}
            rest.peek().is_some_and(|&&k| k <= j + reach)
        })
    };
    (1..matrix.rows()).contains(&i) && {
        let (before, own) = (matrix.row(i - 1).0, matrix.row(i).0);
        own.len() > LONGEST_RUN && (before == own || (covers(before, own) && covers(own, before)))
    }
}

/// The dimension, if a sample shows nodes of that size which do not lie at its multiples.
pub fn dimension_with_gaps(matrix: CsrView<f64>) -> Option<usize> {
    let n = matrix.rows();
    let fits = |&dimension: &usize| {
        let joins = |&i: &usize| continues(matrix, i, dimension as u32 - 1);
        let (rows, mut whole, mut is_shifted) = (sample(n, (n / 64).min(SAMPLED_ROWS / 2)), 0, false);
        for i in rows.clone() {
            let first = i - (0..=i).rev().take(LONGEST_RUN).take_while(joins).count();
            let length = i + 1 - first + (i + 1..n).take(LONGEST_RUN).take_while(joins).count();
            if length <= LONGEST_RUN && length.is_multiple_of(dimension) {
                (whole, is_shifted) = (whole + 1, is_shifted || !first.is_multiple_of(dimension));
            }
        }
        whole as f64 > WHOLE_SHARE * rows.len() as f64 && (is_shifted || !n.is_multiple_of(dimension))
    };
    [3, 2].into_iter().find(fits)
}

/// The axis of each unknown. `None` if the matrix is not a solid's after all.
pub fn components(space: &Space, matrix: CsrView<f64>, dimension: usize) -> Result<Option<Vector<u8>>> {
    let (n, space) = (matrix.rows(), &space.for_work(matrix.entries()));
    let joins = space.tabulate(n, |i| u8::from(continues(matrix, i, dimension as u32 - 1)))?;
    let mut found = Vector::filled(&space.budget, n, UNKNOWN)?;
    let (axes, mut open, mut first) = (&mut found[..], Vec::new(), 0);
    for run in joins.chunk_by(|_, &joins| joins == 1) {
        match run.len().is_multiple_of(dimension) {
            true => (0..run.len()).for_each(|k| axes[first + k] = (k % dimension) as u8),
            false => open.extend(first..first + run.len()),
        }
        first += run.len();
    }
    // All change at once, or a mistake would run along a line of them.
    for _ in 0..PASSES {
        let likeliest = space.tabulate(open.len(), |k| {
            let (i, mut sums) = (open[k], [0.0; UNKNOWN as usize + 1]);
            matrix.pairs(i).filter(|&(j, _)| j != i).for_each(|(j, value)| sums[usize::from(axes[j])] += value);
            (0..dimension).min_by(|&a, &b| f64::total_cmp(&sums[a], &sums[b])).unwrap_or(0) as u8
        })?;
        open.iter().zip(&*likeliest).for_each(|(&i, &axis)| axes[i] = axis);
    }
    Ok(is_elastic(matrix, |j| usize::from(found[j])).then_some(found))
}
