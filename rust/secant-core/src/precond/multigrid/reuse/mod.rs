//! Reuse of a hierarchy across a sequence of matrices.

mod transfers;

pub use transfers::SavedTransfers;
