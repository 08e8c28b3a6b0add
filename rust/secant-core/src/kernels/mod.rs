//! Vectors, threads and the bandwidth-bound sweeps. All of the crate's `unsafe` lives here.

pub mod blocks;
mod budget;
mod columns;
pub mod csr;
pub mod dense;
mod disjoint;
pub mod layouts;
mod pool;
mod simd;
mod space;
mod vector;

pub use budget::{Budget, Lease};
pub use columns::{Spares, Term};
pub use pool::cores;
pub use simd::instruction_set;
pub use space::{Interrupt, Reducer, Space};
pub use vector::{Shared, Vector};
