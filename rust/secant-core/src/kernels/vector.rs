//! Aligned, copy-on-write arrays.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{Budget, Lease};
use crate::Result;

/// An array that somebody else owns, such as the caller's NumPy array.
pub type Shared<T> = Arc<dyn AsRef<[T]> + Send + Sync>;

/// A clone is a handle on the same memory, and a write copies only while another handle lives.
/// So a plugin can be given a view for free, and may keep it.
pub struct Vector<T>(Arc<Buffer<T>>);

struct Buffer<T> {
    storage: Vec<T>,
    start: usize,
    len: usize,
    lease: Option<Lease>,
}

const CACHE_LINE: usize = 64;
const PAGE: usize = 4096;

impl<T: Clone> Buffer<T> {
    fn filled(len: usize, value: T) -> Self {
        let size = size_of::<T>();
        // Streams that start at one offset in their pages would evict each other from the cache.
        static ROTATION: AtomicUsize = AtomicUsize::new(0);
        let stagger = match len * size >= 16 * PAGE {
            true => ROTATION.fetch_add(9, Relaxed) % (PAGE / CACHE_LINE) * CACHE_LINE,
            false => 0,
        };
        let spare = (stagger + CACHE_LINE) / size;
        let storage = vec![value; len + spare];
        advise_huge_pages(&storage);
        let start =
            Some(storage.as_ptr().align_offset(CACHE_LINE)).filter(|&skip| skip < CACHE_LINE / size).unwrap_or(0)
                + stagger / size;
        Self { storage, start, len, lease: None }
    }
}

impl<T: Clone> Clone for Buffer<T> {
    /// The copy replaces an array that the caller's code has kept, so it is not charged again.
    fn clone(&self) -> Self {
        let Some(first) = self.storage.first() else {
            return Self { storage: Vec::new(), start: 0, len: 0, lease: None };
        };
        let mut copy = Self::filled(self.len, first.clone());
        copy.storage[copy.start..][..self.len].clone_from_slice(&self.storage[self.start..][..self.len]);
        copy
    }
}

#[cfg(target_os = "linux")]
fn advise_huge_pages<T>(storage: &[T]) {
    let bytes = size_of_val(storage);
    if bytes >= 4 << 20 {
        let skip = storage.as_ptr().cast::<u8>().align_offset(PAGE);
        // SAFETY: the range lies inside `storage`, and this advice does not change its contents.
        unsafe {
            let start = storage.as_ptr().cast::<u8>().add(skip).cast_mut().cast();
            libc::madvise(start, (bytes - skip) / PAGE * PAGE, libc::MADV_HUGEPAGE);
        }
    }
}

#[cfg(not(target_os = "linux"))]
fn advise_huge_pages<T>(_storage: &[T]) {}

impl<T: Clone> Vector<T> {
    pub fn filled(budget: &Budget, len: usize, value: T) -> Result<Self> {
        let lease = budget.lease(len.saturating_mul(size_of::<T>()))?;
        let mut buffer = Buffer::filled(len, value);
        buffer.lease = Some(lease);
        Ok(Self(Arc::new(buffer)))
    }

    /// Makes this the only handle, and stops charging the budget: for handing over to the caller.
    pub fn release(&mut self) {
        Arc::make_mut(&mut self.0).lease = None;
    }
}

impl<T> From<Vec<T>> for Vector<T> {
    fn from(storage: Vec<T>) -> Self {
        Self(Arc::new(Buffer { start: 0, len: storage.len(), storage, lease: None }))
    }
}

impl<T> Default for Vector<T> {
    fn default() -> Self {
        Vec::new().into()
    }
}

impl<T> Clone for Vector<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Deref for Vector<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &self.0.storage[self.0.start..][..self.0.len]
    }
}

impl<T: Clone> DerefMut for Vector<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        let buffer = Arc::make_mut(&mut self.0);
        &mut buffer.storage[buffer.start..][..buffer.len]
    }
}

impl<T> AsRef<[T]> for Vector<T> {
    fn as_ref(&self) -> &[T] {
        self
    }
}
