//! The two types that a preconditioner may be stored in.

use std::ops::{Add, Mul, Sub};

use super::simd::LANES;

pub trait Real:
    bytemuck::Pod
    + Default
    + PartialOrd
    + Into<f64>
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Send
    + Sync
{
    const NAME: &str;

    fn of(value: f64) -> Self;

    /// The absolute value.
    fn size(self) -> Self;

    #[inline(always)]
    fn wide(self) -> f64 {
        self.into()
    }

    /// `sums += a · b`, lane by lane.
    #[inline(always)]
    fn add_products(sums: &mut [Self; LANES], a: [Self; LANES], b: [Self; LANES]) {
        (0..LANES).for_each(|lane| sums[lane] = sums[lane] + a[lane] * b[lane]);
    }
}

impl Real for f64 {
    const NAME: &str = "float64";

    #[inline(always)]
    fn size(self) -> Self {
        self.abs()
    }

    #[inline(always)]
    fn of(value: f64) -> Self {
        value
    }
}

impl Real for f32 {
    const NAME: &str = "float32";

    #[inline(always)]
    fn size(self) -> Self {
        self.abs()
    }

    #[inline(always)]
    fn of(value: f64) -> Self {
        value as f32
    }

    /// The optimiser leaves lanes that were loaded by index scalar.
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    fn add_products(sums: &mut [f32; LANES], a: [f32; LANES], b: [f32; LANES]) {
        use std::arch::x86_64::{__m128, _mm_add_ps, _mm_mul_ps, _mm_setr_ps};
        // SAFETY: SSE is part of x86-64, and two registers are eight floats.
        unsafe {
            let halves = |v: [f32; LANES]| [_mm_setr_ps(v[0], v[1], v[2], v[3]), _mm_setr_ps(v[4], v[5], v[6], v[7])];
            let (own, a, b) = (halves(*sums), halves(a), halves(b));
            let new = [_mm_add_ps(own[0], _mm_mul_ps(a[0], b[0])), _mm_add_ps(own[1], _mm_mul_ps(a[1], b[1]))];
            *sums = std::mem::transmute::<[__m128; 2], [f32; LANES]>(new);
        }
    }
}
