//! Uneven work, such as a set-up's: threads take items as they come free, and write where there is room.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::Space;
use crate::Result;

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

impl Space {
    /// Runs `job` on every item, in any order. The first error, or Ctrl-C, ends it.
    pub fn share<T>(&self, items: impl Iterator<Item = T> + Send, job: impl Fn(T) -> Result<()> + Sync) -> Result<()> {
        let queue = Mutex::new(Ok(items));
        self.run(self.threads(), &|part: usize| {
            let next = || locked(&queue).as_mut().ok()?.next();
            while let Some(item) = next() {
                // Only the caller's thread hears signals.
                if let Err(error) = job(item).and_then(|()| if part == 0 { self.poll() } else { Ok(()) }) {
                    let mut queue = locked(&queue);
                    if queue.is_ok() {
                        *queue = Err(error);
                    }
                }
            }
        });
        queue.into_inner().unwrap_or_else(PoisonError::into_inner).map(drop)
    }

    /// Sets `out[i] = entry(i)`.
    pub fn fill<T: Send>(&self, out: &mut [T], entry: impl Fn(usize) -> T + Sync) -> Result<()> {
        let stretch = out.len().div_ceil(8 * self.threads()).clamp(64, 1 << 14);
        self.share(out.chunks_mut(stretch).enumerate(), |(k, out)| {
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
