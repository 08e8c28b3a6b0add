//! Sparse Cholesky, in the three stages that a caller may stop after or reuse.

use std::sync::Arc;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::perm::PermRef;
use faer::sparse::linalg::cholesky::{
    self, CholeskySymbolicParams, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering,
};
use faer::sparse::linalg::{SupernodalThreshold, amd};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::{Par, Side};

/// The lower triangle by sorted rows, which faer reads as the upper one by columns.
#[derive(PartialEq)]
pub struct Pattern {
    pub starts: Vec<u32>,
    pub columns: Vec<u32>,
}

impl Pattern {
    pub fn size(&self) -> usize {
        self.starts.len() - 1
    }

    fn as_faer(&self) -> SymbolicSparseColMatRef<'_, u32> {
        SymbolicSparseColMatRef::new_checked(self.size(), self.size(), &self.starts, None, &self.columns)
    }
}

/// An approximate minimum degree ordering, and what the factor would cost with it.
pub struct Ordering {
    forward: Vec<u32>,
    inverse: Vec<u32>,
    pub entries: f64,
    pub multiplications: f64,
}

impl Ordering {
    /// The memory that finding it takes.
    pub fn bytes(pattern: &Pattern) -> usize {
        amd::order_scratch::<u32>(pattern.size(), pattern.columns.len()).size_bytes() + 8 * pattern.size()
    }

    /// `None` if the matrix is too large for 32-bit indices.
    pub fn new(pattern: &Pattern) -> Option<Self> {
        let n = pattern.size();
        let (mut forward, mut inverse) = (vec![0; n], vec![0; n]);
        let mut scratch = MemBuffer::try_new(amd::order_scratch::<u32>(n, pattern.columns.len())).ok()?;
        let count =
            amd::order(&mut forward, &mut inverse, pattern.as_faer(), Default::default(), MemStack::new(&mut scratch))
                .ok()?;
        Some(Self { forward, inverse, entries: count.n_div + n as f64, multiplications: count.n_mult_subs_ldl })
    }
}

pub struct Symbolic(SymbolicCholesky<u32>);

/// Columns `start..start + width` of `L`. Each has `width` entries for those rows, of which only the
/// lower triangle counts, and then one for each row in `below`.
#[derive(Clone, Copy)]
pub struct Panel<'a> {
    pub start: usize,
    pub width: usize,
    pub below: &'a [u32],
    pub values: &'a [f64],
}

impl Symbolic {
    /// `None` if the factor is too large for 32-bit indices.
    pub fn new(pattern: &Pattern, ordering: &Ordering) -> Option<Self> {
        let order =
            SymmetricOrdering::Custom(PermRef::new_checked(&ordering.forward, &ordering.inverse, pattern.size()));
        // Dense panels pay from about 20 multiplications an entry; faer's default waits for 40.
        let params =
            CholeskySymbolicParams { supernodal_flop_ratio_threshold: SupernodalThreshold(0.5), ..Default::default() };
        cholesky::factorize_symbolic_cholesky(pattern.as_faer(), Side::Upper, order, params).ok().map(Self)
    }

    /// The memory of a factor, and the scratch memory that making it takes.
    pub fn bytes(&self) -> (usize, usize) {
        (8 * self.0.len_val(), self.0.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default()).size_bytes())
    }
}

pub struct SparseFactor {
    symbolic: Arc<Symbolic>,
    values: Vec<f64>,
}

impl SparseFactor {
    /// `storage` is any vector, whose memory is reused. `None` if the matrix is not positive definite.
    pub fn new(symbolic: Arc<Symbolic>, pattern: &Pattern, entries: &[f64], mut storage: Vec<f64>) -> Option<Self> {
        storage.resize(symbolic.0.len_val(), 0.0);
        let mut scratch = MemBuffer::new(symbolic.0.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default()));
        let (matrix, stack) = (SparseColMatRef::new(pattern.as_faer(), entries), MemStack::new(&mut scratch));
        symbolic
            .0
            .factorize_numeric_llt(
                &mut storage,
                matrix,
                Side::Upper,
                Default::default(),
                Par::Seq,
                stack,
                Default::default(),
            )
            .ok()?;
        Some(Self { symbolic, values: storage })
    }

    /// The row of the matrix behind each row of `L`.
    pub fn order(&self) -> &[u32] {
        self.symbolic.0.perm().map_or(&[], |order| order.arrays().0)
    }

    pub fn panels(&self) -> usize {
        match self.symbolic.0.raw() {
            SymbolicCholeskyRaw::Simplicial(columns) => columns.ncols(),
            SymbolicCholeskyRaw::Supernodal(supernodes) => supernodes.n_supernodes(),
        }
    }

    #[inline(always)]
    pub fn panel(&self, k: usize) -> Panel<'_> {
        let span = |starts: &[u32]| starts[k] as usize..starts[k + 1] as usize;
        match self.symbolic.0.raw() {
            SymbolicCholeskyRaw::Simplicial(columns) => {
                let entries = span(columns.col_ptr());
                Panel {
                    start: k,
                    width: 1,
                    below: &columns.row_idx()[entries.clone()][1..],
                    values: &self.values[entries],
                }
            }
            SymbolicCholeskyRaw::Supernodal(supernodes) => {
                let (start, end) = (supernodes.supernode_begin()[k] as usize, supernodes.supernode_end()[k] as usize);
                let values = &self.values[span(supernodes.col_ptr_for_val())];
                Panel { start, width: end - start, below: supernodes.supernode(k).pattern(), values }
            }
        }
    }
}
