//! Products with a dense row-major matrix, where it lies.

use std::ops::Range;

use crate::Result;
use crate::kernels::blocks;
use crate::kernels::simd::{LANES, Lanes, prefetch, vectorized};
use crate::runtime::{Space, Vector};

/// Rows taken together: they share the loads of `x` and `y`, and are several streams for the bus.
const ROWS: usize = 4;
/// There is about one strip for these many rows, in a power of two from 4 to 128.
const STRIP_ROWS: usize = 128;

/// How far along a row to ask for memory early.
const AHEAD: usize = 96;

/// `y = A x`, from all of `a`.
pub fn multiply(space: &Space, a: &[f64], x: &[f64], y: &mut [f64]) {
    let n = x.len();
    let share = n.div_ceil(space.threads()).max(1);
    space.map(y.chunks_mut(share).enumerate().collect(), |(part, y)| {
        let row = |i: usize| (&a[(part * share + i) * n..][..n], x);
        let whole = y.len() / ROWS * ROWS;
        for i in (0..whole).step_by(ROWS) {
            y[i..i + ROWS].copy_from_slice(&blocks::dots([row(i), row(i + 1), row(i + 2), row(i + 3)]));
        }
        for i in whole..y.len() {
            y[i] = blocks::dot(row(i).0, x);
        }
    });
}

/// Strips of the lower triangle with equal areas. Their number depends on `n` alone, which fixes
/// the order of summation.
fn strips(n: usize) -> Vec<Range<usize>> {
    let count = if n < 2 * STRIP_ROWS { 1 } else { 1 << (n / STRIP_ROWS).ilog2().clamp(2, 7) };
    let cut = |strip: usize| match strip == count {
        true => n,
        false => (n as f64 * (strip as f64 / count as f64).sqrt()) as usize / LANES * LANES,
    };
    (0..count).map(|strip| cut(strip)..cut(strip + 1)).collect()
}

/// `y = A x`, from the lower triangle alone.
pub fn multiply_symmetric(space: &Space, a: &[f64], x: &[f64], y: &mut [f64]) -> Result<()> {
    let (strips, n) = (strips(x.len()), x.len());
    y.fill(0.0);
    if strips.len() == 1 {
        add_strip(a, 0..n, x, y);
        return Ok(());
    }
    // Each strip needs a vector of its own, so only a wave of them is under way at once.
    let room = space.budget.available() / (8 * n);
    let wave = (2 * space.threads()).min(strips.len()).min(room.max(1));
    let mut sums = Vector::filled(&space.budget, wave * n, 0.0)?;
    for strips in strips.chunks(wave) {
        space.map(strips.iter().zip(sums.chunks_mut(n)).collect(), |(rows, sum)| {
            sum.fill(0.0);
            add_strip(a, rows.clone(), x, sum);
        });
        let add = |rows: Range<usize>, [y]: [&mut [f64]; 1]| {
            sums.chunks(n).take(strips.len()).for_each(|sum| blocks::add_scaled(y, &1.0, &sum[rows.clone()]));
        };
        if wave > 8 { space.each([y], add) } else { add(0..n, [y]) }
    }
    Ok(())
}

/// For `j < i` in these rows: `yᵢ += aᵢⱼ xⱼ` and `yⱼ += aᵢⱼ xᵢ`; and `yᵢ += aᵢᵢ xᵢ`.
fn add_strip(a: &[f64], rows: Range<usize>, x: &[f64], y: &mut [f64]) {
    let n = x.len();
    vectorized(
        #[inline(always)]
        move || {
            for top in rows.clone().step_by(ROWS) {
                let height = ROWS.min(rows.end - top);
                let wide = if height == ROWS { top / LANES * LANES } else { 0 };
                let mut sums = [Lanes::ZERO; ROWS];
                if wide > 0 {
                    let row = |r: usize| &a[(top + r) * n..][..wide];
                    let (strip, y) = ([row(0), row(1), row(2), row(3)], &mut y[..wide]);
                    let weights = [x[top], x[top + 1], x[top + 2], x[top + 3]].map(Lanes::splat);
                    for (block, y) in y.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
                        // SAFETY: `x` and the four rows hold at least `wide` entries, as `y` does.
                        let load = |values: &[f64]| unsafe { Lanes::load_unchecked(values, block * LANES) };
                        let (xs, mut ys) = (load(x), Lanes(*y));
                        // Past the diagonal, the next rows are wanted.
                        let ahead = block * LANES + AHEAD;
                        let ahead = if ahead <= wide + LANES { ahead } else { ahead - wide - 2 * LANES + ROWS * n };
                        for r in 0..ROWS {
                            prefetch(strip[r].as_ptr().wrapping_add(ahead));
                            let entries = load(strip[r]);
                            sums[r] = sums[r] + entries * xs;
                            ys = ys + entries * weights[r];
                        }
                        *y = ys.0;
                    }
                }
                let sums = [sums[0].sum(), sums[1].sum(), sums[2].sum(), sums[3].sum()];
                for i in top..top + height {
                    let (row, mut sum) = (&a[i * n..][..=i], sums[i - top]);
                    for j in wide..i {
                        sum += row[j] * x[j];
                        y[j] += row[j] * x[i];
                    }
                    y[i] += sum + row[i] * x[i];
                }
            }
        },
    );
}
