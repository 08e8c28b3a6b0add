//! The 128-bit registers that every x86-64 and aarch64 processor has, as SSE2 or NEON.
//!
//! They are for kernels that load by index, which the optimiser leaves scalar. Other processors get plain arithmetic,
//! with the same bits.

use pulp::{cast, f32x4};

use super::simd::LANES;

#[cfg(target_arch = "x86_64")]
mod target {
    pub use std::arch::x86_64::__m128d as Doubles;

    // SAFETY: SSE2 is part of x86-64.
    pub const SIMD: pulp::x86::V1 = unsafe { pulp::x86::V1::new_unchecked() };
}

#[cfg(target_arch = "aarch64")]
mod target {
    pub use std::arch::aarch64::float64x2_t as Doubles;

    // SAFETY: NEON is part of every aarch64 system that has floats.
    pub const SIMD: pulp::aarch64::Neon = unsafe { pulp::aarch64::Neon::new_unchecked() };
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
mod target {
    pub use pulp::f64x2 as Doubles;
    use pulp::{f32x4, f64x2};

    pub struct Plain;
    pub const SIMD: Plain = Plain;

    impl Plain {
        pub fn add_f64x2(self, a: f64x2, b: f64x2) -> f64x2 {
            f64x2(a.0 + b.0, a.1 + b.1)
        }

        pub fn mul_f64x2(self, a: f64x2, b: f64x2) -> f64x2 {
            f64x2(a.0 * b.0, a.1 * b.1)
        }

        pub fn add_f32x4(self, a: f32x4, b: f32x4) -> f32x4 {
            f32x4(a.0 + b.0, a.1 + b.1, a.2 + b.2, a.3 + b.3)
        }

        pub fn mul_f32x4(self, a: f32x4, b: f32x4) -> f32x4 {
            f32x4(a.0 * b.0, a.1 * b.1, a.2 * b.2, a.3 * b.3)
        }
    }
}

use target::SIMD;

/// Two floats in one register.
#[derive(Clone, Copy)]
pub(crate) struct Pair(target::Doubles);

impl Pair {
    #[inline(always)]
    pub fn new(first: f64, second: f64) -> Self {
        Self(cast([first, second]))
    }

    #[inline(always)]
    pub fn split(self) -> [f64; 2] {
        cast(self.0)
    }

    #[inline(always)]
    pub fn plus(self, other: Self) -> Self {
        Self(cast(SIMD.add_f64x2(cast(self.0), cast(other.0))))
    }

    #[inline(always)]
    pub fn times(self, other: Self) -> Self {
        Self(cast(SIMD.mul_f64x2(cast(self.0), cast(other.0))))
    }
}

/// `sums += a · b`, lane by lane, in two registers.
#[inline(always)]
pub(super) fn add_products(sums: &mut [f32; LANES], a: [f32; LANES], b: [f32; LANES]) {
    let halves = |v: [f32; LANES]| [f32x4(v[0], v[1], v[2], v[3]), f32x4(v[4], v[5], v[6], v[7])];
    let (own, a, b) = (halves(*sums), halves(a), halves(b));
    let new = [SIMD.add_f32x4(own[0], SIMD.mul_f32x4(a[0], b[0])), SIMD.add_f32x4(own[1], SIMD.mul_f32x4(a[1], b[1]))];
    *sums = cast(new);
}
