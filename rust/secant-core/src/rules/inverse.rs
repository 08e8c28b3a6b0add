//! `B⁻¹ = scale · B₀⁻¹ + Σ [p u] C [p u]ᵀ`, a sum of rank-two updates.
//!
//! The vectors are kept until a dense triangle is cheaper. From there each update waits for the next product, and
//! enters the triangle in the same pass.

use super::Context;
use super::triangle::Triangle;
use crate::Result;
use crate::kernels::Spares;
use crate::kernels::stored::Few;
use crate::lowrank::{LowRank, terms};
use crate::runtime::{Space, Vector};
use crate::saved::saved_fields;
use crate::scalar::Scalar;

/// The symmetric 2×2 matrix `[[pp, pu], [pu, uu]]`.
#[derive(Clone, Default)]
pub(super) struct Block<S> {
    pub pp: S,
    pub pu: S,
    pub uu: S,
    /// A further part of `pp`, which takes `y` back to `s`.
    pub secant: S,
}

saved_fields!(Block<S>: pp, pu, uu, secant);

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
    dense: Option<Triangle<S>>,
    /// The vectors of updates that have entered the triangle.
    pub spares: Spares<S>,
}

saved_fields!(Inverse<S>: scale, rho, columns, blocks, dense);

impl<S: Scalar> Inverse<S> {
    pub fn new() -> Self {
        let (columns, blocks, spares) = Default::default();
        Self { scale: S::one(), rho: S::one(), columns, blocks, dense: None, spares }
    }

    pub fn is_initial(&self) -> bool {
        self.columns.is_empty() && self.dense.is_none()
    }

    pub fn multiply_by(&mut self, factor: &S) {
        let entries = self.blocks.iter_mut().flat_map(|Block { pp, pu, uu, secant }| [pp, pu, uu, secant]);
        let entries = entries.chain([&mut self.scale]).chain(self.dense.as_mut().map(|dense| &mut dense.factor));
        entries.for_each(|entry| *entry = entry.times(factor));
    }

    /// `out = B⁻¹g`, given `z = B₀⁻¹g`. Returns `gᵀz`.
    pub fn apply(&mut self, space: &Space, g: &[S], z: &[S], out: &mut [S]) -> Result<S> {
        let mut sum = Few::from_iter([(self.scale.clone(), z)]);
        if let Some(dense) = &mut self.dense {
            let (columns, blocks, rho) = (&self.columns, &self.blocks, &self.rho);
            let update = |i: usize| {
                let pairs = blocks.iter().zip(columns.chunks(2));
                terms(pairs.flat_map(move |(block, pair)| block.times(&pair[0][i], &pair[1][i], rho)), columns)
            };
            sum.extend(dense.update_and_multiply(space, update, g).map(|part| (S::one(), part)));
            space.combine(out, &sum);
            self.blocks.clear();
            self.spares.extend(self.columns.drain(..));
            return space.dot(z, g);
        }
        let stored = self.columns.iter().map(|vector| &vector[..]);
        let mut sums = space.dots(&stored.chain([z]).map(|vector| (vector, g)).collect::<Vec<_>>())?;
        let (gz, pairs) = (sums.pop().unwrap_or_else(S::zero), self.blocks.iter().zip(sums.chunks(2)));
        sum.extend(terms(pairs.flat_map(|(block, along)| block.times(&along[0], &along[1], &self.rho)), &self.columns));
        space.combine(out, &sum);
        Ok(gz)
    }

    pub fn add(&mut self, [p, u]: [Vector<S>; 2], block: Block<S>) {
        self.columns.extend([p, u]);
        self.blocks.push(block);
    }

    /// Turns to the triangle once there are too many vectors.
    ///
    /// For a self-scaled update, that takes in `scale · B₀⁻¹` too. A scale that grew at every step would otherwise swamp it.
    pub fn condense(&mut self, context: &Context<S>, is_self_scaled: bool) -> Result<()> {
        let most = match S::NATIVE && context.exact_steps {
            // `ρ` may yet change, so the vectors are kept for as long as a sound run can last. A run without
            // safeguards keeps them too, so that the two round alike.
            true => 3 * context.space.len(),
            // Such runs are long, and a pass over the triangle costs what one over these many vectors does.
            false if is_self_scaled => context.space.len() / 4,
            false => context.space.len(),
        };
        if self.dense.is_none() && self.columns.len() > most && context.space.reducer.is_none() {
            let dense = self.dense.insert(Triangle::zeros(&context.space)?);
            if is_self_scaled {
                dense.add_base(context, &std::mem::replace(&mut self.scale, S::zero()))?;
            }
        }
        Ok(())
    }

    pub fn low_rank(&mut self, context: &Context<S>) -> Result<LowRank<S>> {
        let n = if self.dense.is_some() { context.space.len() } else { 0 };
        let unit = |j: usize| (0..n).map(|i| if i == j { S::one() } else { S::zero() }).collect::<Vec<_>>().into();
        let mut matrix = LowRank::blank(self.scale.clone(), (0..n).map(unit).chain(self.columns.clone()).collect());
        let mut add = |dense: &mut Triangle<S>| {
            let factor = dense.factor.clone();
            dense.read(|i, row| {
                for (j, entry) in row.iter().enumerate() {
                    matrix.core[[i, j]] += entry.times(&factor);
                    matrix.core[[j, i]] = matrix.core[[i, j]].clone();
                }
            });
        };
        if let Some(dense) = &mut self.dense {
            add(dense);
            if self.scale.is_zero() {
                // The form needs a scale, so a multiple of `B₀⁻¹` of the size of the first entry is taken out again.
                let (mut base, mut first) = (Triangle::zeros(&context.space)?, [S::zero(), S::zero()]);
                base.add_base(context, &S::one())?;
                for (triangle, first) in [&mut *dense, &mut base].into_iter().zip(&mut first) {
                    triangle.read(|i, row| {
                        if i == 0 {
                            *first = row[0].clone()
                        }
                    });
                }
                base.factor = -first[0].over(&first[1]) * &dense.factor;
                add(&mut base);
                matrix.scale = -base.factor;
            }
        }
        for (k, Block { pp, pu, uu, secant }) in self.blocks.iter().cloned().enumerate() {
            let (p, u) = (n + 2 * k, n + 2 * k + 1);
            (matrix.core[[p, p]], matrix.core[[p, u]], matrix.core[[u, p]], matrix.core[[u, u]]) =
                (pp + secant, pu.clone(), pu, uu);
        }
        Ok(matrix)
    }
}
