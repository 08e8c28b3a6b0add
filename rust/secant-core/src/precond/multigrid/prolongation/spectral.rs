//! Spectral aggregation (Chartier et al. 2003), for a lattice of slender struts. An aggregate has many more soft motions
//! than the six rigid ones, and the coarse level keeps them all.
//!
//! They are those of the aggregate's own struts, with the matrix `N`. A Cholesky factorisation with pivoting finds them
//! without an eigenproblem: it stops once only small pivots are left, and their unknowns `c` are the coarse ones.
//!
//! ```text
//! P = [-N_ff⁻¹ N_fc; I]
//! ```

use std::iter::zip;

use crate::Result;
use crate::factor::{Columns, subtract_columns};
use crate::kernels::simd::vectorized;
use crate::precond::multigrid::grid::Grid;
use crate::runtime::{Scratch, Space, Vector};
use crate::sparse::struts::{NODE, diagonal_share};
use crate::sparse::{BlockCsr, Builder, RowBuffer, Shape};

/// A pivot below this share of its diagonal entry is soft. Any from 0.01 to 0.05 gave the same coarse level.
const SOFT: f64 = 0.05;

/// Its blocks are a node's, so an aggregate keeps a multiple of that many motions.
pub fn interpolation(space: &Space, grid: &Grid, aggregates: &[Vec<u32>]) -> Result<BlockCsr<f32>> {
    let nodes = grid.halo.own;
    // For each node, its aggregate and its place in that.
    let mut places = Vector::filled(&space.budget, nodes, (0u32, 0u32))?;
    for (members, k) in zip(aggregates, 0..) {
        zip(members, 0..).for_each(|(&i, place)| places[i as usize] = (k, place));
    }
    let (mut motions, scratch) = (vec![Vector::default(); aggregates.len()], Scratch::new(|| Ok(Pivoted::default())));
    space.parallel_for(zip(&mut motions, aggregates), |(motions, members)| {
        scratch.with(|local| {
            local.assemble(grid, members, &places);
            let stiff = vectorized(
                #[inline(always)]
                || local.factor(),
            );
            let rank = stiff - stiff % NODE;
            *motions = Vector::filled(&space.budget, local.order.len() * (local.order.len() - rank), 0f32)?;
            let scale = |k: usize| grid.scale[members[k / NODE] as usize * NODE + k % NODE];
            vectorized(
                #[inline(always)]
                || local.extend(rank, scale, motions),
            );
            Ok(())
        })
    })?;
    let width = |k: usize| motions[k].len() / (aggregates[k].len() * NODE * NODE);
    let starts: Vec<usize> =
        (0..aggregates.len()).scan(0, |sum, k| Some(std::mem::replace(sum, *sum + width(k)))).collect();
    let row = |_: &mut (), i: usize, out: &mut RowBuffer<f32>| {
        let (k, place) = (places[i].0 as usize, places[i].1 as usize);
        let rows = &motions[k][place * NODE * NODE * width(k)..];
        for c in 0..width(k) {
            out.columns.push((starts[k] + c) as u32);
            (0..NODE).for_each(|r| out.values.extend_from_slice(&rows[(r * width(k) + c) * NODE..][..NODE]));
        }
    };
    let shape = Shape { rows: nodes, columns: (0..aggregates.len()).map(width).sum(), block: [NODE; 2] };
    Builder::new(space, shape, || Ok(()), row).build()
}

/// One aggregate's matrix, scaled as its level is, and its factor. Both are dense, and stored by columns.
#[derive(Default)]
struct Pivoted {
    matrix: Vec<f64>,
    /// Its rows are in the `order`.
    lower: Vec<f64>,
    order: Vec<usize>,
}

impl Pivoted {
    fn assemble(&mut self, grid: &Grid, members: &[u32], places: &[(u32, u32)]) {
        let len = members.len() * NODE;
        self.order = (0..len).collect();
        self.matrix.clear();
        self.matrix.resize(len * len, 0.0);
        for i in members.iter().map(|&i| i as usize) {
            let mut add = |j: usize, sign: f64, block: &[f64]| {
                let [top, left] = [i, j].map(|node| places[node].1 as usize * NODE);
                for (r, c) in (0..NODE).flat_map(|r| (0..NODE).map(move |c| (r, c))) {
                    let entry = grid.scale[i * NODE + r] * block[r * NODE + c] * grid.scale[j * NODE + c];
                    self.matrix[(top + r) * len + left + c] += sign * entry;
                }
            };
            for (j, block) in grid.matrix.view().blocks(i, NODE * NODE) {
                match places[j].0 == places[i].0 {
                    true => add(j, 1.0, block),
                    false => add(i, -1.0, &diagonal_share(block)),
                }
            }
        }
    }

    /// Returns how many pivots were stiff.
    #[inline(always)]
    fn factor(&mut self) -> usize {
        let Self { matrix, lower, order } = self;
        let len = order.len();
        let mut pivots: Vec<f64> = matrix.iter().step_by(len + 1).copied().collect();
        lower.resize(len * len, 0.0);
        for k in 0..len {
            let best = (k..len).fold(k, |best, i| if pivots[i] > pivots[best] { i } else { best });
            if pivots[best].is_nan() || pivots[best] < SOFT {
                return k;
            }
            let (done, column) = lower[..(k + 1) * len].split_at_mut(k * len);
            order.swap(k, best);
            pivots.swap(k, best);
            done.chunks_exact_mut(len).for_each(|earlier| earlier.swap(k, best));
            let (column, earlier) = (&mut column[k..], Columns { values: &done[k.min(done.len())..], stride: len });
            zip(&mut *column, &order[k..]).for_each(|(entry, &i)| *entry = matrix[order[k] * len + i]);
            subtract_columns(column, earlier, k, |l| earlier.values[l * len]);
            let inverse = pivots[k].sqrt().recip();
            column.iter_mut().for_each(|entry| *entry *= inverse);
            zip(&mut pivots[k..], &*column).for_each(|(pivot, entry)| *pivot -= entry * entry);
        }
        len
    }

    /// The rows of `P` in the units of the unscaled level, with the first `rank` unknowns as the fine ones.
    #[inline(always)]
    fn extend(&self, rank: usize, scale: impl Fn(usize) -> f64, motions: &mut [f32]) {
        let (len, width) = (self.order.len(), self.order.len() - rank);
        let mut rows = vec![0.0; len * width];
        (0..width).for_each(|c| rows[(rank + c) * width + c] = scale(self.order[rank + c]).recip());
        for (k, column) in self.lower.chunks_exact(len).enumerate().take(rank).rev() {
            let (row, later) = rows[k * width..].split_at_mut(width);
            subtract_columns(row, Columns { values: later, stride: width }, len - k - 1, |l| column[k + 1 + l]);
            row.iter_mut().for_each(|entry| *entry /= column[k]);
        }
        for (k, &i) in self.order.iter().enumerate() {
            let (out, scale) = (&mut motions[i * width..][..width], scale(i));
            zip(out, &rows[k * width..]).for_each(|(out, entry)| *out = (entry * scale) as f32);
        }
    }
}
