//! Quasi-Newton methods for `min ½ xᵀHx + cᵀx`, on floats, rationals and big floats.
//!
//! Dependencies point one way:
//! `distributed, smooth, sequence → auto → engine → rules, steps → lowrank, precond, operator → kernels → scalar`.

#![deny(unsafe_code)]

mod auto;
pub mod distributed;
pub mod engine;
mod error;
#[allow(unsafe_code)]
pub mod kernels;
pub mod lowrank;
pub mod operator;
pub mod precond;
pub mod rules;
pub mod scalar;
pub mod sequence;
pub mod smooth;
pub mod steps;

pub use error::{Error, Result, Status};
