//! Threads and memory, and the [`Space`] through which a solve uses them.

mod allocation;
mod background;
mod balancer;
mod budget;
mod cores;
pub(crate) mod disjoint;
pub(crate) mod pool;
mod reductions;
pub(crate) mod sharing;
pub(crate) mod space;
mod tasks;
#[cfg_attr(not(target_os = "linux"), path = "threads_elsewhere.rs")]
mod threads;
mod vector;

pub use allocation::zeroed;
pub use background::Background;
pub(crate) use budget::probe;
pub use budget::{Budget, Lease};
pub use cores::{cores, default_threads, set_default_threads};
pub use pool::shared_seconds;
pub use space::{Interrupt, Reducer, Space};
pub use tasks::{Arena, Cancellation, Scratch};
pub use vector::{Shared, Vector};

#[cfg(test)]
mod tests;
