//! A diagonal `B₀⁻¹ = D` for L-BFGS (Gilbert and Lemaréchal 1989, formula 4.9). It is scaled to fit the latest step,
//! and then takes the diagonal of the BFGS update:
//!
//! ```text
//! B = (hᵀD h / pᵀh) D⁻¹,     1/Dᵢ = Bᵢ + hᵢ²/pᵀh - (Bᵢpᵢ)²/pᵀB p
//! ```

use crate::Result;
use crate::runtime::{Space, Vector};
use crate::scalar::Scalar;

/// The subtraction may leave no less of `Bᵢ` than this.
const LEAST_LEFT: f64 = 1e-10;

pub(super) fn update<S: Scalar>(space: &Space, diagonal: &mut Vector<S>, [p, h]: [&[S]; 2], ph: &S) -> Result<()> {
    if diagonal.is_empty() {
        *diagonal = space.zeros()?;
        diagonal.fill(S::one());
    }
    let old = &diagonal[..];
    let [hdh, pbp] = space.sweep([], |rows, []| {
        let entries = old[rows.clone()].iter().zip(&p[rows.clone()]).zip(&h[rows]);
        entries.fold([S::zero(), S::zero()], |[hdh, pbp], ((d, p), h)| [hdh + h.squared() * d, pbp + p.squared() / d])
    })?;
    let (scale, per_ph, per_pbp, least) = (hdh / ph, ph.inverse(), pbp.inverse(), S::from_f64(LEAST_LEFT));
    space.each([diagonal], |rows, [diagonal]| {
        for ((d, p), h) in diagonal.iter_mut().zip(&p[rows.clone()]).zip(&h[rows]) {
            let b = d.inverse();
            let left = S::one() - p.squared() * &b * &per_pbp;
            *d = (scale.times(&b) * if left > least { &left } else { &least } + h.squared() * &per_ph).inverse();
        }
    });
    Ok(())
}

/// `v = D v`
pub(super) fn apply<S: Scalar>(space: &Space, diagonal: &[S], v: &mut [S]) {
    space.each([v], |rows, [v]| v.iter_mut().zip(&diagonal[rows]).for_each(|(v, d)| *v = v.times(d)));
}
