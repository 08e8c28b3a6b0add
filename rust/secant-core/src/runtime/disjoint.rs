//! One slice, written by several threads in ranges that do not meet.

use std::marker::PhantomData;
use std::ops::Range;

pub(crate) struct Disjoint<'a, T> {
    start: *mut T,
    len: usize,
    borrow: PhantomData<&'a mut [T]>,
}

// SAFETY: every shared access goes through `write` or `read`, whose callers rule out data races.
unsafe impl<T: Send + Sync> Sync for Disjoint<'_, T> {}

impl<'a, T> Disjoint<'a, T> {
    pub fn new(slice: &'a mut [T]) -> Self {
        Self { start: slice.as_mut_ptr(), len: slice.len(), borrow: PhantomData }
    }

    #[inline]
    pub fn whole(&mut self) -> &mut [T] {
        // SAFETY: the mutable borrow rules out any other use.
        unsafe { self.write(0..self.len) }
    }

    /// # Safety
    /// Nothing else reads or writes `range` while the result lives.
    #[allow(clippy::mut_from_ref)]
    #[inline]
    pub unsafe fn write(&self, range: Range<usize>) -> &mut [T] {
        assert!(range.start <= range.end && range.end <= self.len);
        // SAFETY: in bounds by the assertion, and unshared by the caller's promise.
        unsafe { std::slice::from_raw_parts_mut(self.start.add(range.start), range.len()) }
    }

    /// # Safety
    /// Nothing writes `range` while the result lives.
    #[inline]
    pub unsafe fn read(&self, range: Range<usize>) -> &[T] {
        assert!(range.start <= range.end && range.end <= self.len);
        // SAFETY: in bounds by the assertion, and unchanged by the caller's promise.
        unsafe { std::slice::from_raw_parts(self.start.add(range.start), range.len()) }
    }
}

/// Cuts `slice` at the given rising offsets, which start at 0.
pub(crate) fn cut<T>(mut slice: &mut [T], offsets: impl Iterator<Item = usize>) -> Vec<&mut [T]> {
    let mut taken = 0;
    let mut piece = |end: usize| {
        let len = end - std::mem::replace(&mut taken, end);
        slice.split_off_mut(..len).expect("offsets lie inside the slice")
    };
    offsets.skip(1).map(&mut piece).collect()
}
