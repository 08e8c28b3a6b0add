//! Threads outside Linux, where the system alone places them.

use std::sync::atomic::AtomicUsize;
pub use std::thread::available_parallelism;
use std::thread::{Builder, JoinHandle};

pub fn spawn(work: impl FnOnce() + Send + 'static) -> std::io::Result<JoinHandle<()>> {
    Builder::new().name("secant".into()).spawn(work)
}

pub fn own_cores() -> usize {
    1
}

pub fn keep_off_this_core(_worker: &JoinHandle<()>, _avoided: &AtomicUsize) {}
