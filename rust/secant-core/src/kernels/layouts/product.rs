//! The fused product: refresh `p`, multiply and sum `pᵀA p` in one pass over memory.
//!
//! Each thread refreshes `p` just ahead of the rows that read it, so the band's window stays in
//! cache. Only the entries that another thread or process reads are refreshed beforehand.

use std::ops::Range;
use std::sync::Once;

use super::{Layout, Window};
use crate::Result;
use crate::kernels::Space;
use crate::kernels::disjoint::Disjoint;
use crate::kernels::space::chunk_len;

/// Work on `x` and `p` that must come before the product, done chunk by chunk.
pub struct Refresh<'a, S> {
    pub x: &'a mut [S],
    /// Takes the rows, and their part of `x` and `p`.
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

/// `y = A p`; returns this process's part of `pᵀA p`.
pub fn product(space: &Space, layout: &dyn Layout, input: Input, halo: Option<Halo>, y: &mut [f64]) -> Result<f64> {
    let (whole, shared) =
        (0..space.chunks(), (space.threads() > 1).then(|| space.split_chunks(|row| layout.work_before(row))));
    let parts = shared.as_deref().unwrap_or(std::slice::from_ref(&whole));
    let (p, refresh) = match input {
        Input::Stale(p, refresh) => (Disjoint::new(p), refresh),
        Input::Ready(p) => {
            halo.map_or(Ok(()), |halo| (halo.send)(p))?;
            return Ok(multiply(space, layout, parts, y, |_, _| {}, |rows| &p[rows]));
        }
    };
    let (x, body) = (Disjoint::new(refresh.x), refresh.body);
    let chunk = chunk_len(space.len());
    let (lead, chunks) = (layout.reach().div_ceil(chunk), space.chunks());
    let sent = halo.as_ref().map_or(&[][..], |halo| halo.rows);
    let is_early = |part: &Range<usize>, c: usize| {
        let next_sent = || sent.get(sent.partition_point(|&row| (row as usize) < c * chunk));
        (part.start > 0 && c < part.start + lead)
            || (part.end < chunks && c + lead >= part.end)
            || (!sent.is_empty() && next_sent().is_some_and(|&row| (row as usize) < (c + 1) * chunk))
    };
    let renew = |c: usize| {
        let rows = space.rows_of(c..c + 1);
        // SAFETY: a chunk is refreshed once. Readers of an early chunk wait for its `Once`;
        // any other is read only by its own part, after this call.
        unsafe { body(rows.clone(), x.write(rows.clone()), p.write(rows)) };
    };

    // Whoever first needs a part's early chunks refreshes them, which saves waking the threads twice.
    let early: Vec<Once> = parts.iter().filter(|_| parts.len() > 1 || halo.is_some()).map(|_| Once::new()).collect();
    let ensure = |i: usize| early[i].call_once(|| parts[i].clone().filter(|&c| is_early(&parts[i], c)).for_each(renew));
    if let Some(halo) = &halo {
        space.run(parts.len(), &ensure);
        // SAFETY: no thread is at work here.
        (halo.send)(unsafe { p.read(0..space.len()) })?;
    }
    let prepare = |i: usize, c: usize| {
        let part = &parts[i];
        if !early.is_empty() && (c <= part.start + lead || c + lead >= part.end) {
            ensure(i);
            (0..parts.len())
                .filter(|&other| parts[other].start <= c + lead && c < parts[other].end + lead)
                .for_each(ensure);
        }
        for c in if c == part.start { c } else { c + lead }..(c + lead + 1).min(part.end) {
            if !is_early(part, c) {
                renew(c);
            }
        }
    };
    // SAFETY: a window reaches `lead` chunks from a prepared one, and all of those are fresh.
    Ok(multiply(space, layout, parts, y, prepare, |rows| unsafe { p.read(rows) }))
}

fn multiply<'a>(
    space: &Space,
    layout: &dyn Layout,
    parts: &[Range<usize>],
    y: &mut [f64],
    prepare: impl Fn(usize, usize) + Sync,
    read: impl Fn(Range<usize>) -> &'a [f64] + Sync,
) -> f64 {
    let (reach, chunk) = (layout.reach(), chunk_len(space.len()));
    let window = |rows: &Range<usize>| {
        let first = rows.start.saturating_sub(reach);
        Window { first, values: read(first..(rows.end + reach).min(space.len())) }
    };
    let (mut few, mut many) = ([0.0; 32], Vec::new());
    let partials = few.get_mut(..space.chunks()).unwrap_or_else(|| {
        many.resize(space.chunks(), 0.0);
        &mut many
    });
    let (y, slots) = (Disjoint::new(y), Disjoint::new(partials));
    space.run(parts.len(), &|i| {
        let (part, own) = (&parts[i], space.rows_of(parts[i].clone()));
        // SAFETY: the parts do not overlap.
        let (y, sums) = unsafe { (y.write(own.clone()), slots.write(part.clone())) };
        for (c, sum) in part.clone().zip(sums) {
            prepare(i, c);
            let rows = space.rows_of(c..c + 1);
            *sum = layout.multiply(rows.clone(), window(&rows), Window { first: own.start, values: &mut *y });
        }
        let overhang = layout.overhang().div_ceil(chunk);
        for c in (part.end..(part.end + overhang).min(space.chunks())).filter(|_| !own.is_empty()) {
            let rows = space.rows_of(c..c + 1);
            let first = rows.start.saturating_sub(layout.overhang());
            let x = Window { first, values: read(first..rows.end) };
            layout.finish(rows, x, Window { first: own.start, values: &mut *y });
        }
    });
    partials.iter().sum()
}
