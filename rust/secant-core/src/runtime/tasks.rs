//! Dynamic scheduling, for uneven work such as a set-up's: each thread takes the next item as it comes free.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use super::vector::Element;
use super::{Space, Vector};
use crate::{Error, Result, Status};

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Scratch memory that is made when a thread first needs it, and then passed on.
pub struct Scratch<'a, W> {
    make: Box<dyn Fn() -> Result<W> + Sync + 'a>,
    idle: Mutex<Vec<W>>,
}

impl<'a, W: Send> Scratch<'a, W> {
    pub fn new(make: impl Fn() -> Result<W> + Sync + 'a) -> Self {
        Self { make: Box::new(make), idle: Mutex::default() }
    }

    pub fn with<R>(&self, body: impl FnOnce(&mut W) -> Result<R>) -> Result<R> {
        let idle = locked(&self.idle).pop();
        let mut scratch = idle.map_or_else(&self.make, Ok)?;
        let result = body(&mut scratch)?;
        locked(&self.idle).push(scratch);
        Ok(result)
    }
}

/// Lets a long job find out that it should stop.
pub struct Cancellation<'a> {
    /// Only the caller's thread hears signals.
    listener: Option<&'a Space>,
    failure: &'a Failure,
}

#[derive(Default)]
struct Failure {
    is_set: AtomicBool,
    first: Mutex<Option<Error>>,
    at_work: AtomicUsize,
}

/// Marks a thread as active for as long as it lives, and stops the others if that ends by a panic.
struct ActiveThread<'a>(&'a Failure);

impl Drop for ActiveThread<'_> {
    fn drop(&mut self) {
        self.0.is_set.fetch_or(std::thread::panicking(), Relaxed);
        self.0.at_work.fetch_sub(1, Relaxed);
    }
}

impl Cancellation<'_> {
    /// Fails after Ctrl-C, or once another job has.
    pub fn check(&self) -> Result<()> {
        match self.failure.is_set.load(Relaxed) {
            true => Err(Status::Stopped.because("another thread failed")),
            false => self.listener.map_or(Ok(()), Space::poll),
        }
    }

    /// Waits for work that another thread has begun.
    pub fn wait<T>(&self, ready: impl Fn() -> Option<T>) -> Result<T> {
        loop {
            for _ in 0..256 {
                match ready() {
                    Some(value) => return Ok(value),
                    None => std::hint::spin_loop(),
                }
            }
            self.check()?;
            std::thread::yield_now();
        }
    }
}

impl Space {
    /// Runs `job` on every item. They are begun in their order. The first error, or Ctrl-C, ends it.
    pub fn parallel_for_cancellable<T>(
        &self,
        items: impl Iterator<Item = T> + Send,
        job: impl Fn(T, &Cancellation) -> Result<()> + Sync,
    ) -> Result<()> {
        let queue = Mutex::new(items);
        self.drain(&|cancellation| {
            let item = locked(&queue).next();
            item.map(|item| job(item, cancellation))
        })
    }

    /// Has every thread call `next` until it has no more to do.
    fn drain(&self, next: &(dyn Fn(&Cancellation) -> Option<Result<()>> + Sync)) -> Result<()> {
        let failure = Failure::default();
        self.run(self.threads(), &|part: usize| {
            let cancellation = Cancellation { listener: (part == 0).then_some(self), failure: &failure };
            let work = || {
                failure.at_work.fetch_add(1, Relaxed);
                let active = ActiveThread(&failure);
                std::iter::from_fn(|| next(&cancellation))
                    .try_for_each(|done| done.and_then(|()| cancellation.check()))?;
                drop(active);
                if part > 0 || failure.at_work.load(Relaxed) == 0 {
                    return Ok(());
                }
                let idle = Instant::now();
                let waited = cancellation.wait(|| (failure.at_work.load(Relaxed) == 0).then_some(()));
                self.pool().map(|pool| pool.overlap.fetch_sub(idle.elapsed().as_nanos() as u64, Relaxed));
                waited
            };
            if let Err(error) = work() {
                locked(&failure.first).get_or_insert(error);
                failure.is_set.store(true, Relaxed);
            }
        });
        failure.first.into_inner().unwrap_or_else(PoisonError::into_inner).map_or(Ok(()), Err)
    }

    /// The same for items that are each quick.
    pub fn parallel_for<T>(
        &self,
        items: impl Iterator<Item = T> + Send,
        job: impl Fn(T) -> Result<()> + Sync,
    ) -> Result<()> {
        self.parallel_for_cancellable(items, |item, _| job(item))
    }

    /// A new vector with `entry(i)` at each `i < len`.
    pub fn tabulate<T: Element + Default>(&self, len: usize, entry: impl Fn(usize) -> T + Sync) -> Result<Vector<T>> {
        let mut vector = Vector::filled(&self.budget, len, T::default())?;
        self.fill(&mut vector, entry)?;
        Ok(vector)
    }

    /// Sets `out[i] = entry(i)`.
    pub fn fill<T: Send>(&self, out: &mut [T], entry: impl Fn(usize) -> T + Sync) -> Result<()> {
        const LONGEST_STRETCH: usize = 1 << 14;
        if self.threads() == 1 && out.len() <= LONGEST_STRETCH {
            out.iter_mut().enumerate().for_each(|(i, slot)| *slot = entry(i));
            return Ok(());
        }
        let stretch = out.len().div_ceil(8 * self.threads()).clamp(64, LONGEST_STRETCH);
        self.parallel_for(out.chunks_mut(stretch).enumerate(), |(k, out)| {
            out.iter_mut().zip(k * stretch..).for_each(|(slot, i)| *slot = entry(i));
            Ok(())
        })
    }
}

/// An array that threads append to. Where a piece lands depends on their timing, so nothing else may.
pub struct Arena<'a, T> {
    free: Mutex<(usize, &'a mut [T])>,
    needed: AtomicUsize,
}

impl<'a, T: Copy> Arena<'a, T> {
    pub fn new(room: &'a mut [T]) -> Self {
        Self { free: Mutex::new((0, room)), needed: 0.into() }
    }

    /// Returns where the piece starts. If it does not fit, it is only counted.
    pub fn append(&self, piece: &[T]) -> usize {
        self.needed.fetch_add(piece.len(), Relaxed);
        let mut free = locked(&self.free);
        let (start, room) = (free.0, free.1.split_off_mut(..piece.len()));
        free.0 += piece.len();
        drop(free);
        room.into_iter().for_each(|room| room.copy_from_slice(piece));
        start
    }

    /// The room that all the pieces so far take.
    pub fn needed(self) -> usize {
        self.needed.into_inner()
    }
}
