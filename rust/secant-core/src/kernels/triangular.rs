//! Solving `L Lᵀ x = b` for one right-hand side, which is bound by reading `L` twice.

use std::iter::zip;

use secant_factor::Panel;

use super::simd::{LANES, Lanes, prefetch, without_gathers};

/// `x = (L Lᵀ)⁻¹ x`, for an `L` made of `count` panels.
pub fn solve_in_place<'a>(count: usize, panel: impl Fn(usize) -> Panel<'a>, x: &mut [f64]) {
    let mut below = Vec::new();
    without_gathers(
        #[inline(always)]
        || {
            for k in 0..count {
                forward(panel(k), x, &mut below);
            }
            for k in (0..count).rev() {
                backward(panel(k), x, &mut below);
            }
        },
    );
}

#[inline(always)]
fn forward(Panel { start, width, below, values }: Panel, x: &mut [f64], sums: &mut Vec<f64>) {
    if width == 1 {
        let known = x[start] / values[0];
        x[start] = known;
        for (&i, entry) in zip(below, &values[1..]) {
            x[i as usize] -= entry * known;
        }
        return;
    }
    let (height, top) = (width + below.len(), &mut x[start..start + width]);
    sums.clear();
    sums.resize(below.len(), 0.0);
    for (j, column) in values.chunks_exact(height).enumerate() {
        let known = top[j] / column[j];
        top[j] = known;
        for (x, entry) in zip(&mut top[j + 1..], &column[j + 1..]) {
            *x -= entry * known;
        }
        let ((whole, rest), (entries, more)) = (sums.as_chunks_mut::<LANES>(), column[width..].as_chunks::<LANES>());
        for (sum, entries) in zip(whole, entries) {
            prefetch(entries.as_ptr().wrapping_add(256));
            *sum = (Lanes(*sum) + Lanes(*entries) * Lanes::splat(known)).0;
        }
        zip(rest, more).for_each(|(sum, entry)| *sum += entry * known);
    }
    for (&i, sum) in zip(below, &*sums) {
        x[i as usize] -= sum;
    }
}

#[inline(always)]
fn backward(Panel { start, width, below, values }: Panel, x: &mut [f64], known: &mut Vec<f64>) {
    if width == 1 {
        let sum = zip(below, &values[1..]).rev().fold(0.0, |sum, (&i, entry)| sum + entry * x[i as usize]);
        x[start] = (x[start] - sum) / values[0];
        return;
    }
    known.clear();
    known.extend(below.iter().map(|&i| x[i as usize]));
    let (height, top) = (width + below.len(), &mut x[start..start + width]);
    for (j, column) in values.chunks_exact(height).enumerate().rev() {
        top[j] = (top[j] - falling_dot(&column[width..], known) - falling_dot(&column[j + 1..width], &top[j + 1..]))
            / column[j];
    }
}

/// Reads from the end, as the whole backward pass does, so that memory is one falling stream.
#[inline(always)]
fn falling_dot(entries: &[f64], x: &[f64]) -> f64 {
    let ((few, entries), (near, x)) = (entries.as_rchunks::<LANES>(), x.as_rchunks::<LANES>());
    let mut sum = 0.0;
    if !entries.is_empty() {
        let mut sums = Lanes::ZERO;
        for (entries, x) in zip(entries, x).rev() {
            prefetch(entries.as_ptr().wrapping_sub(256));
            sums = sums + Lanes(*entries) * Lanes(*x);
        }
        sum = sums.sum();
    }
    zip(few, near).rev().fold(sum, |sum, (entry, x)| sum + entry * x)
}
