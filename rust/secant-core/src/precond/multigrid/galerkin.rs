//! The coarse matrix `Pᵀ A P`. Each of its rows is made from one row of `Pᵀ A`, which is never stored.

use super::accumulators::{Blocks, Row};
use super::grid::Grid;
use super::overlap::{narrow_with_ghosts, summed, with_ghosts};
use crate::Result;
use crate::kernels::simd::{prefetch, without_gathers};
use crate::layouts::ragged::{Builder, Entries, Narrow, Ragged, Shape, View, with_sizes};
use crate::ranks::{Halo, Names};
use crate::runtime::Space;

/// The terms of several ranks overlap, so together they may have up to this many times the entries of their sum.
const MOST_OVERLAP: usize = 4;

pub struct Product {
    pub matrix: Ragged<f64>,
    /// Of its columns, and of those of `P`.
    pub halo: Halo,
    pub reach: Halo,
}

/// For scalars. `names` are those of the columns of `P`. `None` if it would have over `most` entries.
pub fn of_scalars(
    space: &Space,
    r: &Ragged<f32>,
    grid: &Grid,
    (p, mut names): (&Narrow, Names),
    most: usize,
) -> Result<Option<Product>> {
    let reach = Halo::new(&names)?;
    let p = narrow_with_ghosts(space, p, &grid.halo, &mut names)?;
    let (r, a, (columns, weights), Shape { rows: fine, columns: coarse, .. }) =
        (r.view(), grid.matrix.view(), p.rows(), p.matrix.shape);
    let row = |[first, second]: &mut [Row; 2], c: usize, out: &mut Entries<f64>| {
        without_gathers(
            #[inline(always)]
            || {
                let (mut ra, mut rap) = (first.open(), second.open());
                for (i, weight) in r.pairs(c) {
                    a.batches::<8>(
                        i,
                        #[inline(always)]
                        |columns, values| ra.add(weight.into(), columns, values),
                    );
                    if grid.is_ground(i) {
                        ra.add(weight.into(), [i as u32], [grid.diagonal[i] / 2.0]);
                    }
                }
                for &j in ra.places() {
                    prefetch(columns.as_ptr().wrapping_add(j as usize));
                    prefetch(weights.as_ptr().wrapping_add(j as usize));
                }
                for (j, value) in ra.drain() {
                    rap.add(value, columns[j], weights[j]);
                }
                rap.drain().filter(|&(_, value)| value != 0.0).for_each(|(column, value)| out.push(column, value));
            },
        )
    };
    let scratch = || Ok([Row::new(space, fine)?, Row::new(space, coarse)?]);
    within(space, most, (reach, &names), Builder::new(space, Shape::scalar(r.shape.rows, coarse), scratch, row))
}

/// The same for blocks.
pub fn of_blocks(
    space: &Space,
    r: &Ragged<f32>,
    grid: &Grid,
    (p, mut names): (&Ragged<f32>, Names),
    most: usize,
) -> Result<Option<Product>> {
    let reach = Halo::new(&names)?;
    let p = with_ghosts(space, p, &grid.halo, &mut names)?;
    let (r, a, p) = (r.view(), grid.matrix.view(), p.view());
    let Shape { rows: fine, columns: coarse, block: [size, modes] } = p.shape;
    let shape = Shape { rows: r.shape.rows, columns: coarse, block: [modes; 2] };
    let scratch = || Ok([Blocks::new(space, fine)?, Blocks::new(space, coarse)?]);
    within(
        space,
        most,
        (reach, &names),
        Builder::new(space, shape, scratch, |scratch, c, out| {
            without_gathers(
                #[inline(always)]
                || {
                    with_sizes!(
                        sizes = [size, modes],
                        [[2, 3], [3, 3], [3, 6], [6, 6]],
                        block_row(sizes, (r, a, p), c, scratch, out)
                    )
                },
            )
        }),
    )
}

/// `term` makes what this rank's fine rows add to the product.
fn within<W: Send>(
    space: &Space,
    most: usize,
    (reach, names): (Halo, &Names),
    term: Builder<f64, W>,
) -> Result<Option<Product>> {
    let (peers, estimate) = (&names.peers, term.estimate()?);
    let [terms] = peers.total([estimate])?;
    if terms > most.saturating_mul(peers.count().min(MOST_OVERLAP)) {
        return Ok(None);
    }
    let (matrix, halo) = summed(space, term.build_about(estimate)?, &reach, names)?;
    Ok((terms <= most || peers.total([matrix.blocks])?[0] <= most).then_some(Product { matrix, halo, reach }))
}

#[inline(always)]
fn block_row(
    [size, modes]: [usize; 2],
    (r, a, p): (View<f32>, View<f64>, View<f32>),
    c: usize,
    [ra, rap]: &mut [Blocks; 2],
    out: &mut Entries<f64>,
) {
    for (i, weights) in r.blocks(c, modes * size) {
        for (j, block) in a.blocks(i, size * size) {
            ra.add_product(j, [modes, size, size], weights, block);
        }
    }
    for (&j, block) in ra.sums.columns.iter().zip(ra.sums.values.chunks_exact(modes * size)) {
        for (column, weights) in p.blocks(j as usize, size * modes) {
            rap.add_product(column, [modes, size, modes], block, weights);
        }
    }
    out.columns.extend_from_slice(&rap.sums.columns);
    out.values.extend_from_slice(&rap.sums.values);
    ra.clear();
    rap.clear();
}
