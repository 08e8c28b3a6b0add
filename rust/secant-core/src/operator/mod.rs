//! The matrix `H` of a problem: sparse, dense, or known only by its products.

mod dense;
mod inspect;
mod sparse;
mod symmetry;

pub use dense::Dense;
pub(crate) use inspect::transposed;
pub use sparse::{LayoutShelf, Sparse};
pub use symmetry::{Symmetry, Wording};

use crate::Result;
use crate::kernels::interleaved::Block;
use crate::layouts::csr::Csr;
use crate::layouts::{Layout, Refresh};
use crate::runtime::{Shared, Space, Vector};
use crate::scalar::Scalar;

/// The entries of a matrix, for the preconditioners that need them.
#[derive(Clone)]
pub enum Stored<S> {
    /// Rows are sorted, without duplicates.
    Sparse(Csr<S>),
    /// Row-major.
    Dense(Shared<S>),
}

pub trait Operator<S: Scalar>: Send + Sync {
    /// `out = H v` with the matrix exactly as it was given. True residuals come from here.
    fn apply_as_given(&self, space: &Space, v: &[S], out: &mut [S]) -> Result<()>;

    /// `out = H v` by the fastest way, which may read one triangle only.
    fn apply(&self, space: &Space, v: &[S], out: &mut [S]) -> Result<()> {
        self.apply_as_given(space, v, out)
    }

    /// Runs `refresh`, sets `hp = H p`, and returns `pᵀH p`. `refresh` runs even on failure.
    fn curvature(&self, space: &Space, refresh: Refresh<S>, p: &mut [S], hp: &mut [S]) -> Result<S> {
        in_separate_sweeps(self, space, refresh, p, hp)
    }

    fn stored(&self) -> Option<Stored<S>> {
        None
    }

    /// The entries that a product reads; 0 when that is not known.
    fn entries(&self) -> usize {
        0
    }

    /// Prepares for many products. It leaves the budget room for `spare_vectors` more.
    fn tune(&self, _space: &Space, _spare_vectors: usize) {}

    fn tuned(&self) -> Option<&dyn Layout> {
        None
    }

    /// Lets `tune` refill the layout of an earlier matrix whose pattern has this digest.
    fn share_layouts(&self, _shelf: &LayoutShelf, _pattern: u64) {}

    fn has_block_product(&self) -> bool {
        false
    }

    /// `out = H block` in one reading of the matrix, for the active columns at least. Returns
    /// `blockᵀout` for each column.
    fn apply_block(&self, _space: &Space, _block: Block, _out: &mut [f64]) -> Result<Vec<f64>> {
        Err(crate::Error::Invalid("this operator has no block product".into()))
    }

    fn layout(&self) -> &'static str {
        "matrix-free"
    }
}

pub(crate) fn in_separate_sweeps<S: Scalar>(
    operator: &(impl Operator<S> + ?Sized),
    space: &Space,
    refresh: Refresh<S>,
    p: &mut [S],
    hp: &mut [S],
) -> Result<S> {
    space.each([refresh.x, p], |rows, [x, p]| (refresh.body)(rows, x, p));
    operator.apply(space, p, hp)?;
    space.dot(p, hp)
}

impl<S: Scalar> Stored<S> {
    pub fn diagonal(&self, space: &Space) -> Result<Vector<S>> {
        let mut diagonal = space.zeros()?;
        space.each([&mut diagonal], |rows, [diagonal]| match self {
            Self::Sparse(matrix) => matrix.view().copy_diagonal(rows, diagonal),
            Self::Dense(values) => {
                for (entry, i) in std::iter::zip(diagonal, rows) {
                    *entry = (**values).as_ref()[i * (space.len() + 1)].clone();
                }
            }
        });
        Ok(diagonal)
    }
}

impl Stored<f64> {
    pub fn multiply(&self, space: &Space, v: &[f64], out: &mut [f64]) -> Result<()> {
        match self {
            Self::Sparse(matrix) => matrix.view().multiply(space, v, out),
            Self::Dense(values) => crate::layouts::dense::multiply_symmetric(space, (**values).as_ref(), v, out),
        }
    }
}
