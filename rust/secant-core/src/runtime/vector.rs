//! Aligned, copy-on-write arrays.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use super::{Budget, Lease};
use crate::Result;

/// An array that somebody else owns, such as the caller's NumPy array.
pub type Shared<T> = Arc<dyn AsRef<[T]> + Send + Sync>;

/// What a vector can hold.
pub trait Element: Clone + Send + 'static {}
impl<T: Clone + Send + 'static> Element for T {}

/// A clone is a handle on the same memory, and a write copies only while another handle lives.
/// So a plugin can be given a view for free, and may keep it.
pub struct Vector<T>(Arc<Buffer<T>>);

struct Buffer<T> {
    storage: Vec<T>,
    start: usize,
    len: usize,
    /// With the way to hand `storage` back, which only an `Element` has.
    #[allow(clippy::type_complexity)]
    lease: Option<(Lease, fn(Lease, Vec<T>))>,
}

const CACHE_LINE: usize = 64;
const PAGE: usize = 4096;

impl<T: Clone> Buffer<T> {
    /// `used` is the storage of an earlier buffer of this length.
    fn filled(len: usize, value: T, used: Option<Vec<T>>) -> Self {
        let size = size_of::<T>();
        // Streams that start at one offset in their pages would evict each other from the cache.
        static ROTATION: AtomicUsize = AtomicUsize::new(0);
        let is_long = len * size >= 16 * PAGE;
        let stagger = if is_long { ROTATION.fetch_add(9, Relaxed) % (PAGE / CACHE_LINE) * CACHE_LINE } else { 0 };
        // Short ones tend to lie end to end, which does the same if each is about whole pages.
        let is_pages = len * size > PAGE / 2 && (len * size + 6 * CACHE_LINE) % PAGE < 9 * CACHE_LINE;
        let slack = if is_long { PAGE } else { CACHE_LINE * if is_pages { 12 } else { 1 } };
        let storage = match used {
            Some(mut storage) => {
                storage.fill(value);
                storage
            }
            None => vec![value; len + slack / size],
        };
        advise_huge_pages(&storage);
        let aligned = Some(storage.as_ptr().align_offset(CACHE_LINE)).filter(|&skip| skip < CACHE_LINE / size);
        Self { start: aligned.unwrap_or(0) + stagger / size, storage, len, lease: None }
    }
}

impl<T> Drop for Buffer<T> {
    fn drop(&mut self) {
        if let Some((lease, hand_back)) = self.lease.take() {
            hand_back(lease, std::mem::take(&mut self.storage));
        }
    }
}

impl<T: Clone> Clone for Buffer<T> {
    /// The copy replaces an array that the caller's code has kept, so it is not charged again.
    fn clone(&self) -> Self {
        let Some(first) = self.storage.first() else {
            return Self { storage: Vec::new(), start: 0, len: 0, lease: None };
        };
        let mut copy = Self::filled(self.len, first.clone(), None);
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

impl<T: Element> Vector<T> {
    pub fn filled(budget: &Budget, len: usize, value: T) -> Result<Self> {
        let bytes = len.saturating_mul(size_of::<T>());
        let (used, lease) = (budget.reclaim(bytes), budget.lease(bytes)?);
        let mut buffer = Buffer::filled(len, value, used);
        buffer.lease = Some((lease, Lease::end_with));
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
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        // There are no weak handles, so a count of 1 proves this one unique, without `make_mut`'s atomic swap.
        if Arc::strong_count(&self.0) > 1 {
            Arc::make_mut(&mut self.0);
        }
        std::sync::atomic::fence(Acquire);
        // SAFETY: this is the only handle, and it is borrowed mutably. The fence orders the others' last reads.
        let buffer = unsafe { &mut *Arc::as_ptr(&self.0).cast_mut() };
        &mut buffer.storage[buffer.start..][..buffer.len]
    }
}

impl<T> AsRef<[T]> for Vector<T> {
    fn as_ref(&self) -> &[T] {
        self
    }
}

/// A plain vector for a library to fill, on huge pages if it is large. The caller holds its lease.
pub fn zeroed(len: usize) -> Vec<f64> {
    let storage = vec![0.0; len];
    advise_huge_pages(&storage);
    storage
}
