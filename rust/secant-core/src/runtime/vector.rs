//! Aligned, copy-on-write arrays.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use super::allocation::{advise_huge_pages, allocate};
use super::{Budget, Lease};
use crate::{Error, Result};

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

impl<T: Element> Buffer<T> {
    /// `used` is the storage of an earlier buffer of this length.
    fn filled(len: usize, value: T, used: Option<Vec<T>>) -> Result<Self> {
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
            None => allocate(len.saturating_add(slack / size), value)?,
        };
        advise_huge_pages(&storage);
        let aligned = Some(storage.as_ptr().align_offset(CACHE_LINE)).filter(|&skip| skip < CACHE_LINE / size);
        Ok(Self { start: aligned.unwrap_or(0) + stagger / size, storage, len, lease: None })
    }
}

impl<T> Drop for Buffer<T> {
    fn drop(&mut self) {
        if let Some((lease, hand_back)) = self.lease.take() {
            hand_back(lease, std::mem::take(&mut self.storage));
        }
    }
}

impl<T: Element> Clone for Buffer<T> {
    /// The copy replaces an array that the caller's code has kept, so it is not charged again.
    /// With no way to return an error, it unwinds with one.
    fn clone(&self) -> Self {
        let Some(first) = self.storage.first() else {
            return Self { storage: Vec::new(), start: 0, len: 0, lease: None };
        };
        let mut copy = Self::filled(self.len, first.clone(), None)
            .unwrap_or_else(|error| std::panic::resume_unwind(Box::new(error)));
        copy.storage[copy.start..][..self.len].clone_from_slice(&self.storage[self.start..][..self.len]);
        copy
    }
}

impl<T: Element> Vector<T> {
    pub fn filled(budget: &Budget, len: usize, value: T) -> Result<Self> {
        let bytes = len.saturating_mul(size_of::<T>());
        let (used, lease) = (budget.reclaim(bytes), budget.lease(bytes)?);
        let mut buffer = Buffer::filled(len, value, used)?;
        buffer.lease = Some((lease, Lease::end_with));
        Ok(Self(Arc::new(buffer)))
    }

    /// A copy that no budget is charged for: of the caller's data, or for the caller.
    pub fn copied(source: &[T]) -> Result<Self> {
        let mut storage = Vec::new();
        storage
            .try_reserve_exact(source.len())
            .map_err(|_| Error::Memory { needed: size_of_val(source), limit: None })?;
        storage.extend_from_slice(source);
        Ok(storage.into())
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

impl<T: Element> DerefMut for Vector<T> {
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
