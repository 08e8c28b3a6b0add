//! Sharing a space's chunks among its threads.

use std::iter::zip;
use std::ops::Range;
use std::sync::Mutex;

use smallvec::{SmallVec, smallvec};

use super::Space;
use super::disjoint::Disjoint;
use super::pool::Task;
use crate::scalar::Scalar;

/// Shorter vectors are swept by one thread, whatever the operator does.
const SHORTEST_SHARED: usize = 2_000;
/// Unused sums between two threads' own, so that they write to different cache lines.
const GAP: usize = 16;

/// One thread's chunks.
pub(crate) struct Part {
    pub chunks: Range<usize>,
    work: usize,
}

pub(crate) type Parts = SmallVec<[Part; 4]>;

/// The same number of sums for each chunk of some parts.
pub(crate) struct Partials<'a, S> {
    slots: Disjoint<'a, S>,
    width: usize,
}

impl<'a, S: Scalar> Partials<'a, S> {
    pub fn new(parts: &[Part], width: usize, room: &'a mut SmallVec<[S; 96]>) -> Self {
        room.resize(parts[parts.len() - 1].chunks.end * width + (parts.len() + 1) * GAP, S::zero());
        Self { slots: Disjoint::new(room), width }
    }

    /// # Safety
    /// Nothing else uses the sums of part `i` while the result lives.
    #[allow(clippy::mut_from_ref)]
    pub unsafe fn of(&self, parts: &[Part], i: usize) -> &mut [S] {
        let (chunks, skip) = (&parts[i].chunks, (i + 1) * GAP);
        // SAFETY: the caller's promise.
        unsafe { self.slots.write(skip + chunks.start * self.width..skip + chunks.end * self.width) }
    }

    /// Adds them up in the order of the chunks.
    ///
    /// # Safety
    /// Nothing else uses any of the sums meanwhile.
    #[inline]
    pub unsafe fn add_to(&self, parts: &[Part], totals: &mut [S]) {
        for i in 0..parts.len() {
            // SAFETY: the caller's promise.
            let mut sums = unsafe { self.of(parts, i) }.iter();
            for _ in parts[i].chunks.clone() {
                zip(&mut *totals, &mut sums).for_each(|(total, sum)| *total += sum.clone());
            }
        }
    }
}

impl Space {
    /// Runs `job` for each `i < count`, at once where there are threads.
    pub(crate) fn run(&self, count: usize, job: &dyn Task) {
        match self.pool() {
            Some(pool) if count > 1 => pool.run(count, job, None),
            _ => (0..count).for_each(|i| job.run(i)),
        }
    }

    /// Maps the items on this space's threads, and keeps their order.
    pub fn map<T: Send, R: Send>(&self, items: Vec<T>, job: impl Fn(T) -> R + Sync) -> Vec<R> {
        let parts = self.threads().min(items.len());
        if parts <= 1 {
            return items.into_iter().map(job).collect();
        }
        let slots: Vec<_> = items.into_iter().map(|item| Mutex::new((Some(item), None))).collect();
        self.run(parts, &|part: usize| {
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
    pub(crate) fn parts(&self, work_before: impl Fn(usize) -> usize) -> Parts {
        let (chunks, total) = (self.chunks(), work_before(self.len()));
        let Some(pool) = self.pool().filter(|_| chunks > 1) else {
            return smallvec![Part { chunks: 0..chunks, work: total }];
        };
        let before = |chunk: usize| work_before(self.rows_of(0..chunk).end);
        let speeds: SmallVec<[f32; 4]> = (0..self.threads().min(chunks)).map(|i| pool.balancer.speed(i)).collect();
        let (unit, mut goal) = (total as f32 / speeds.iter().sum::<f32>(), 0.0);
        let (mut parts, mut start) = (Parts::new(), 0);
        for speed in &speeds {
            goal += speed * unit;
            // Each gets a chunk, so that a slow thread can show that it has recovered.
            let later = speeds.len() - 1 - parts.len();
            let (mut end, mut high) = (if later == 0 { chunks } else { start + 1 }, chunks - later);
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
    pub(crate) fn run_parts<S: Scalar>(
        &self,
        parts: &[Part],
        totals: &mut [S],
        body: &(dyn Fn(usize, &mut [S]) + Sync),
    ) {
        let mut room = SmallVec::new();
        let partials = Partials::new(parts, totals.len(), &mut room);
        // SAFETY: each part runs once, and all have ended before the sums are read.
        unsafe {
            self.run_balanced(parts, &|i| body(i, partials.of(parts, i)));
            partials.add_to(parts, totals);
        }
    }

    /// Calls `body` with the rows of each of [`Self::parts`], and its piece of `out`.
    pub(crate) fn each_part<T: Send + Sync>(
        &self,
        work_before: impl Fn(usize) -> usize,
        out: &mut [T],
        body: &(impl Fn(Range<usize>, &mut [T]) + Sync),
    ) {
        let (parts, out) = (self.parts(work_before), Disjoint::new(out));
        self.run_balanced(&parts, &|i: usize| {
            let rows = self.rows_of(parts[i].chunks.clone());
            // SAFETY: the parts do not overlap.
            body(rows.clone(), unsafe { out.write(rows) });
        });
    }

    /// [`Self::run`] for these parts, whose times guide the next cuts.
    pub(crate) fn run_balanced(&self, parts: &[Part], job: &dyn Task) {
        match self.pool() {
            Some(pool) if parts.len() > 1 => pool.run(parts.len(), job, Some(&|i| parts[i].work)),
            _ => (0..parts.len()).for_each(|i| job.run(i)),
        }
    }

    /// Calls `body` once for each chunk, and adds the partial sums that it writes to `totals`, which start at 0.
    #[inline]
    pub(crate) fn visit<S: Scalar>(&self, totals: &mut [S], body: &(dyn Fn(Range<usize>, &mut [S]) + Sync)) {
        if self.chunks() <= 1 { body(0..self.len(), totals) } else { self.visit_in_parts(totals, body) }
    }

    fn visit_in_parts<S: Scalar>(&self, totals: &mut [S], body: &(dyn Fn(Range<usize>, &mut [S]) + Sync)) {
        let parts = match S::NATIVE && self.len() >= SHORTEST_SHARED {
            true => self.parts(|row| row),
            false => smallvec![Part { chunks: 0..self.chunks(), work: self.len() }],
        };
        let width = totals.len();
        self.run_parts(&parts, totals, &|i, sums| {
            for (at, rows) in self.each_chunk(parts[i].chunks.clone()).enumerate() {
                body(rows, &mut sums[at * width..][..width]);
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use crate::runtime::{Budget, Space};

    #[test]
    fn parts_cover_the_chunks_and_none_is_empty() {
        for threads in [2, 3, 8, 40] {
            let space = Space::new(10_000, threads, Budget::unlimited()).for_work(usize::MAX);
            for heavy_row in [0, 5_000, 9_999] {
                let parts = space.parts(|row| row + if row > heavy_row { 1 << 30 } else { 0 });
                assert!(parts.len() == threads.min(space.chunks()) && parts.iter().all(|part| part.work > 0));
                assert!(parts.iter().flat_map(|part| part.chunks.clone()).eq(0..space.chunks()));
            }
        }
    }
}
