//! The fused product: update `p`, multiply and sum `pᵀA p` in one pass over memory.
//!
//! Each thread updates `p` just ahead of the rows that read it, so the band's window stays in cache. Only the entries
//! that another thread or process reads are updated beforehand.

use std::iter::zip;
use std::ops::Range;

use smallvec::SmallVec;

use super::{Layout, Window};
use crate::Result;
use crate::runtime::Space;
use crate::runtime::disjoint::Disjoint;
use crate::runtime::pool::SpinOnce;
use crate::runtime::sharing::Part;

/// Work on `x` and `p` that must come before the product, entry by entry.
pub struct DirectionUpdate<'a, S> {
    pub x: &'a mut [S],
    pub body: &'a dyn Body<S>,
}

/// Takes some rows, and their part of `x` and `p`.
pub trait Body<S>: Fn(Range<usize>, &mut [S], &mut [S]) + Sync {}
impl<S, F: Fn(Range<usize>, &mut [S], &mut [S]) + Sync> Body<S> for F {}

pub enum Input<'a> {
    Ready(&'a [f64]),
    Stale(&'a mut [f64], DirectionUpdate<'a, f64>),
}

/// The entries of `p` that other processes wait for.
pub struct EarlySend<'a> {
    /// Sorted.
    pub rows: &'a [u32],
    /// Called with `p` as soon as those entries are fresh.
    pub send: &'a dyn Fn(&[f64]) -> Result<()>,
}

/// The update goes by multiples of this many rows, which are whole registers.
const STRIDE: usize = 32;

/// When a part's rows are updated.
struct Schedule {
    chunks: Range<usize>,
    rows: Range<usize>,
    /// The rows that no other thread or rank reads, which are updated late. The others are updated early.
    late: Range<usize>,
    /// The early update is done by whichever thread first needs those rows, which saves waking the threads twice.
    early: SpinOnce,
}

impl Schedule {
    /// Others read `lead` rows at each end that has a neighbour, and the rows that are `sent`.
    fn new(space: &Space, chunks: Range<usize>, lead: usize, sent: &[u32]) -> Self {
        let (rows, n) = (space.rows_of(chunks.clone()), space.len());
        let start = if rows.start > 0 { rows.start + lead } else { 0 };
        let end = if rows.end < n { rows.end.saturating_sub(lead) } else { n };
        let (before, after) =
            sent.split_at(sent.partition_point(|&row| (row as usize) < rows.start.midpoint(rows.end)));
        let start =
            before.last().map_or(start, |&row| start.max((row as usize + 1).next_multiple_of(STRIDE))).min(rows.end);
        let end = after.first().map_or(end, |&row| end.min(row as usize / STRIDE * STRIDE)).max(start);
        Self { chunks, rows, late: start..end, early: SpinOnce::default() }
    }
}

/// The vectors of a product whose input is updated on the way.
pub(super) struct Fused<'a> {
    pub space: &'a Space,
    pub layout: &'a dyn Layout,
    pub x: Disjoint<'a, f64>,
    pub p: Disjoint<'a, f64>,
    pub y: Disjoint<'a, f64>,
    schedules: SmallVec<[Schedule; 2]>,
}

