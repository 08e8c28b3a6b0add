//! What a `secant.Solver` remembers.

use pyo3::prelude::*;
use secant_core::session::{self, Recycle, SharedSession};

#[pyclass(frozen, module = "secant._native")]
pub struct Session(pub SharedSession);

#[pymethods]
impl Session {
    /// `recycle` is a number of vectors, or `None` for as many as pay.
    #[new]
    fn new(recycle: Option<usize>, in_background: bool) -> Self {
        let recycle = recycle.map_or(Recycle::Auto, Recycle::Vectors);
        Self(SharedSession::new(session::Session::sequence(recycle, in_background)))
    }

    fn release_plugins(&self) {
        self.0.lock().release_plugins();
    }

    /// The bytes that it holds between solves.
    fn held(&self) -> usize {
        self.0.lock().budget.used()
    }
}
