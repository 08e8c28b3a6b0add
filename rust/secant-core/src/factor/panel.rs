//! Dense work on panels, which are stored by columns.

use std::cell::Cell;
use std::iter::zip;

use secant_factor::Multiply;
pub use secant_factor::{Columns, ColumnsMut};

use crate::kernels::real::Real;
use crate::kernels::simd::vectorized;

pub trait Entry: Real + Multiply {
    /// Smaller entries of a factor with unit rows are dropped, as their products would be subnormal, and slow.
    const NEGLIGIBLE: f64;
}

impl Entry for f32 {
    const NEGLIGIBLE: f64 = 1e-18;
}

impl Entry for f64 {
    const NEGLIGIBLE: f64 = 1e-150;
}

/// A thread's first product takes a buffer of twice the last-level cache, and would end the process if it got none.
pub fn prepare_thread() -> crate::Result<()> {
    const MOST_BUFFER: usize = 64 << 20;
    thread_local!(static IS_READY: Cell<bool> = const { Cell::new(false) });
    if !IS_READY.get() {
        let (mut out, zeros) = ([0f32; 32 * 32], [0f32; 32 * 32]);
        let zeros = Columns { values: &zeros[..], stride: 32 };
        crate::runtime::probe(MOST_BUFFER)?;
        f32::subtract_product(ColumnsMut { values: &mut out, stride: 32 }, zeros, zeros, [32; 3], false);
        IS_READY.set(true);
    }
    Ok(())
}

/// Up to this many columns are factored without matrix products.
const NARROW: usize = 8;

/// Factors the top `width × width` of a panel, and solves for the rows below, where column `j` starts at
/// `values[j · stride]` and has `height` entries. An error gives the first column whose pivot is not above `least`.
pub fn factor<T: Entry>(values: &mut [T], [height, width, stride]: [usize; 3], least: f64) -> Result<(), usize> {
    if width <= NARROW {
        return vectorized(
            #[inline(always)]
            || factor_narrow(values, [height, width, stride], least),
        );
    }
    let left = (width / 2).next_multiple_of(NARROW);
    let (done, rest) = values.split_at_mut(left * stride);
    factor(done, [height, left, stride], least)?;
    let (below, rest) = (Columns { values: &done[left..], stride }, &mut rest[left..]);
    T::subtract_product(ColumnsMut { values: rest, stride }, below, below, [height - left, width - left, left], true);
    factor(rest, [height - left, width - left, stride], least).map_err(|column| left + column)
}

#[inline(always)]
fn factor_narrow<T: Entry>(values: &mut [T], [height, width, stride]: [usize; 3], least: f64) -> Result<(), usize> {
    for j in 0..width {
        let (done, column) = values.split_at_mut(j * stride);
        let column = &mut column[j..height];
        subtract_columns(column, Columns { values: &done[j.min(done.len())..], stride }, j);
        let pivot: f64 = column[0].into();
        if pivot.is_nan() || pivot <= least {
            return Err(j);
        }
        let (inverse, negligible) = (T::of(pivot.sqrt().recip()), T::of(T::NEGLIGIBLE));
        for entry in &mut *column {
            let scaled = *entry * inverse;
            *entry = if scaled.size() > negligible { scaled } else { T::default() };
        }
    }
    Ok(())
}

/// `out -= Σₖ a[0, k] · a[.., k]` over `count` columns.
#[inline(always)]
fn subtract_columns<T: Real>(out: &mut [T], a: Columns<T>, count: usize) {
    let len = out.len();
    let column = |k: usize| &a.values[k * a.stride..][..len];
    for k in (0..count - count % 4).step_by(4) {
        let [a, b, c, d] = [column(k), column(k + 1), column(k + 2), column(k + 3)];
        let factors = [a[0], b[0], c[0], d[0]];
        for i in 0..len {
            out[i] = out[i] - ((a[i] * factors[0] + b[i] * factors[1]) + (c[i] * factors[2] + d[i] * factors[3]));
        }
    }
    for a in (count - count % 4..count).map(column) {
        let factor = a[0];
        zip(&mut *out, a).for_each(|(out, &a)| *out = *out - a * factor);
    }
}
