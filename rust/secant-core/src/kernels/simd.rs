//! SIMD, chosen at run time.
//!
//! Kernels are written on eight fixed lanes and never fuse a multiply with an add, so every
//! instruction set gives the same bits.

use std::ops::{Add, Mul};
use std::sync::LazyLock;

use pulp::{Arch, Simd, WithSimd};

/// `SECANT_SIMD=avx2` or `baseline` caps the instruction set.
static ARCH: LazyLock<Arch> = LazyLock::new(|| match std::env::var("SECANT_SIMD").as_deref() {
    Ok("baseline") => Arch::Scalar,
    #[cfg(target_arch = "x86_64")]
    Ok("avx2") => pulp::x86::V3::try_new().map_or(Arch::Scalar, Arch::V3),
    _ => Arch::new(),
});

pub fn instruction_set() -> &'static str {
    match *ARCH {
        #[cfg(target_arch = "x86_64")]
        Arch::V4(_) => "avx512",
        #[cfg(target_arch = "x86_64")]
        Arch::V3(_) => "avx2",
        #[cfg(target_arch = "aarch64")]
        Arch::Neon(_) => "neon",
        _ => "baseline",
    }
}

/// Runs `kernel` compiled for this processor. Mark the closure `#[inline(always)]`.
#[inline(always)]
pub(crate) fn vectorized<R>(kernel: impl FnOnce() -> R) -> R {
    ARCH.dispatch(kernel)
}

/// The same for a kernel that names its vector operations, with [`Lanes::plus`] and [`Lanes::times`].
/// One that also moves lanes about needs this: left to find the vectors, the optimiser finds poor ones.
#[inline(always)]
pub(crate) fn with_simd<K: WithSimd>(kernel: K) -> K::Output {
    ARCH.dispatch(kernel)
}

/// [`vectorized`] for kernels that load by index. They stay off AVX-512, where the optimiser would use
/// hardware gathers, which are slower than single loads on many processors.
#[inline(always)]
pub(crate) fn without_gathers<R>(kernel: impl FnOnce() -> R) -> R {
    match *ARCH {
        #[cfg(target_arch = "x86_64")]
        Arch::V4(simd) => Arch::V3(*simd),
        other => other,
    }
    .dispatch(kernel)
}

/// Asks for the cache line at `address`, which need not be valid.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults, and changes nothing that the program can see.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{0}]", in(reg) address, options(readonly, nostack, preserves_flags));
    }
    let _ = address;
}

/// The same for a line that is not wanted soon, and should stay out of the first-level cache.
#[inline(always)]
pub(crate) fn prefetch_far<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: as for `prefetch`.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T1);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults, and changes nothing that the program can see.
    unsafe {
        std::arch::asm!("prfm pldl2keep, [{0}]", in(reg) address, options(readonly, nostack, preserves_flags));
    }
    let _ = address;
}

/// Hides where an index came from. One known to be short would be scaled by an instruction of its own.
#[inline(always)]
#[allow(unused_mut)]
pub(crate) fn opaque(mut index: usize) -> usize {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: there is no instruction.
    unsafe {
        std::arch::asm!("/* {0} */", inout(reg) index, options(pure, nomem, nostack, preserves_flags));
    }
    index
}

pub(crate) const LANES: usize = 8;

/// `array::from_fn`, but always unrolled.
#[inline(always)]
pub(crate) fn lanes<T>(mut lane: impl FnMut(usize) -> T) -> [T; LANES] {
    [lane(0), lane(1), lane(2), lane(3), lane(4), lane(5), lane(6), lane(7)]
}

#[derive(Clone, Copy)]
pub(crate) struct Lanes(pub [f64; LANES]);

impl Lanes {
    pub const ZERO: Self = Self([0.0; LANES]);

    #[inline(always)]
    pub fn splat(value: f64) -> Self {
        Self([value; LANES])
    }

    #[inline(always)]
    pub fn from_fn(lane: impl FnMut(usize) -> f64) -> Self {
        Self(lanes(lane))
    }

    #[inline(always)]
    pub fn load(values: &[f64], at: usize) -> Self {
        let values = &values[at..at + LANES];
        Self::from_fn(
            #[inline(always)]
            |lane| values[lane],
        )
    }

    /// # Safety
    /// `at..at + LANES` lies inside `values`.
    #[inline(always)]
    pub unsafe fn load_unchecked(values: &[f64], at: usize) -> Self {
        debug_assert!(at + LANES <= values.len());
        // SAFETY: the caller's promise.
        Self::load(unsafe { values.get_unchecked(at..at + LANES) }, 0)
    }

    #[inline(always)]
    pub fn store(self, values: &mut [f64], at: usize) {
        values[at..at + LANES].copy_from_slice(&self.0);
    }

    /// Stores the first lanes in `values`, which is shorter than a register.
    #[inline(always)]
    pub fn store_part(self, values: &mut [f64]) {
        // Opaque, or the optimiser splits the sums before it into scalars.
        let lanes = std::hint::black_box(self.0);
        for lane in 0..LANES - 1 {
            if let Some(value) = values.get_mut(lane) {
                *value = lanes[lane];
            }
        }
    }

    #[inline(always)]
    pub fn plus<S: Simd>(mut self, simd: S, other: Self) -> Self {
        for (own, &other) in std::iter::zip(S::as_mut_simd_f64s(&mut self.0).0, S::as_simd_f64s(&other.0).0) {
            *own = simd.add_f64s(*own, other);
        }
        self
    }

    #[inline(always)]
    pub fn times<S: Simd>(mut self, simd: S, other: Self) -> Self {
        for (own, &other) in std::iter::zip(S::as_mut_simd_f64s(&mut self.0).0, S::as_simd_f64s(&other.0).0) {
            *own = simd.mul_f64s(*own, other);
        }
        self
    }

    #[inline(always)]
    pub fn sum(self) -> f64 {
        // Opaque, or the optimiser narrows the whole loop before it to fit this tree.
        let [a, b, c, d, e, f, g, h] = std::hint::black_box(self.0);
        ((a + e) + (c + g)) + ((b + f) + (d + h))
    }
}

impl Add for Lanes {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self::from_fn(
            #[inline(always)]
            |lane| self.0[lane] + other.0[lane],
        )
    }
}

impl Mul for Lanes {
    type Output = Self;

    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        Self::from_fn(
            #[inline(always)]
            |lane| self.0[lane] * other.0[lane],
        )
    }
}
