//! Exact rationals.

use dashu_base::{BitTest, DivRem, Gcd};
use dashu_int::{IBig, UBig};
use dashu_ratio::{RBig, Relaxed};

use super::{Scalar, scaled_root};

pub type Rational = RBig;

impl Scalar for Rational {
    const EXACT: bool = true;

    fn from_f64(value: f64) -> Self {
        Self::try_from(value).expect("a finite number")
    }
    fn to_f64(&self) -> f64 {
        RBig::to_f64(self).value()
    }
    fn zero() -> Self {
        Self::ZERO
    }
    fn is_zero(&self) -> bool {
        RBig::is_zero(self)
    }
    fn epsilon() -> Self {
        Self::ZERO
    }
    fn bits(&self) -> usize {
        self.numerator().bit_len() + self.denominator().bit_len()
    }
    fn root(&self) -> f64 {
        let (top, bottom) = (self.numerator().clone(), self.denominator().clone());
        let half = (top.bit_len() as isize - bottom.bit_len() as isize) / 2;
        let shift = 2 * half.unsigned_abs();
        let near_one = match half >= 0 {
            true => Relaxed::from_parts(top, bottom << shift),
            false => Relaxed::from_parts(top << shift, bottom),
        };
        scaled_root(near_one.to_f64_fast(), half)
    }

    /// The entries of a Krylov vector share most of their denominator, so the sum is kept over a
    /// common one and reduced once. A gcd for every term would dominate the run.
    fn sum_products<'a>(pairs: impl Iterator<Item = (&'a Self, &'a Self)>) -> Self {
        let (mut top, mut bottom) = (IBig::ZERO, UBig::ONE);
        for (a, b) in pairs.filter(|(a, b)| !a.is_zero() && !b.is_zero()) {
            let term = a.numerator() * b.numerator();
            let denominator = a.denominator() * b.denominator();
            let (quotient, remainder) = (&bottom).div_rem(&denominator);
            if remainder.is_zero() {
                top += term * quotient;
            } else {
                let common = (&denominator).gcd(&remainder);
                let widen = denominator / &common;
                top = top * &widen + term * (&bottom / common);
                bottom *= widen;
            }
        }
        Self::from_parts(top, bottom)
    }
}
