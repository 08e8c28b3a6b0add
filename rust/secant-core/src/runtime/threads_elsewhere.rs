//! Threads outside Linux, where the system alone places them.

use std::io;
use std::num::NonZero;
use std::sync::atomic::AtomicUsize;
use std::thread::{Builder, JoinHandle};

pub fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    Builder::new().name("secant".into()).spawn(work)
}

/// The cores that this process is bound to. `None` if its threads span several processor groups.
#[cfg(windows)]
fn affinity() -> Option<NonZero<usize>> {
    use windows_sys::Win32::System::Threading::{GetCurrentProcess, GetProcessAffinityMask};
    let (mut own, mut all) = (0, 0);
    // SAFETY: the handle is always valid, and the call only writes the two masks.
    unsafe { GetProcessAffinityMask(GetCurrentProcess(), &mut own, &mut all) };
    NonZero::new(own.count_ones() as usize)
}

/// macOS has no way to bind a process.
#[cfg(not(windows))]
fn affinity() -> Option<NonZero<usize>> {
    None
}

pub fn own_cores() -> usize {
    affinity().map_or(1, usize::from)
}

/// The standard library's count ignores the affinity on Windows.
pub fn available_parallelism() -> io::Result<NonZero<usize>> {
    affinity().map_or_else(std::thread::available_parallelism, Ok)
}

pub fn keep_off_this_core(_worker: &JoinHandle<()>, _avoided: &AtomicUsize) {}
