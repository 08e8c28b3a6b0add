//! `B⁻¹ = scale · B₀⁻¹ + Σ [p u] C [p u]ᵀ`, a sum of rank-two updates.
//!
//! The vectors are kept while they are fewer than `n`. From there a dense matrix is smaller.

use crate::Result;
use crate::kernels::blocks;
use crate::lowrank::{LowRank, terms};
use crate::runtime::{Space, Vector};
use crate::scalar::Scalar;

/// The symmetric 2×2 matrix `[[pp, pu], [pu, uu]]`.
#[derive(Clone)]
pub(super) struct Block<S> {
    pub pp: S,
    pub pu: S,
    pub uu: S,
    /// A further part of `pp`, which takes `y` back to `s`.
    pub secant: S,
}

impl<S: Scalar> Block<S> {
    pub fn times(&self, p: &S, u: &S, rho: &S) -> [S; 2] {
        [(self.secant.over(rho) + &self.pp) * p + self.pu.times(u), self.pu.times(p) + self.uu.times(u)]
    }
}

pub(super) struct Inverse<S> {
    scale: S,
    /// `B s = ρ y`, for the steps that are still held as vectors.
    pub rho: S,
    /// `p` and `u` in turn.
    columns: Vec<Vector<S>>,
    blocks: Vec<Block<S>>,
    /// The rows of the whole sum, once `columns` is given up.
    dense: Vec<Vector<S>>,
}

impl<S: Scalar> Inverse<S> {
    pub fn new() -> Self {
        Self { scale: S::one(), rho: S::one(), columns: Vec::new(), blocks: Vec::new(), dense: Vec::new() }
    }

    pub fn is_initial(&self) -> bool {
        self.columns.is_empty() && self.dense.is_empty()
    }

    pub fn multiply_by(&mut self, factor: &S) {
        let entries = self.blocks.iter_mut().flat_map(|Block { pp, pu, uu, secant }| [pp, pu, uu, secant]);
        entries.chain([&mut self.scale]).for_each(|entry| *entry = entry.times(factor));
        self.dense.iter_mut().for_each(|row| blocks::scale(row, factor));
    }

    /// `out = B⁻¹g`, given `z = B₀⁻¹g`. Returns `gᵀz`.
    pub fn apply(&self, space: &Space, g: &[S], z: &[S], out: &mut [S]) -> Result<S> {
        let stored = self.columns.iter().chain(&self.dense).map(|vector| &vector[..]);
        let mut sums = space.dots(&stored.chain([z]).map(|vector| (vector, g)).collect::<Vec<_>>())?;
        let weight = sums.pop().unwrap_or_else(S::zero);
        let mut sum = vec![(self.scale.clone(), z)];
        if self.dense.is_empty() {
            let weights = self
                .blocks
                .iter()
                .zip(sums.chunks(2))
                .flat_map(|(block, along)| block.times(&along[0], &along[1], &self.rho));
            sum.extend(terms(weights, &self.columns));
        } else {
            sum.push((S::one(), &sums));
        }
        space.combine(out, &sum);
        Ok(weight)
    }

    /// With `is_damped`, `ρ` may yet change, so the vectors are kept for as long as a sound run can last.
    pub fn add(&mut self, space: &Space, [p, u]: [Vector<S>; 2], block: Block<S>, is_damped: bool) -> Result<()> {
        let n = space.len();
        self.columns.extend([p, u]);
        self.blocks.push(block);
        if self.dense.is_empty() && self.columns.len() > n * if is_damped { 3 } else { 1 } && space.reducer.is_none() {
            self.dense = (0..n).map(|_| space.zeros()).collect::<Result<_>>()?;
        }
        if !self.dense.is_empty() {
            let (columns, updates) = (std::mem::take(&mut self.columns), std::mem::take(&mut self.blocks));
            space.for_work(n * n).map(self.dense.iter_mut().enumerate().collect(), |(i, row)| {
                for (block, pair) in updates.iter().zip(columns.chunks(2)) {
                    let [along_p, along_u] = block.times(&pair[0][i], &pair[1][i], &self.rho);
                    blocks::add_scaled(row, &along_p, &pair[0]);
                    blocks::add_scaled(row, &along_u, &pair[1]);
                }
            });
        }
        Ok(())
    }

    pub fn to_low_rank(&self) -> LowRank<S> {
        let n = self.dense.len();
        let unit = |j: usize| (0..n).map(|i| if i == j { S::one() } else { S::zero() }).collect::<Vec<_>>().into();
        let mut matrix = LowRank::blank(self.scale.clone(), (0..n).map(unit).chain(self.columns.clone()).collect());
        for (i, row) in self.dense.iter().enumerate() {
            matrix.core.row_mut(i).assign(&ndarray::aview1(row));
        }
        for (k, Block { pp, pu, uu, secant }) in self.blocks.iter().cloned().enumerate() {
            let (p, u) = (2 * k, 2 * k + 1);
            (matrix.core[[p, p]], matrix.core[[p, u]], matrix.core[[u, p]], matrix.core[[u, u]]) =
                (pp + secant, pu.clone(), pu, uu);
        }
        matrix
    }
}
