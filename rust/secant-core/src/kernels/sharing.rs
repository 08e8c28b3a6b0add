//! Sharing a space's chunks among its threads.

use std::iter::zip;
use std::ops::Range;
use std::sync::Mutex;

use smallvec::{SmallVec, smallvec};

use super::Space;
use super::disjoint::Disjoint;
use crate::scalar::Scalar;

/// Shorter vectors are swept by one thread, whatever the operator does.
const SHORTEST_SHARED: usize = 2_000;
/// Unused sums between two threads' own, so that they write to different cache lines.
const GAP: usize = 8;

/// One thread's chunks.
pub(super) struct Part {
    pub chunks: Range<usize>,
    work: usize,
}

pub(super) type Parts = SmallVec<[Part; 4]>;

impl Space {
    /// Calls `job(i)` for each `i < count`, at once where there are threads.
    pub(super) fn run(&self, count: usize, job: &(dyn Fn(usize) + Sync)) {
        match self.pool() {
            Some(pool) if count > 1 => pool.run(count, job, None),
            _ => (0..count).for_each(job),
        }
    }

    /// Maps the items on this space's threads, and keeps their order.
    pub fn map<T: Send, R: Send>(&self, items: Vec<T>, job: impl Fn(T) -> R + Sync) -> Vec<R> {
        let parts = self.threads().min(items.len());
        let slots: Vec<_> = items.into_iter().map(|item| Mutex::new((Some(item), None))).collect();
        self.run(parts, &|part| {
            for slot in &slots[slots.len() * part / parts..slots.len() * (part + 1) / parts] {
                let mut slot = slot.lock().expect("each slot has one user");
                slot.1 = slot.0.take().map(&job);
            }
        });
        slots.into_iter().filter_map(|slot| slot.into_inner().ok()?.1).collect()
    }

    /// The rows of [`Self::parts`].
    pub fn split(&self, work_before: impl Fn(usize) -> usize) -> Vec<Range<usize>> {
        self.parts(work_before).into_iter().map(|part| self.rows_of(part.chunks)).collect()
    }

    /// A part for each thread, such that all should end together. Two calls may cut differently.
    pub(super) fn parts(&self, work_before: impl Fn(usize) -> usize) -> Parts {
        let (chunks, total) = (self.chunks(), work_before(self.len()));
        let Some(pool) = self.pool().filter(|_| chunks > 1) else {
            return smallvec![Part { chunks: 0..chunks, work: total }];
        };
        let before = |chunk: usize| work_before(self.rows_of(0..chunk).end);
        let speeds: SmallVec<[f32; 4]> = (0..self.threads().min(chunks)).map(|i| pool.pace.speed(i)).collect();
        let (unit, mut goal) = (total as f32 / speeds.iter().sum::<f32>(), 0.0);
        let (mut parts, mut start) = (Parts::new(), 0);
        for speed in &speeds {
            goal += speed * unit;
            let (mut end, mut high) = (if parts.len() + 1 == speeds.len() { chunks } else { start }, chunks);
            while end < high {
                let middle = (end + high) / 2;
                match ((before(middle) + before(middle + 1)) as f32) < 2.0 * goal {
                    true => end = middle + 1,
                    false => high = middle,
                }
            }
            parts.push(Part { chunks: start..end, work: before(end) - before(start) });
            start = end;
        }
        parts
    }

    /// Calls `body(i, sums)` for each part, with room for as many sums for each of its chunks as
    /// there are `totals`. They are added to those in the order of the chunks.
    pub(super) fn run_parts<S: Scalar>(
        &self,
        parts: &[Part],
        totals: &mut [S],
        body: &(dyn Fn(usize, &mut [S]) + Sync),
    ) {
        let width = totals.len();
        let place = |i: usize| parts[i].chunks.start * width + i * GAP..parts[i].chunks.end * width + i * GAP;
        let mut partials: SmallVec<[S; 64]> = smallvec![S::zero(); place(parts.len() - 1).end];
        let slots = Disjoint::new(&mut partials);
        // SAFETY: the parts do not overlap.
        let job = |i: usize| body(i, unsafe { slots.write(place(i)) });
        match self.pool() {
            Some(pool) if parts.len() > 1 => pool.run(parts.len(), &job, Some(&|i| parts[i].work)),
            _ => (0..parts.len()).for_each(job),
        }
        for i in 0..parts.len() {
            zip(&partials[place(i)], (0..width).cycle()).for_each(|(sum, k)| totals[k] += sum.clone());
        }
    }

    /// Calls `body` once for each chunk, and adds the partial sums that it writes to `totals`, which start at 0.
    #[inline]
    pub(super) fn visit<S: Scalar>(&self, totals: &mut [S], body: &(dyn Fn(Range<usize>, &mut [S]) + Sync)) {
        if self.chunks() <= 1 { body(0..self.len(), totals) } else { self.visit_in_parts(totals, body) }
    }

    fn visit_in_parts<S: Scalar>(&self, totals: &mut [S], body: &(dyn Fn(Range<usize>, &mut [S]) + Sync)) {
        let parts = match S::NATIVE && self.len() >= SHORTEST_SHARED {
            true => self.parts(|row| row),
            false => smallvec![Part { chunks: 0..self.chunks(), work: self.len() }],
        };
        let width = totals.len();
        self.run_parts(&parts, totals, &|i, sums| {
            for (at, chunk) in parts[i].chunks.clone().enumerate() {
                body(self.rows_of(chunk..chunk + 1), &mut sums[at * width..][..width]);
            }
        });
    }
}
