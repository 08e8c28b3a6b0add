//! Quasi-Newton methods for `min ½ xᵀHx + cᵀx`, on floats, rationals and big floats.
//!
//! `docs/architecture.md` lists the modules, each of which depends only on those below it.

#![deny(unsafe_code)]

pub mod costs;
pub mod distributed;
pub mod engine;
mod error;
mod event;
pub mod factor;
pub mod fused;
pub mod hessian;
#[allow(unsafe_code)]
pub mod kernels;
#[allow(unsafe_code)]
pub mod layouts;
pub mod lowrank;
pub mod operator;
pub mod planner;
pub mod precond;
pub mod qp;
pub mod ranks;
pub mod rules;
#[allow(unsafe_code)]
pub mod runtime;
pub mod saved;
pub mod scalar;
pub mod session;
pub mod smooth;
pub mod sparse;
pub mod steps;
pub mod text;

pub use error::{Error, Result, Status};
pub use event::{Decision, Event};
