//! Vectors, threads and the bandwidth-bound sweeps. All of the crate's `unsafe` lives here.

mod background;
pub mod blas;
pub mod blocks;
mod budget;
mod columns;
pub mod csr;
pub mod dense;
mod disjoint;
pub mod interleaved;
pub mod layouts;
mod pace;
mod pool;
mod sharing;
mod simd;
mod space;
pub mod survey;
pub mod triangular;
mod vector;

pub use background::Background;
pub use budget::{Budget, Lease};
pub use columns::{Spares, Term};
pub use pool::cores;
pub use simd::instruction_set;
pub use space::{Interrupt, Reducer, Space};
pub use vector::{Shared, Vector, zeroed};
