//! What a sample of rows shows of a matrix: its nodes, its locality, and whether it resembles a diffusion problem.
//!
//! The answers steer choices of method only, so a wrong one costs time and never accuracy.

use super::{BlockCsr, CsrView, Value};
use crate::Result;
use crate::ranks::Communicator;

/// The rows that a test looks at. A share of them is then known to a few percent.
pub const SAMPLED_ROWS: usize = 200;
/// A frame has three shifts and three rotations at each node.
pub const LARGEST_NODE: usize = 6;

/// `count` rows, or all if there are fewer: one from each of as many equal stretches. Its place within the stretch is
/// pseudorandom, so that no period of the matrix, such as a node's unknowns or a grid's lines, biases the sample.
pub fn sample(rows: usize, count: usize) -> impl ExactSizeIterator<Item = usize> + Clone {
    let count = count.min(rows);
    (0..count).map(move |k| {
        let (start, end) = (k * rows / count, (k + 1) * rows / count);
        start + (crate::kernels::hash::split_mix(k as u64) % (end - start) as u64) as usize
    })
}

/// The unknowns that each node has; 1 if they do not seem to go by nodes.
///
/// Shifting a solid along one axis makes no force along another, so a row's entries for another
/// component sum to zero. Other systems are recognised by their full blocks.
pub fn block_size(matrix: CsrView<f64>) -> usize {
    /// A sum below this share of its terms counts as zero.
    const CANCELLED: f64 = 1e-3;
    /// The share of rows that must cancel. It is low, because rows next to a support do not.
    const ELASTIC_SHARE: f64 = 1.0 / 3.0;
    /// The share of rows that must consist of full blocks.
    const FULL_SHARE: f64 = 0.9;
    /// A small matrix is sampled at one row in 16, so that the test costs less than a product.
    const LEAST_ROWS: usize = 12;
    let n = matrix.rows();
    let fits = |size: usize| {
        let rows = || sample(n, (n / 16).clamp(LEAST_ROWS, SAMPLED_ROWS)).filter(|&i| matrix.row(i).0.len() > 1);
        let is_elastic = |i: usize| {
            let (mut sums, mut across) = ([0.0; LARGEST_NODE], 0.0);
            for (j, value) in matrix.pairs(i).filter(|&(j, _)| j % size != i % size) {
                (sums[j % size], across) = (sums[j % size] + value, across + value.abs());
            }
            sums.iter().map(|sum| sum.abs()).sum::<f64>() < CANCELLED * across
        };
        let is_full = |i: usize| {
            let columns = matrix.row(i).0;
            let is_block = |block: &[u32]| {
                block.len() == size
                    && (block[0] as usize).is_multiple_of(size)
                    && (block[size - 1] - block[0]) as usize == size - 1
            };
            columns.len() < n / 2 && columns.chunks(size).all(is_block)
        };
        let count = rows().count() as f64;
        (size <= 3 && rows().filter(|&i| is_elastic(i)).count() as f64 > ELASTIC_SHARE * count)
            || rows().filter(|&i| is_full(i)).count() as f64 > FULL_SHARE * count
    };
    (2..=LARGEST_NODE).rev().find(|&size| n > 0 && n.is_multiple_of(size) && fits(size)).unwrap_or(1)
}

/// No row of a diffusion problem sums to less than 0. One whose sum is below this share of its diagonal entry does not fit.
pub const NEGATIVE_ROW_SUM: f64 = -0.02;
/// A matrix still counts as diffusive with this share of such rows.
pub const MOST_NEGATIVE_ROWS: f64 = 0.05;

/// Whether the constant is among the smoothest vectors, as in a diffusion problem.
pub fn is_diffusive(matrix: CsrView<f64>) -> bool {
    let rows = sample(matrix.rows(), SAMPLED_ROWS);
    let is_negative =
        |&i: &usize| matrix.row(i).1.iter().sum::<f64>() < NEGATIVE_ROW_SUM * matrix.get(i, i).unwrap_or(&0.0);
    rows.clone().filter(is_negative).count() as f64 <= MOST_NEGATIVE_ROWS * rows.len() as f64
}

