//! Deflation of recycled Ritz vectors, as a preconditioner (Mandel's balancing, 1993). With `WᵀAW = I` and
//! `P = I - AW Wᵀ`:
//!
//! ```text
//! M' = Pᵀ M P + θ W Wᵀ
//! ```
//!
//! It moves the modes' eigenvalues to `θ`. It is positive definite whatever `W` is, so modes that
//! have gone stale can slow a solve but not spoil it.

use std::sync::Arc;

use super::harvest::{Harvest, RitzVectors, rows};
use crate::Result;
use crate::kernels::blocks;
use crate::precond::{Apply, Preconditioner};
use crate::rules::Context;
use crate::runtime::{Space, Vector};

/// Images that predict a probing product to this relative accuracy are still good.
const UNCHANGED: f64 = 1e-6;

pub(super) struct Deflation {
    pub modes: Arc<RitzVectors>,
    pub inner: Preconditioner<f64>,
}

fn along(space: &Space, matrix: &ndarray::Array2<f64>, v: &[f64]) -> Result<Vec<f64>> {
    space.dots(&rows(matrix).map(|row| (row, v)).collect::<Vec<_>>())
}

impl Apply<f64> for Deflation {
    fn apply(&self, space: &Space, g: &[f64], z: &mut [f64]) -> Result<()> {
        let RitzVectors { w, aw, largest, .. } = &*self.modes;
        let shares = along(space, w, g)?;
        let rest = space
            .combination(&shares.iter().map(|share| -share).zip(rows(aw)).chain([(1.0, g)]).collect::<Vec<_>>())?;
        let image = self.inner.new_image(space, &rest)?;
        let weights =
            shares.iter().zip(along(space, aw, &image)?).map(|(share, projection)| largest * share - projection);
        space.combine(z, &weights.zip(rows(w)).chain([(1.0, &image[..])]).collect::<Vec<_>>());
        Ok(())
    }
}

/// `x0`, corrected so that its residual is orthogonal to the modes. It takes no product.
pub(super) fn corrected_start(
    space: &Space,
    modes: &RitzVectors,
    b: &[f64],
    x0: Option<&[f64]>,
) -> Result<Option<Vector<f64>>> {
    let mut weights = along(space, &modes.w, b)?;
    if let Some(x0) = x0 {
        weights.iter_mut().zip(along(space, &modes.aw, x0)?).for_each(|(weight, projection)| *weight -= projection);
    }
    let x = space
        .combination(&weights.into_iter().zip(rows(&modes.w)).chain(x0.map(|x0| (1.0, x0))).collect::<Vec<_>>())?;
    Ok(blocks::all_finite(&x).then_some(x))
}

/// Records the modes of an earlier matrix with their images under the present one.
///
/// If the matrix is the same, one product shows that the old images serve. Otherwise each mode takes a product.
pub(super) fn carry_over(context: &Context<f64>, modes: &RitzVectors, harvest: &mut Harvest) -> Result<()> {
    let space = &context.space;
    let (mut v, mut av, mut probe) = (space.zeros()?, space.zeros()?, space.zeros()?);
    space.combine(&mut v, &rows(&modes.w).map(|row| (1.0, row)).collect::<Vec<_>>());
    space.combine(&mut av, &rows(&modes.aw).map(|row| (1.0, row)).collect::<Vec<_>>());
    context.multiply(&v, &mut probe)?;
    let size = space.dot(&av, &av)?;
    let is_unchanged = blocks::squared_distance(&probe, &av) <= UNCHANGED.powi(2) * size;
    for (w, aw) in rows(&modes.w).zip(rows(&modes.aw)) {
        space.poll()?;
        v.copy_from_slice(w);
        if is_unchanged {
            av.copy_from_slice(aw);
        } else {
            context.multiply(&v, &mut av)?;
        }
        harvest.record(space, &v, &av)?;
    }
    Ok(())
}
