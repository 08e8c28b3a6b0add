//! Several vectors side by side, so that one reading of the matrix serves them all.

use std::iter::zip;

use super::simd::{LANES, Lanes, vectorized};
use crate::runtime::Space;
use crate::runtime::disjoint::Disjoint;

/// `n` rows of `width` entries. Columns that are not active hold finite values that nobody needs.
#[derive(Clone, Copy)]
pub struct Block<'a> {
    pub values: &'a [f64],
    /// One or two registers.
    pub width: usize,
    pub active: &'a [usize],
}

pub const WIDEST: usize = 2 * LANES;

/// The width that holds this many columns.
pub fn width_for(columns: usize) -> usize {
    columns.next_multiple_of(LANES)
}

/// One pass over blocks. `body` gets a row's number, the place of a register within the row, and
/// that register of each block. It may change the first `W`; what it returns is summed by column.
#[inline(always)]
fn sweep<const W: usize, const R: usize, const K: usize>(
    (space, width): (&Space, usize),
    outputs: [&mut [f64]; W],
    inputs: [&[f64]; R],
    body: impl Fn(usize, usize, &mut [Lanes; W], [Lanes; R]) -> [Lanes; K] + Sync,
) -> [Vec<f64>; K] {
    let (outputs, mut totals) = (outputs.map(Disjoint::new), vec![0.0; K * width]);
    space.for_work(space.len() * width).visit(&mut totals, &|rows, totals| {
        let entries = rows.start * width..rows.end * width;
        // SAFETY: `visit` hands out each range of rows once.
        let mut outputs: [_; W] = std::array::from_fn(|k| unsafe { outputs[k].write(entries.clone()) });
        let inputs = inputs.map(|input| &input[entries.clone()]);
        vectorized(
            #[inline(always)]
            || {
                let mut sums = [[Lanes::ZERO; K]; 2];
                for (row, i) in rows.enumerate() {
                    for (place, sums) in (0..width).step_by(LANES).zip(&mut sums) {
                        let (at, mut changed, mut read) = (row * width + place, [Lanes::ZERO; W], [Lanes::ZERO; R]);
                        (0..W).for_each(|k| changed[k] = Lanes::load(outputs[k], at));
                        (0..R).for_each(|k| read[k] = Lanes::load(inputs[k], at));
                        let terms = body(i, place, &mut changed, read);
                        (0..W).for_each(|k| changed[k].store(outputs[k], at));
                        (0..K).for_each(|k| sums[k] = sums[k] + terms[k]);
                    }
                }
                for (place, sums) in (0..width).step_by(LANES).zip(sums) {
                    zip(sums, totals.chunks_mut(width)).for_each(|(sum, totals)| sum.store(totals, place));
                }
            },
        );
    });
    std::array::from_fn(|k| totals[k * width..][..width].to_vec())
}

/// `x += α p`, then `p = β p - d ∘ g`, with an `α` and a `β` for each column.
pub fn update_x_and_p(
    space: &Space,
    [x, p]: [&mut [f64]; 2],
    [alpha, beta]: [&[f64]; 2],
    d: Option<&[f64]>,
    g: &[f64],
) {
    sweep(
        (space, alpha.len()),
        [x, p],
        [g],
        #[inline(always)]
        |i, place, [x, p], [g]| {
            *x = *x + Lanes::load(alpha, place) * *p;
            *p = Lanes::load(beta, place) * *p + Lanes::splat(d.map_or(-1.0, |d| -d[i])) * g;
            []
        },
    );
}

/// `aᵀb` for each column.
pub fn dots(space: &Space, width: usize, a: &[f64], b: &[f64]) -> Vec<f64> {
    let [sums] = sweep(
        (space, width),
        [],
        [a, b],
        #[inline(always)]
        |_, _, [], [a, b]| [a * b],
    );
    sums
}

/// `g += α h`, and returns `gᵀg` and `gᵀ(d ∘ g)` for each column.
pub fn add_and_norms(space: &Space, g: &mut [f64], alpha: &[f64], h: &[f64], d: Option<&[f64]>) -> [Vec<f64>; 2] {
    sweep(
        (space, alpha.len()),
        [g],
        [h],
        #[inline(always)]
        |i, place, [g], [h]| {
            *g = *g + Lanes::load(alpha, place) * h;
            [*g * *g, *g * (Lanes::splat(d.map_or(1.0, |d| d[i])) * *g)]
        },
    )
}

/// Puts `sign` times each vector in its column of a block.
pub fn interleave(space: &Space, columns: &[Option<&[f64]>], sign: f64, block: &mut [f64]) {
    let width = width_for(columns.len());
    let share = space.len().div_ceil(space.threads()).max(1);
    space.map(block.chunks_mut(share * width).enumerate().collect(), |(part, rows)| {
        for (i, row) in (part * share..).zip(rows.chunks_mut(width)) {
            zip(row, columns).for_each(|(entry, column)| *entry = column.map_or(0.0, |column| sign * column[i]));
        }
    });
}

/// Copies the leading columns of a block out.
pub fn separate(space: &Space, block: &[f64], columns: Vec<&mut [f64]>) {
    let width = width_for(columns.len());
    let columns: Vec<_> = columns.into_iter().map(Disjoint::new).collect();
    space.visit::<f64>(&mut [], &|rows, _| {
        for (j, column) in columns.iter().enumerate() {
            // SAFETY: `visit` hands out each range of rows once.
            zip(unsafe { column.write(rows.clone()) }, rows.clone())
                .for_each(|(entry, i)| *entry = block[i * width + j]);
        }
    });
}
