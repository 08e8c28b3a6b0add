//! Prolongation: the interpolation `P` from a level's coarse unknowns, and the coarse matrix `Pᵀ A P`.

pub mod block;
pub mod galerkin;
mod ghost_rows;
pub mod scalar;
pub mod spectral;
