//! The number of threads, for Python and for threadpoolctl, which finds a library by its C symbols.

use std::ffi::c_int;

use pyo3::prelude::*;
use secant_core::runtime;

/// The cores that this process may use.
#[pyfunction]
pub fn cores() -> usize {
    runtime::cores()
}

/// The threads of a solve that names no number.
#[pyfunction]
pub fn default_threads() -> usize {
    runtime::default_threads()
}

/// For how long two threads have been at work at once.
#[pyfunction]
pub fn shared_seconds() -> f64 {
    runtime::shared_seconds()
}

#[unsafe(no_mangle)]
extern "C" fn secant_set_num_threads(threads: c_int) {
    runtime::set_default_threads(threads.max(0) as usize);
}
