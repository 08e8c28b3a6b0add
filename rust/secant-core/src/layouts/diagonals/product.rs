//! The kernels for diagonals. They only gather: a value above the main diagonal is read where its mirror image lies.

use std::array::from_fn;
use std::iter::zip;
use std::ops::Range;

use super::{Diagonals, GROUP, UNROLL};
use crate::kernels::simd::{LANES, Lanes, prefetch, vectorized};
use crate::layouts::Window;

/// How many rows early a value is asked for.
const AHEAD: usize = 4 * GROUP;
/// The runs of a large matrix that are read side by side. With many more streams, some processors halve their bandwidth.
const STREAMS: usize = 10;

/// # Safety
/// A register can be read at `at` entries from `start`.
#[inline(always)]
unsafe fn load(start: *const f64, at: usize) -> Lanes {
    // SAFETY: the caller's promise.
    unsafe { Lanes(start.add(at).cast::<[f64; LANES]>().read()) }
}

/// Where the values of a run start, and the entries of `x` that they multiply.
type Term = (*const f64, *const f64);

/// `y = Σ terms` for the register of rows at `at`. Returns `y` times the last term's `x`.
///
/// # Safety
/// A register can be read at `at` in every term.
#[inline(always)]
unsafe fn register<const K: usize, const PREFETCH: bool>(terms: &[Term; K], at: usize, y: &mut [f64; LANES]) -> Lanes {
    // The runs above the diagonal, and the main one, are the first to read their values.
    for k in 0..if PREFETCH { K.div_ceil(2) } else { 0 } {
        prefetch(terms[2 * k].0.wrapping_add(at + AHEAD));
    }
    // SAFETY: the caller's promise.
    unsafe {
        let mut sum = load(terms[0].0, at) * load(terms[0].1, at);
        for k in 1..K {
            sum = sum + load(terms[k].0, at) * load(terms[k].1, at);
        }
        let own = load(terms[K - 1].1, at);
        *y = sum.0;
        sum * own
    }
}

/// A window of `x` that seems to go on with zeros, for the diagonals that run out of the matrix.
struct Padded<'a> {
    x: Window<&'a [f64]>,
    /// A group of entries on each side of the window's start, and of its end.
    ends: &'a [[f64; 2 * GROUP]; 2],
}

impl<'a> Padded<'a> {
    /// `ends` holds zeros.
    #[inline(always)]
    fn new(x: Window<&'a [f64]>, ends: &'a mut [[f64; 2 * GROUP]; 2]) -> Self {
        let mut copy = |len: usize| {
            ends[0][GROUP..][..len].copy_from_slice(&x.values[..len]);
            ends[1][GROUP - len..GROUP].copy_from_slice(&x.values[x.values.len() - len..]);
        };
        // A constant length is copied without a call.
        if x.values.len() >= GROUP {
            copy(GROUP)
        } else {
            copy(x.values.len())
        }
        Self { x, ends }
    }

    /// The group of entries from `column` on, unless all are zeros.
    #[inline(always)]
    fn group(&self, column: isize) -> Option<&'a [f64; GROUP]> {
        let (x, at) = (self.x.values, (column - self.x.first as isize) as usize);
        if at < (x.len() + 1).saturating_sub(GROUP) {
            // SAFETY: `at + GROUP` is at most the length.
            return Some(unsafe { &*x.as_ptr().add(at).cast() });
        }
        match (at < x.len(), at.wrapping_add(GROUP)) {
            (true, end) => self.ends[1][end - x.len()..].first_chunk(),
            (false, end @ 1..GROUP) => self.ends[0][end..].first_chunk(),
            _ => None,
        }
    }
}

impl Diagonals {
    /// Adds some runs to the sums of the group of rows at `top`.
    #[inline(always)]
    fn add_runs<const PREFETCH: bool>(
        &self,
        runs: &[(usize, isize)],
        top: usize,
        x: &Padded,
        sums: &mut [Lanes; UNROLL],
    ) {
        let values = self.values.as_ptr();
        for &(entry, column) in runs {
            let Some(x) = x.group(top as isize + column) else { continue };
            for (u, sum) in sums.iter_mut().enumerate() {
                if PREFETCH {
                    prefetch(values.wrapping_add(entry + top + u * LANES + AHEAD));
                }
                // SAFETY: the group starts within its diagonal, as `x` has an entry for it, and a spare group
                // follows the last diagonal. What lies past a diagonal's end meets zeros.
                *sum = *sum + unsafe { load(values, entry + top + u * LANES) } * Lanes::load(x, u * LANES);
            }
        }
    }

