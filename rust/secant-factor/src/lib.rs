//! What Secant takes from faer, behind plain signatures.
//!
//! faer is generic throughout. Compiling it here, once, keeps builds of the numerics quick.
//! Everything runs on the calling thread: faer's own pool would not survive `fork`.

#![forbid(unsafe_code)]

mod dense;
mod inversion;
mod ordering;
mod panels;

pub use dense::{eigh, multiply};
pub use inversion::{begin_inverse, finish_inverse, subtract_plain_product};
pub use ordering::minimum_degree;
pub use panels::{Columns, ColumnsMut, Multiply};
