//! Reuse of a hierarchy across a sequence of matrices: what is saved, and when it is given up.

mod policy;
mod transfers;

pub use policy::Reuse;
pub use transfers::SavedTransfers;
