//! Coarsening: choosing the coarse unknowns of a level.

mod agglomeration;
pub mod aggregation;
mod coarse_map;
pub mod conforming;
pub mod elimination;
pub mod matching;
pub mod splitting;
mod strength;

pub use coarse_map::{CoarseMap, FINE};
pub use strength::{Graph, Strength};
