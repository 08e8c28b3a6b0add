//! The fused product: refresh `p`, multiply and sum `pᵀA p` in one pass over memory.
//!
//! Each thread refreshes `p` just ahead of the rows that read it, so the band's window stays in
//! cache. Only the entries that another thread or process reads are refreshed beforehand.

use std::iter::zip;
use std::ops::Range;

use smallvec::SmallVec;

use super::{Layout, Window};
use crate::Result;
use crate::kernels::Space;
use crate::kernels::disjoint::Disjoint;
use crate::kernels::pool::Chore;
use crate::kernels::sharing::Part;

/// Work on `x` and `p` that must come before the product, entry by entry.
pub struct Refresh<'a, S> {
    pub x: &'a mut [S],
    /// Takes some rows, and their part of `x` and `p`.
    #[allow(clippy::type_complexity)]
    pub body: &'a (dyn Fn(Range<usize>, &mut [S], &mut [S]) + Sync),
}

pub enum Input<'a> {
    Ready(&'a [f64]),
    Stale(&'a mut [f64], Refresh<'a, f64>),
}

/// The entries of `p` that other processes wait for.
pub struct Halo<'a> {
    /// Sorted.
    pub rows: &'a [u32],
    /// Called with `p` as soon as those entries are fresh.
    pub send: &'a dyn Fn(&[f64]) -> Result<()>,
}

/// Refreshing goes by multiples of this many rows, which are whole registers.
const STRIDE: usize = 32;

/// When a part's rows are refreshed.
struct Schedule {
    rows: Range<usize>,
    /// The rows that nobody else reads. The others are early.
    late: Range<usize>,
    /// Done by whoever first needs the early rows, which saves waking the threads twice.
    early: Chore,
}

impl Schedule {
    /// Others read `lead` rows at each end that has a neighbour, and the rows that are `sent`.
    fn new(rows: Range<usize>, n: usize, lead: usize, sent: &[u32]) -> Self {
        let start = if rows.start > 0 { rows.start + lead } else { 0 };
        let end = if rows.end < n { rows.end.saturating_sub(lead) } else { n };
        let (before, after) =
            sent.split_at(sent.partition_point(|&row| (row as usize) < rows.start.midpoint(rows.end)));
        let start =
            before.last().map_or(start, |&row| start.max((row as usize + 1).next_multiple_of(STRIDE))).min(rows.end);
        let end = after.first().map_or(end, |&row| end.min(row as usize / STRIDE * STRIDE)).max(start);
        Self { rows, late: start..end, early: Chore::default() }
    }
}

/// `y = A p`; returns this process's part of `pᵀA p`.
#[inline]
pub fn product(space: &Space, layout: &dyn Layout, input: Input, halo: Option<Halo>, y: &mut [f64]) -> Result<f64> {
    match input {
        // Sharing out one chunk would cost as much as multiplying it.
        Input::Stale(p, refresh) if space.chunks() == 1 && halo.is_none() => {
            (refresh.body)(0..space.len(), refresh.x, p);
            Ok(layout.multiply(0..space.len(), Window { first: 0, values: p }, Window { first: 0, values: y }))
        }
        Input::Stale(p, refresh) => refresh_and_multiply(space, layout, (p, refresh), halo, y),
        Input::Ready(p) => {
            halo.map_or(Ok(()), |halo| (halo.send)(p))?;
            Ok(multiply(space, layout, &space.parts(|row| layout.work_before(row)), y, |_| |rows| &p[rows]))
        }
    }
}

fn refresh_and_multiply(
    space: &Space,
    layout: &dyn Layout,
    (p, refresh): (&mut [f64], Refresh<f64>),
    halo: Option<Halo>,
    y: &mut [f64],
) -> Result<f64> {
    let (parts, sent) = (space.parts(|row| layout.work_before(row)), halo.as_ref().map_or(&[][..], |halo| halo.rows));
    // `finish` reads whole chunks.
    let lead = layout.reach().next_multiple_of(STRIDE).max(layout.overhang().next_multiple_of(space.chunk_len()));
    let schedule = |part: &Part| Schedule::new(space.rows_of(part.chunks.clone()), space.len(), lead, sent);
    let schedules: SmallVec<[Schedule; 2]> = parts.iter().map(schedule).collect();
    let (x, p, body, schedules) = (&Disjoint::new(refresh.x), &Disjoint::new(p), refresh.body, &schedules[..]);
    let renew = move |rows: Range<usize>| {
        if !rows.is_empty() {
            // SAFETY: a row is refreshed once. Readers of an early row wait for its chore; any other
            // is read only by its own part, after this call.
            unsafe { body(rows.clone(), x.write(rows.clone()), p.write(rows)) };
        }
    };
    let ensure = move |Schedule { rows, late, early }: &Schedule| {
        early.ensure(|| [rows.start..late.start, late.end..rows.end].into_iter().for_each(renew));
    };
    if let Some(halo) = &halo {
        space.run(schedules.len(), &|i| ensure(&schedules[i]));
        // SAFETY: no thread is at work here.
        (halo.send)(unsafe { p.read(0..space.len()) })?;
    }
    Ok(multiply(space, layout, &parts, y, |i| {
        let (own, mut fresh) = (&schedules[i], schedules[i].late.start);
        ensure(own);
        move |rows: Range<usize>| {
            let end = rows.end.next_multiple_of(STRIDE).clamp(fresh, own.late.end);
            renew(std::mem::replace(&mut fresh, end)..end);
            if rows.start < own.rows.start || rows.end > own.rows.end {
                schedules
                    .iter()
                    .filter(|other| other.rows.start < rows.end && rows.start < other.rows.end)
                    .for_each(ensure);
            }
            // SAFETY: these rows are the part's own, or within `lead` of it, and all of those are fresh.
            unsafe { p.read(rows) }
        }
    }))
}

/// `reader(i)` gives part `i` a function that returns any rows of the input near its own.
fn multiply<'a, Read: FnMut(Range<usize>) -> &'a [f64]>(
    space: &Space,
    layout: &dyn Layout,
    parts: &[Part],
    y: &mut [f64],
    reader: impl Fn(usize) -> Read + Sync,
) -> f64 {
    let (reach, overhang, y, mut total) = (layout.reach(), layout.overhang(), Disjoint::new(y), [0.0]);
    space.run_parts(parts, &mut total, &move |i, sums| {
        let (chunks, mut read) = (parts[i].chunks.clone(), reader(i));
        let mut window = |rows: &Range<usize>, back: usize, ahead: usize| {
            let first = rows.start.saturating_sub(back);
            Window { first, values: read(first..(rows.end + ahead).min(space.len())) }
        };
        let (own, rows_of) = (space.rows_of(chunks.clone()), |chunk: usize| space.rows_of(chunk..chunk + 1));
        // SAFETY: the parts do not overlap.
        let y = unsafe { y.write(own.clone()) };
        for (rows, sum) in zip(chunks.clone().map(rows_of), sums) {
            *sum = layout.multiply(rows.clone(), window(&rows, reach, reach), Window { first: own.start, values: y });
        }
        let later = (chunks.end..space.chunks()).map(rows_of);
        for rows in later.take_while(|rows| !own.is_empty() && rows.start < own.end + overhang) {
            layout.finish(rows.clone(), window(&rows, overhang, 0), Window { first: own.start, values: y });
        }
    });
    total[0]
}
