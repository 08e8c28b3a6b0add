//! Matrix-matrix products: the host's BLAS for large ones, and faer otherwise.

use std::ffi::c_char;
use std::sync::OnceLock;

use ndarray::{Array2, ArrayView2};

use crate::runtime::{Space, cores};

/// Fortran's `dgemm`. Its integers are passed as 64 bits, which on a little-endian machine a BLAS
/// with 32-bit integers reads just as well.
pub type Dgemm = unsafe extern "C" fn(
    *const c_char,
    *const c_char,
    *const i64,
    *const i64,
    *const i64,
    *const f64,
    *const f64,
    *const i64,
    *const f64,
    *const i64,
    *const f64,
    *mut f64,
    *const i64,
);

static DGEMM: OnceLock<Dgemm> = OnceLock::new();

/// A threaded BLAS spins for tens of milliseconds after a call, which costs Secant's own threads
/// more than it saves on fewer multiplications than this.
const LEAST_FOR_BLAS: usize = 1 << 30;

/// # Safety
/// `dgemm` follows the BLAS standard, and stays loaded.
pub unsafe fn install(dgemm: Dgemm) {
    if cfg!(target_endian = "little") {
        DGEMM.get_or_init(|| dgemm);
    }
}

/// `a b`, for matrices that are contiguous by rows or by columns. Never call it from a pool worker.
pub fn multiply(space: &Space, a: ArrayView2<f64>, b: ArrayView2<f64>) -> Array2<f64> {
    let ((m, k), n) = (a.dim(), b.ncols());
    assert_eq!(k, b.nrows());
    // The BLAS chooses its own threads, so it is used only where every core may be.
    let suits = m * n * k >= LEAST_FOR_BLAS && m.max(n).max(k) <= i32::MAX as usize && space.thread_limit() >= cores();
    let by_blas = DGEMM.get().filter(|_| suits).and_then(|&dgemm| with_dgemm(dgemm, a, b));
    by_blas.unwrap_or_else(|| secant_factor::multiply(a, b))
}

/// `None` unless both are contiguous. Their inner sizes agree.
pub(super) fn with_dgemm(dgemm: Dgemm, a: ArrayView2<f64>, b: ArrayView2<f64>) -> Option<Array2<f64>> {
    let ((m, k), n, left, right) = (a.dim(), b.ncols(), a.as_slice_memory_order()?, b.as_slice_memory_order()?);
    // By columns, the product is bᵀaᵀ, and a matrix that is stored by rows is already transposed.
    let form = |matrix: &ArrayView2<f64>| match matrix.is_standard_layout() {
        true => (b'N' as c_char, matrix.ncols() as i64),
        false => (b'T' as c_char, matrix.nrows() as i64),
    };
    let ((op_a, lead_a), (op_b, lead_b), mut product) = (form(&a), form(&b), Array2::zeros((m, n)));
    let (m, n, k) = (m as i64, n as i64, k as i64);
    // SAFETY: the three arrays are contiguous, with the sizes and leading dimensions that are passed.
    unsafe {
        dgemm(
            &op_b,
            &op_a,
            &n,
            &m,
            &k,
            &1.0,
            right.as_ptr(),
            &lead_b,
            left.as_ptr(),
            &lead_a,
            &0.0,
            product.as_mut_ptr(),
            &n,
        )
    };
    Some(product)
}
