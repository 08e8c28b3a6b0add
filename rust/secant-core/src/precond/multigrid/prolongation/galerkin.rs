//! The Galerkin product `Pᵀ A P`. Each of its rows is made from one row of `Pᵀ A`, which is never stored.

use super::ghost_rows::{ell_with_ghosts, summed, with_ghosts};
use crate::Result;
use crate::kernels::simd::{prefetch, without_gathers};
use crate::precond::multigrid::grid::{Grid, NEGATIVE, ZERO_EIGENVALUE, indefinite};
use crate::ranks::{Halo, LocalNumbering};
use crate::runtime::Space;
use crate::sparse::accumulators::{Accumulator, BlockAccumulator};
use crate::sparse::{BlockCsr, BlockCsrView, Builder, Ell, RowBuffer, Shape, with_sizes};

/// The terms of several ranks overlap, so together they may have up to this many times the entries of their sum.
const MOST_OVERLAP: usize = 4;

pub struct Product {
    pub matrix: BlockCsr<f64>,
    /// The halo of its columns, and that of the columns of `P`.
    pub halo: Halo,
    pub p_halo: Halo,
}

impl Product {
    /// The coarse level, to which `restriction` leads from the level `above`.
    pub fn into_grid(self, space: &Space, above: &Grid, restriction: &BlockCsr<f32>) -> Result<Grid> {
        let Self { matrix, halo, p_halo } = self;
        let (a, r, [modes, size], fine) =
            (matrix.view(), restriction.view(), restriction.shape.block, &above.magnitude[..]);
        let len = a.shape.rows * modes;
        let place = |k: usize| if modes == 1 { (k, 0) } else { (k / modes, k % modes) };
        let mut magnitude = space.tabulate(p_halo.unknowns(), |k| {
            let (c, mode) = place(k);
            let term = |weight: f32, i: usize| f64::from(weight).powi(2) * fine[i];
            let of_block = |(i, block): (usize, &[f32])| {
                (0..size).map(|at| term(block[mode * size + at], i * size + at)).sum::<f64>()
            };
            match modes * size {
                1 => r.pairs(c).map(|(i, weight)| term(weight, i)).sum(),
                area => r.blocks(c, area).map(of_block).sum(),
            }
        })?;
        p_halo.checked()?.add_to_owners(&mut magnitude)?;
        let mut diagonal = space.tabulate(len, |k| {
            let (c, mode) = place(k);
            let at = a.columns(c).iter().position(|&j| j as usize == c);
            at.and_then(|at| a.blocks(c, modes * modes).nth(at)).map_or(0.0, |(_, block)| block[mode * (modes + 1)])
        })?;
        let mut least_eigenvalue = above.least_eigenvalue;
        for (entry, magnitude) in diagonal.iter_mut().zip(&mut *magnitude) {
            *magnitude = if *magnitude > 0.0 { *magnitude } else { 1.0 };
            let magnitude = *magnitude;
            if *entry < NEGATIVE * magnitude || !entry.is_finite() {
                return Err(indefinite());
            } else if *entry <= ZERO_EIGENVALUE * magnitude {
                *entry = magnitude;
            } else if *entry < least_eigenvalue * magnitude {
                least_eigenvalue = *entry / magnitude;
            }
        }
        let mut coarse = Grid::new(space, matrix, halo, &diagonal)?;
        (coarse.magnitude, coarse.least_eigenvalue) = (magnitude, least_eigenvalue);
        Ok(coarse)
    }
}

/// For scalars. `numbering` is that of the columns of `P`. `None` if the product would have over `most` entries.
pub fn of_scalars(
    space: &Space,
    r: &BlockCsr<f32>,
    grid: &Grid,
    (p, mut numbering): (&Ell, LocalNumbering),
    most: usize,
) -> Result<Option<Product>> {
    let p_halo = Halo::new(&numbering)?;
    let p = ell_with_ghosts(space, p, &grid.halo, &mut numbering)?;
    let (r, a, (columns, weights), Shape { rows: fine, columns: coarse, .. }) =
        (r.view(), grid.matrix.view(), p.rows(), p.matrix.shape);
    let row = |[first, second]: &mut [Accumulator; 2], c: usize, out: &mut RowBuffer<f64>| {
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
    let scratch = || Ok([Accumulator::new(space, fine)?, Accumulator::new(space, coarse)?]);
    within(space, most, (p_halo, &numbering), Builder::new(space, Shape::scalar(r.shape.rows, coarse), scratch, row))
}

/// The same for blocks.
pub fn of_blocks(
    space: &Space,
    r: &BlockCsr<f32>,
    grid: &Grid,
    (p, mut numbering): (&BlockCsr<f32>, LocalNumbering),
    most: usize,
) -> Result<Option<Product>> {
    let p_halo = Halo::new(&numbering)?;
    let p = with_ghosts(space, p, &grid.halo, &mut numbering)?;
    let (r, a, p) = (r.view(), grid.matrix.view(), p.view());
    let Shape { rows: fine, columns: coarse, block: [size, modes] } = p.shape;
    let shape = Shape { rows: r.shape.rows, columns: coarse, block: [modes; 2] };
    let scratch = || Ok([BlockAccumulator::new(space, fine)?, BlockAccumulator::new(space, coarse)?]);
    within(
        space,
        most,
        (p_halo, &numbering),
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

/// Builds this rank's `term` of the product and adds the ranks' terms up, unless there would be over `most` blocks.
fn within<W: Send>(
    space: &Space,
    most: usize,
    (p_halo, numbering): (Halo, &LocalNumbering),
    term: Builder<f64, W>,
) -> Result<Option<Product>> {
    let (comm, estimate) = (&numbering.comm, term.estimate()?);
    let [terms] = comm.allreduce_counts([estimate])?;
    if terms > most.saturating_mul(comm.size().min(MOST_OVERLAP)) {
        return Ok(None);
    }
    let (matrix, halo) = summed(space, term.build_about(estimate)?, &p_halo, numbering)?;
    Ok((terms <= most || comm.allreduce_counts([matrix.blocks])?[0] <= most).then_some(Product {
        matrix,
        halo,
        p_halo,
    }))
}

#[inline(always)]
fn block_row(
    [size, modes]: [usize; 2],
    (r, a, p): (BlockCsrView<f32>, BlockCsrView<f64>, BlockCsrView<f32>),
    c: usize,
    [ra, rap]: &mut [BlockAccumulator; 2],
    out: &mut RowBuffer<f64>,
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
