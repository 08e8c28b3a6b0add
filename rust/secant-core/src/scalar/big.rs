//! Binary floats of a chosen precision.

use std::cell::Cell;

use dashu_float::FBig;
use dashu_float::round::mode::HalfEven;
use dashu_int::IBig;

use super::{Scalar, scaled_root};

pub type BigFloat = FBig<HalfEven, 2>;

/// Beyond the digits that the user gets, so that the residual of that answer can be trusted.
const GUARD_BITS: usize = 32;

thread_local! {
    static BITS: Cell<usize> = const { Cell::new(64) };
}

/// Sets this thread's working precision until it is dropped. Big floats never leave the thread.
pub struct Precision {
    outer_bits: usize,
}

impl Precision {
    pub fn digits(digits: usize) -> Self {
        Self::with_bits((digits as f64 * std::f64::consts::LOG2_10).ceil() as usize + GUARD_BITS)
    }

    pub fn with_bits(bits: usize) -> Self {
        Self { outer_bits: BITS.replace(bits) }
    }

    /// The decimal digits that the user gets.
    pub fn returned_digits() -> usize {
        ((BITS.get() - GUARD_BITS) as f64 / std::f64::consts::LOG2_10) as usize
    }

    pub fn bits() -> usize {
        BITS.get()
    }
}

impl Drop for Precision {
    fn drop(&mut self) {
        BITS.set(self.outer_bits);
    }
}

impl Scalar for BigFloat {
    fn from_f64(value: f64) -> Self {
        let exact = Self::try_from(value).expect("a finite number");
        exact.with_precision(BITS.get()).value()
    }
    fn to_f64(&self) -> f64 {
        FBig::to_f64(self).value()
    }
    fn is_zero(&self) -> bool {
        self.repr().significand().is_zero()
    }
    fn epsilon() -> Self {
        let bits = BITS.get();
        Self::from_parts(IBig::ONE, 1 - bits as isize).with_precision(bits).value()
    }
    fn bits(&self) -> usize {
        BITS.get()
    }
    fn round_as_returned(&mut self) {
        if !Scalar::is_zero(self) {
            let decimal = self.clone().with_base_and_precision::<10>(Precision::returned_digits()).value();
            *self = decimal.with_base_and_precision::<2>(BITS.get()).value();
        }
    }
    fn root(&self) -> f64 {
        if Scalar::is_zero(self) {
            return 0.0;
        }
        let half = (self.repr().exponent() + self.repr().digits() as isize) / 2;
        scaled_root(Scalar::to_f64(&(self.clone() >> (2 * half))), half)
    }
}
