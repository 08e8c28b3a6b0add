//! Several vectors side by side, so that one reading of the matrix serves them all.

use std::iter::zip;

use super::Space;
use super::csr::CsrView;
use super::disjoint::Disjoint;
use super::simd::{LANES, Lanes, prefetch, vectorized};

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

/// `out = A block`, and returns `blockᵀout` for each column. No entry is further than `reach` from the diagonal.
pub fn multiply(space: &Space, (matrix, reach): (CsrView<f64>, usize), block: Block, out: &mut [f64]) -> Vec<f64> {
    let (out, mut totals) = (Disjoint::new(out), vec![0.0; block.width]);
    space.visit(&mut totals, &|rows, sums| {
        // SAFETY: `visit` hands out each range of rows once.
        let out = unsafe { out.write(rows.start * block.width..rows.end * block.width) };
        match block.width {
            LANES => multiply_rows::<LANES>((matrix, reach), rows.start, block.values, out, sums),
            _ => multiply_rows::<WIDEST>((matrix, reach), rows.start, block.values, out, sums),
        }
    });
    totals
}

fn multiply_rows<const WIDTH: usize>(
    (matrix, reach): (CsrView<f64>, usize),
    top: usize,
    x: &[f64],
    out: &mut [f64],
    totals: &mut [f64],
) {
    let x = x.as_chunks::<WIDTH>().0;
    vectorized(
        #[inline(always)]
        || {
            let mut energies = [Lanes::ZERO; 2];
            for (i, out) in (top..).zip(out.as_chunks_mut::<WIDTH>().0) {
                let (mut sums, (columns, values)) = ([Lanes::ZERO; 2], matrix.row(i));
                // The band's leading edge is new to the cache, and its trailing edge may have left it.
                for part in 0..WIDTH / LANES {
                    for edge in [i + reach + 16, (i + 1024).saturating_sub(reach)] {
                        prefetch(x.as_ptr().wrapping_add(edge).cast::<f64>().wrapping_add(part * LANES));
                    }
                }
                (0..values.len()).step_by(LANES).for_each(|at| prefetch(values.as_ptr().wrapping_add(at + 256)));
                for (&j, &value) in zip(columns, values) {
                    let row = &x[j as usize];
                    for part in 0..WIDTH / LANES {
                        sums[part] = sums[part] + Lanes::splat(value) * Lanes::load(row, part * LANES);
                    }
                }
                for part in 0..WIDTH / LANES {
                    sums[part].store(out, part * LANES);
                    energies[part] = energies[part] + sums[part] * Lanes::load(&x[i], part * LANES);
                }
            }
            (0..WIDTH / LANES).for_each(|part| energies[part].store(totals, part * LANES));
        },
    );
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
pub fn step_and_turn(space: &Space, [x, p]: [&mut [f64]; 2], [alpha, beta]: [&[f64]; 2], d: Option<&[f64]>, g: &[f64]) {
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
pub fn add_and_measure(space: &Space, g: &mut [f64], alpha: &[f64], h: &[f64], d: Option<&[f64]>) -> [Vec<f64>; 2] {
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