/// Whether a banded factor is worth an analysis: the matrix is small, or its rows end near the diagonal.
pub fn may_be_thin(matrix: CsrView<f64>) -> bool {
    /// Up to this size, a search for a better order costs little.
    const SMALL_ROWS: usize = 20_000;
    const THIN_HALF_BANDWIDTH: usize = 100;
    let is_near = |i: usize| matrix.row(i).0.last().is_none_or(|&j| j as usize <= i + THIN_HALF_BANDWIDTH);
    matrix.rows() <= SMALL_ROWS || sample(matrix.rows(), SAMPLED_ROWS / 4).all(is_near)
}

/// Whether a product with the matrix reads its vector so far out of order that a renumbering would pay.
pub fn is_scattered(matrix: CsrView<f64>) -> bool {
    /// The vectors of a smaller matrix stay in the cache, in any order.
    const CACHED_ROWS: usize = 60_000;
    /// The cache misses for each row from which a renumbering pays.
    const MOST_MISSES: f64 = 1.0;
    matrix.rows() >= CACHED_ROWS && misses_a_row(matrix) > MOST_MISSES
}

/// The cache misses of a product on `x` for each row, counted in some windows of rows.
fn misses_a_row(matrix: CsrView<f64>) -> f64 {
    const WINDOWS: usize = 16;
    const ROWS: usize = 128;
    /// Longer rows are cut short, which bounds the cost.
    const LONGEST_ROW: usize = 256;
    /// Entries of `x` this close to the row are still in the cache from earlier rows.
    const NEARBY: usize = 16_384;
    let misses = |window: usize| {
        let top = (matrix.rows() - ROWS) * (2 * window + 1) / (2 * WINDOWS);
        let columns = (top..top + ROWS).flat_map(|i| matrix.row(i).0.iter().take(LONGEST_ROW));
        let mut lines: Vec<u32> = columns.map(|&j| j / 8).collect();
        lines.sort_unstable();
        // The processor prefetches consecutive cache lines, so only the first of a run counts.
        let is_far = |line: u32| (8 * line as usize).abs_diff(top) > NEARBY;
        lines.windows(2).filter(|pair| pair[1] > pair[0] + 1 && is_far(pair[1])).count()
    };
    (0..WINDOWS).map(misses).sum::<usize>() as f64 / (WINDOWS * ROWS) as f64
}

/// Whether many entries lie in very long rows, as in a network with power-law degrees. It looks at every row's length.
pub fn has_hubs<T: Value>(matrix: &BlockCsr<T>, comm: &Communicator) -> Result<bool> {
    /// A hub's row is over this many times as long as the mean.
    const HUB_LENGTH: usize = 10;
    /// Hubs matter once they hold this share of the entries.
    const HUB_SHARE: f64 = 0.05;
    let [blocks, rows] = comm.allreduce_counts([matrix.blocks, matrix.shape.rows])?;
    let (view, long) = (matrix.view(), HUB_LENGTH * blocks / rows.max(1));
    let lengths = (0..matrix.shape.rows).map(|i| view.columns(i).len());
    let [in_hubs] = comm.allreduce_counts([lengths.map(|length| if length > long { length } else { 0 }).sum()])?;
    Ok(in_hubs as f64 > HUB_SHARE * blocks as f64)
}

#[cfg(test)]
mod tests {
    use super::sample;

    #[test]
    fn a_sample_is_spread_over_the_rows_and_over_their_periods() {
        // A multiplicative hash modulo the size, 2654435761 k mod n, falls in a few clumps for many sizes.
        for rows in (1_000..60_000).step_by(7).chain([1_000_000, 2_654_435_760 / 2, 2_654_435_762 / 2]) {
            let (mut tenths, mut residues) = ([0; 10], [0; 6]);
            for row in sample(rows, 200) {
                tenths[10 * row / rows] += 1;
                residues[row % 6] += 1;
            }
            assert!(tenths.iter().all(|count| (19..=21).contains(count)), "{rows}: {tenths:?}");
            assert!(residues.iter().all(|&count| count >= 10), "{rows}: {residues:?}");
        }
    }

    #[test]
    fn a_small_matrix_is_sampled_whole() {
        assert!(sample(7, 200).eq(0..7) && sample(0, 200).len() == 0);
    }
}