impl<'a> Fused<'a> {
    pub fn new(
        space: &'a Space,
        layout: &'a dyn Layout,
        parts: &[Part],
        vectors: [&'a mut [f64]; 3],
        sent: &[u32],
    ) -> Self {
        // `finish` reads whole chunks.
        let lead = layout
            .half_bandwidth()
            .next_multiple_of(STRIDE)
            .max(layout.scatter_distance().next_multiple_of(space.chunk_len()));
        let schedules = parts.iter().map(|part| Schedule::new(space, part.chunks.clone(), lead, sent)).collect();
        let [x, p, y] = vectors.map(Disjoint::new);
        Self { space, layout, x, p, y, schedules }
    }

    /// # Safety
    /// Nothing else uses these rows of `x` and `p` meanwhile.
    unsafe fn update(&self, rows: Range<usize>, body: &(impl Body<f64> + ?Sized)) {
        if !rows.is_empty() {
            // SAFETY: the caller's promise.
            unsafe { body(rows.clone(), self.x.write(rows.clone()), self.p.write(rows)) };
        }
    }

    fn ensure_early(
        &self,
        Schedule { rows, late, early, .. }: &Schedule,
        round: u64,
        body: &(impl Body<f64> + ?Sized),
    ) {
        // SAFETY: whoever reads an early row first waits here for its update, which is done once.
        early.ensure(round, || unsafe {
            self.update(rows.start..late.start, body);
            self.update(late.end..rows.end, body);
        });
    }

    /// Part `i` of product number `round`, from 1. `sums` takes each chunk's share of `pᵀA p`.
    ///
    /// # Safety
    /// Every part runs once in each round, rounds follow one another, and nothing else uses the vectors during one.
    pub unsafe fn run_part<'s>(
        &self,
        i: usize,
        round: u64,
        body: &(impl Body<f64> + ?Sized),
        sums: impl Iterator<Item = &'s mut f64>,
    ) {
        let (own, mut fresh) = (&self.schedules[i], self.schedules[i].late.start);
        self.ensure_early(own, round, body);
        let read = |rows: Range<usize>| {
            let end = rows.end.next_multiple_of(STRIDE).clamp(fresh, own.late.end);
            // SAFETY: a late row is used by its own part alone.
            unsafe { self.update(std::mem::replace(&mut fresh, end)..end, body) };
            if rows.start < own.rows.start || rows.end > own.rows.end {
                let others =
                    self.schedules.iter().filter(|other| other.rows.start < rows.end && rows.start < other.rows.end);
                others.for_each(|other| self.ensure_early(other, round, body));
            }
            // SAFETY: these rows are the part's own, or early ones of another, and all of those are fresh.
            unsafe { self.p.read(rows) }
        };
        // SAFETY: the parts do not overlap.
        multiply_part(
            self.space,
            self.layout,
            own.chunks.clone(),
            read,
            unsafe { self.y.write(own.rows.clone()) },
            sums,
        );
    }
}

/// `y = A p`; returns this process's part of `pᵀA p`.
pub fn product(
    space: &Space,
    layout: &dyn Layout,
    input: Input,
    early_send: Option<EarlySend>,
    y: &mut [f64],
) -> Result<f64> {
    let (parts, mut total) = (space.parts(|row| layout.work_before(row)), [0.0]);
    match input {
        Input::Ready(p) => {
            early_send.map_or(Ok(()), |early_send| (early_send.send)(p))?;
            let y = Disjoint::new(y);
            space.run_parts(&parts, &mut total, &|i, sums| {
                let chunks = parts[i].chunks.clone();
                // SAFETY: the parts do not overlap.
                let y = unsafe { y.write(space.rows_of(chunks.clone())) };
                multiply_part(space, layout, chunks, |rows| &p[rows], y, sums.iter_mut());
            });
        }
        Input::Stale(p, DirectionUpdate { x, body }) => {
            let fused = Fused::new(
                space,
                layout,
                &parts,
                [x, p, y],
                early_send.as_ref().map_or(&[], |early_send| early_send.rows),
            );
            if let Some(early_send) = early_send {
                space.run(parts.len(), &|i| fused.ensure_early(&fused.schedules[i], 1, body));
                // SAFETY: no thread is at work here.
                (early_send.send)(unsafe { fused.p.read(0..space.len()) })?;
            }
            // SAFETY: this is the only round.
            space.run_parts(&parts, &mut total, &|i, sums| unsafe { fused.run_part(i, 1, body, sums.iter_mut()) });
        }
    }
    Ok(total[0])
}

/// `read` returns any rows of the input near these chunks, whose rows `y` holds.
fn multiply_part<'a, 's>(
    space: &Space,
    layout: &dyn Layout,
    chunks: Range<usize>,
    mut read: impl FnMut(Range<usize>) -> &'a [f64],
    y: &mut [f64],
    sums: impl Iterator<Item = &'s mut f64>,
) {
    let (half_bandwidth, scatter_distance, own) =
        (layout.half_bandwidth(), layout.scatter_distance(), space.rows_of(chunks.clone()));
    let mut window = |rows: &Range<usize>, back: usize, ahead: usize| {
        let first = rows.start.saturating_sub(back);
        Window { first, values: read(first..(rows.end + ahead).min(space.len())) }
    };
    for (rows, sum) in zip(space.each_chunk(chunks.clone()), sums) {
        *sum = layout.multiply(
            rows.clone(),
            window(&rows, half_bandwidth, half_bandwidth),
            Window { first: own.start, values: y },
        );
    }
    let later = space.rows_of(chunks.end..chunks.end + scatter_distance.div_ceil(space.chunk_len()));
    if !later.is_empty() {
        layout.finish(later.clone(), window(&later, scatter_distance, 0), Window { first: own.start, values: y });
    }
}
