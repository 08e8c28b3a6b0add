//! How many threads a solve may take.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::pool::MAX_PARTS;
use super::threads;

/// What threadpoolctl has set; 0 for nothing.
static SET: AtomicUsize = AtomicUsize::new(0);

/// The cores that this process may use now. Reading its quota takes several files, so the answer
/// is kept for as long as the affinity stays the same. `SECANT_CORES` overrides it, to try many threads on few cores.
pub fn cores() -> usize {
    static KNOWN: AtomicUsize = AtomicUsize::new(0);
    let (allowed, known) = (threads::own_cores(), KNOWN.load(Relaxed));
    if known >> 16 == allowed {
        return known & 0xFFFF;
    }
    let pretended = std::env::var("SECANT_CORES").ok().and_then(|count| count.parse().ok());
    let cores = pretended.or_else(|| threads::available_parallelism().ok()).map_or(1, usize::from).min(MAX_PARTS);
    KNOWN.store(allowed << 16 | cores, Relaxed);
    cores
}

/// The cores, or fewer if `OMP_NUM_THREADS` says so, as joblib and Dask have it do in their workers.
fn from_environment() -> usize {
    let asked = std::env::var("OMP_NUM_THREADS").ok().and_then(|list| list.split(',').next()?.trim().parse().ok());
    asked.filter(|&threads| threads > 0).unwrap_or(usize::MAX).min(cores())
}

/// The threads of a solve that names no number.
pub fn default_threads() -> usize {
    match SET.load(Relaxed) {
        0 => from_environment(),
        threads => threads.min(cores()),
    }
}

/// Setting the number that held before hands the choice back to the environment.
pub fn set_default_threads(threads: usize) {
    SET.store(if threads == from_environment() { 0 } else { threads }, Relaxed);
}
