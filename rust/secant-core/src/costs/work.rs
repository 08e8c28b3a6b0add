//! A linear cost model at one set of counts, and the timing of the work that it stands for.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

/// What is counted, the nanoseconds for each, and how many there are.
pub type Term = (&'static str, f64, f64);

#[derive(Clone, Copy)]
pub struct Work<const N: usize> {
    model: &'static str,
    terms: [Term; N],
}

/// A model's name, its terms, and the nanoseconds that the work really took.
pub type Sample = (&'static str, Vec<Term>, f64);

static IS_RECORDING: AtomicBool = AtomicBool::new(false);
static SAMPLES: Mutex<Vec<Sample>> = Mutex::new(Vec::new());

/// Turns the timers on or off, and returns the samples since the last call. No choice ever reads them.
pub fn record(is_on: bool) -> Vec<Sample> {
    IS_RECORDING.store(is_on, Relaxed);
    std::mem::take(&mut SAMPLES.lock().unwrap_or_else(PoisonError::into_inner))
}

impl<const N: usize> Work<N> {
    pub(super) fn new(model: &'static str, terms: [Term; N]) -> Self {
        Self { model, terms }
    }

    /// The predicted nanoseconds.
    pub fn cost(self) -> f64 {
        self.terms.iter().map(|(_, rate, count)| rate * count).sum()
    }

    pub fn start(self) -> Timer<N> {
        Timer { work: self, start: IS_RECORDING.load(Relaxed).then(Instant::now) }
    }
}

/// One that is dropped without being stopped records nothing, as the work has failed.
pub struct Timer<const N: usize> {
    work: Work<N>,
    start: Option<Instant>,
}

impl<const N: usize> Timer<N> {
    /// For work whose kind was known only once it had begun.
    pub fn for_work(self, work: Work<N>) -> Self {
        Self { work, ..self }
    }

    pub fn stop(self) {
        self.stop_after(1);
    }

    /// The work was done these many times.
    pub fn stop_after(self, repeats: usize) {
        if let Some(start) = self.start {
            let sample =
                (self.work.model, self.work.terms.to_vec(), start.elapsed().as_nanos() as f64 / repeats as f64);
            SAMPLES.lock().unwrap_or_else(PoisonError::into_inner).push(sample);
        }
    }
}
