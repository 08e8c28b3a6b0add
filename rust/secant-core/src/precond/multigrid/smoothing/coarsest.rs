//! The last level, which is small: a dense Cholesky factor in float64 of its scaled matrix.

use crate::Result;
use crate::kernels::blocks::{add_scaled, dot};
use crate::kernels::real::Real;
use crate::precond::multigrid::grid::{Grid, NEGATIVE, ZERO_PIVOT, indefinite};
use crate::runtime::{Space, Vector};

pub struct Coarsest {
    size: usize,
    /// `L`, by rows.
    factor: Vector<f64>,
    /// The least pivot over its `magnitude`, as for a [`Grid`].
    pub least_eigenvalue: f64,
}

impl Coarsest {
    /// A pivot that is a rounding error is replaced, which grounds that part of the null space.
    pub fn new(space: &Space, grid: &Grid) -> Result<Self> {
        let (a, n, size, scale) = (grid.matrix.view(), grid.len(), grid.matrix.shape.block[0], &grid.scale);
        let (mut storage, mut least_eigenvalue) = (Vector::filled(&space.budget, n * n, 0.0)?, grid.least_eigenvalue);
        let factor = &mut storage[..];
        for node in 0..a.shape.rows {
            for (other, block) in a.blocks(node, size * size) {
                for (at, value) in block.iter().enumerate() {
                    let (i, j) = (node * size + at / size, other * size + at % size);
                    factor[i * n + j] = scale[i] * value * scale[j];
                }
            }
        }
        for i in 0..n {
            space.poll()?;
            let (done, row) = factor.split_at_mut(i * n);
            for (j, earlier) in done.chunks_exact(n).enumerate() {
                row[j] = (row[j] - dot(&row[..j], &earlier[..j])) / earlier[j];
            }
            let (pivot, magnitude) = (1.0 - dot(&row[..i], &row[..i]), grid.magnitude[i] / grid.diagonal[i]);
            // A null vector gathers the errors of all its entries in its last pivot.
            let is_zero = pivot <= ZERO_PIVOT * magnitude * (i + 1) as f64;
            if pivot < NEGATIVE * magnitude * n as f64 || pivot.is_nan() {
                return Err(indefinite());
            }
            least_eigenvalue = if is_zero { least_eigenvalue } else { least_eigenvalue.min(pivot / magnitude) };
            row[i] = if is_zero { 1.0 } else { pivot.sqrt() };
        }
        Ok(Self { size: n, factor: storage, least_eigenvalue })
    }

    pub fn solve<T: Real>(&self, b: &[T], out: &mut [T]) {
        let mut x: Vec<f64> = b.iter().map(|&entry| entry.into()).collect();
        let rows = || self.factor.chunks_exact(self.size.max(1)).enumerate();
        for (i, row) in rows() {
            x[i] = (x[i] - dot(&row[..i], &x[..i])) / row[i];
        }
        for (i, row) in rows().rev() {
            let known = x[i] / row[i];
            add_scaled(&mut x[..i], &-known, &row[..i]);
            out[i] = T::of(known);
        }
    }
}
