//! What a sample of rows shows of how the unknowns are arranged.

use super::csr::CsrView;

/// Rows that are spread over the matrix, and the same each time.
pub fn sample(rows: usize, count: usize) -> impl Iterator<Item = usize> + Clone {
    (1..=count.min(4 * rows)).map(move |k| k * 2_654_435_761 % rows)
}

/// The unknowns that each node has, going by a sample of rows; 1 if they do not seem to go by nodes.
///
/// Shifting a solid along one axis makes no force along another, so a row's entries for another
/// component sum to zero. Other systems show by their full blocks.
pub fn block_size(matrix: CsrView<f64>) -> usize {
    let n = matrix.rows();
    let fits = |size: usize| {
        let rows = || sample(n, (n / 16).clamp(12, 200)).filter(|&i| matrix.row(i).0.len() > 1);
        let is_elastic = |i: usize| {
            let (mut sums, mut across) = ([0.0; 6], 0.0);
            for (j, value) in matrix.pairs(i).filter(|&(j, _)| j % size != i % size) {
                (sums[j % size], across) = (sums[j % size] + value, across + value.abs());
            }
            sums.iter().map(|sum| sum.abs()).sum::<f64>() < 1e-3 * across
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
        let count = rows().count();
        (size <= 3 && 3 * rows().filter(|&i| is_elastic(i)).count() > count)
            || 10 * rows().filter(|&i| is_full(i)).count() > 9 * count
    };
    [6, 5, 4, 3, 2].into_iter().find(|&size| n > 0 && n.is_multiple_of(size) && fits(size)).unwrap_or(1)
}

/// Whether the constant is among the smoothest vectors, as in a diffusion problem: no row there sums to less than 0.
pub fn is_diffusive(matrix: CsrView<f64>) -> bool {
    let is_misfit = |&i: &usize| matrix.row(i).1.iter().sum::<f64>() < -0.02 * matrix.get(i, i).unwrap_or(&0.0);
    20 * sample(matrix.rows(), 200).filter(is_misfit).count() <= sample(matrix.rows(), 200).count()
}