    /// `y = A x` for any rows from `top` on, a group at a time. Returns their terms of `xᵀA x`.
    #[inline(always)]
    fn by_groups<const K: usize, const PREFETCH: bool>(&self, top: usize, x: &Padded, y: &mut [f64]) -> Lanes {
        let (runs, mut energy) = (if K == 0 { &self.runs[..] } else { &self.runs[..K] }, Lanes::ZERO);
        // The whole groups take the early runs in passes of their own, and keep their sums in `y`.
        let early = if PREFETCH { (runs.len() - 1) / STREAMS * STREAMS } else { 0 };
        let resumed = |y: &[f64], done: usize| match done {
            0 => [Lanes::ZERO; UNROLL],
            _ => from_fn(|u| Lanes::load(y, u * LANES)),
        };
        for done in (0..early).step_by(STREAMS) {
            for (group, y) in y.chunks_exact_mut(GROUP).enumerate() {
                let mut sums = resumed(y, done);
                self.add_runs::<PREFETCH>(&runs[done..done + STREAMS], top + group * GROUP, x, &mut sums);
                (0..UNROLL).for_each(|u| sums[u].store(y, u * LANES));
            }
        }
        for (group, y) in y.chunks_mut(GROUP).enumerate() {
            let (top, done) = (top + group * GROUP, if y.len() == GROUP { early } else { 0 });
            let mut sums = resumed(y, done);
            self.add_runs::<PREFETCH>(&runs[done..], top, x, &mut sums);
            let own = x.group(top as isize).expect("a row of the matrix");
            for (u, sum) in sums.into_iter().enumerate() {
                match y.len().saturating_sub(u * LANES) {
                    LANES.. => sum.store(y, u * LANES),
                    0 => break,
                    _ => sum.store_part(&mut y[u * LANES..]),
                }
                energy = energy + sum * Lanes::load(own, u * LANES);
            }
        }
        energy
    }

    /// The same for rows that have all of `K` runs, few enough for their addresses to stay in registers.
    #[inline(always)]
    fn by_registers<const K: usize, const PREFETCH: bool>(
        &self,
        top: usize,
        x: &Window<&[f64]>,
        y: &mut [f64],
    ) -> Lanes {
        let (half_bandwidth, mut terms, mut energy) =
            (self.offsets[0], [(std::ptr::null(), std::ptr::null()); K], Lanes::ZERO);
        let own = x.at(&(top - half_bandwidth..top + y.len() + half_bandwidth)).as_ptr().wrapping_add(half_bandwidth);
        for (term, &(entry, column)) in zip(&mut terms, &self.runs[..K]) {
            *term = (self.values.as_ptr().wrapping_add(entry + top), own.wrapping_offset(column));
        }
        let (pairs, last) = y.as_chunks_mut::<LANES>().0.as_chunks_mut::<2>();
        // SAFETY: `x`, and so the matrix, goes on for `half_bandwidth` on both sides of these rows.
        unsafe {
            for (k, [first, second]) in pairs.iter_mut().enumerate() {
                energy = energy + register::<K, PREFETCH>(&terms, 2 * k * LANES, first);
                energy = energy + register::<K, PREFETCH>(&terms, (2 * k + 1) * LANES, second);
            }
            if let [y] = last {
                energy = energy + register::<K, PREFETCH>(&terms, 2 * pairs.len() * LANES, y);
            }
        }
        energy
    }

    /// One chunk. `K` is the number of runs, or 0 for any.
    #[inline(always)]
    fn apply<const K: usize, const PREFETCH: bool>(&self, rows: Range<usize>, x: Window<&[f64]>, y: &mut [f64]) -> f64 {
        let half_bandwidth = self.offsets[0];
        let start = half_bandwidth.next_multiple_of(GROUP).clamp(rows.start, rows.end);
        let end = if K == 0 { start } else { ((self.n - half_bandwidth) / LANES * LANES).clamp(start, rows.end) };
        let (head, rest) = y.split_at_mut(start - rows.start);
        let (middle, tail) = rest.split_at_mut(end - start);
        vectorized(
            #[inline(always)]
            move || {
                if middle.len() == rows.len() && K > 0 {
                    return self.by_registers::<K, PREFETCH>(start, &x, middle).sum();
                }
                let mut ends = [[0.0; 2 * GROUP]; 2];
                let (x, mut energy) = (Padded::new(x, &mut ends), Lanes::ZERO);
                if K > 0 && !middle.is_empty() {
                    energy = self.by_registers::<K, PREFETCH>(start, &x.x, middle);
                }
                energy = energy + self.by_groups::<K, PREFETCH>(rows.start, &x, head);
                energy = energy + self.by_groups::<K, PREFETCH>(end, &x, tail);
                energy.sum()
            },
        )
    }

    #[inline(always)]
    pub(super) fn apply_any<const PREFETCH: bool>(&self, rows: Range<usize>, x: Window<&[f64]>, y: &mut [f64]) -> f64 {
        match self.runs.len() {
            3 => self.apply::<3, PREFETCH>(rows, x, y),
            5 => self.apply::<5, PREFETCH>(rows, x, y),
            7 => self.apply::<7, PREFETCH>(rows, x, y),
            _ => self.apply::<0, PREFETCH>(rows, x, y),
        }
    }
}
