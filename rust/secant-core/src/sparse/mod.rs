//! Sparse matrices and their graphs, as a set-up reads and builds them. The fast products are in [`crate::layouts`].

pub mod accumulators;
mod block_csr;
mod builder;
mod by_length;
pub mod components;
mod csr;
mod ell;
pub mod graph;
pub mod patches;
pub mod probing;
mod renumbering;
pub mod scan;
pub mod struts;

pub use block_csr::{BlockCsr, BlockCsrView, Shape, Value};
pub use builder::{Builder, RowBuffer};
pub use by_length::ByLength;
pub use csr::{Csr, CsrView};
pub use ell::{ELL_WIDTH, Ell};
pub use renumbering::Renumbering;

use crate::Error;

/// The room for about these many entries. Pages that stay untouched cost nothing, and too little costs a second pass.
pub fn with_margin(entries: usize) -> usize {
    entries + entries / 4 + 4096
}

pub fn too_large() -> Error {
    Error::Invalid("a level of the multigrid would have over 2³² entries".into())
}

/// Runs the expression with the names bound to constants if the sizes are among those listed, and else to the sizes.
macro_rules! with_sizes {
    ($names:pat = $sizes:expr, [$($known:tt),*], $body:expr) => {
        match $sizes {
            $($known => { let $names = $known; $body })*
            $names => $body,
        }
    };
}
pub(crate) use with_sizes;
