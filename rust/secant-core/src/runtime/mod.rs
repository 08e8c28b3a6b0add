//! Threads and memory, and the [`Space`] through which a solve uses them.

mod background;
mod budget;
pub(crate) mod disjoint;
mod pace;
pub(crate) mod pool;
pub(crate) mod sharing;
pub(crate) mod space;
mod vector;

pub use background::Background;
pub use budget::{Budget, Lease};
pub use pool::cores;
pub use space::{Interrupt, Reducer, Space};
pub use vector::{Shared, Vector, zeroed};
