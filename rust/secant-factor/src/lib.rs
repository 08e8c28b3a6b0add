//! The factorisations that Secant takes from faer, behind plain `f64` signatures.
//!
//! faer is generic throughout. Compiling it here, once, keeps builds of the numerics quick.
//! Everything runs on the calling thread: faer's own pool would not survive `fork`.

#![forbid(unsafe_code)]

mod dense;
mod sparse;

pub use dense::{DenseFactor, eigh, multiply};
pub use sparse::{Ordering, Panel, Pattern, SparseFactor, Symbolic};
