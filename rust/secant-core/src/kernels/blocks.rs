//! Arithmetic on one chunk of a vector. A sweep calls several of these while the chunk is in
//! the first-level cache, so memory is read once however many there are.

use std::iter::zip;

use super::simd::{LANES, Lanes, vectorized};
use crate::scalar::Scalar;

/// Runs a loop over entries compiled for this processor. Mark the closure `#[inline(always)]`.
#[inline(always)]
pub(crate) fn elementwise<S: Scalar>(kernel: impl FnOnce()) {
    if S::NATIVE { vectorized(kernel) } else { kernel() }
}

/// `y += a x`
pub fn add_scaled<S: Scalar>(y: &mut [S], a: &S, x: &[S]) {
    if S::EXACT && a.is_zero() {
        return;
    }
    elementwise::<S>(
        #[inline(always)]
        move || {
            let a = a.clone();
            for (y, x) in zip(y, x) {
                *y += a.times(x);
            }
        },
    );
}

/// `y += Σ aᵢ xᵢ` for four vectors: four streams in flight keep the memory bus busy.
pub fn add_four<S: Scalar>(y: &mut [S], a: [&S; 4], x: [&[S]; 4]) {
    elementwise::<S>(
        #[inline(always)]
        move || {
            let (len, a) = (y.len(), [a[0].clone(), a[1].clone(), a[2].clone(), a[3].clone()]);
            let x = [&x[0][..len], &x[1][..len], &x[2][..len], &x[3][..len]];
            for i in 0..len {
                y[i] += (a[0].times(&x[0][i]) + a[1].times(&x[1][i])) + (a[2].times(&x[2][i]) + a[3].times(&x[3][i]));
            }
        },
    );
}

/// `y = b y + a x`
pub fn blend<S: Scalar>(y: &mut [S], b: &S, a: &S, x: &[S]) {
    elementwise::<S>(
        #[inline(always)]
        move || {
            let (a, b) = (a.clone(), b.clone());
            for (y, x) in zip(y, x) {
                *y = b.times(y) + a.times(x);
            }
        },
    );
}

/// `y = a x`
pub fn set_scaled<S: Scalar>(y: &mut [S], a: &S, x: &[S]) {
    elementwise::<S>(
        #[inline(always)]
        move || {
            let a = a.clone();
            for (y, x) in zip(y, x) {
                *y = a.times(x);
            }
        },
    );
}

/// `y *= a`
pub fn scale<S: Scalar>(y: &mut [S], a: &S) {
    elementwise::<S>(
        #[inline(always)]
        move || {
            let a = a.clone();
            for y in y {
                *y = a.times(y);
            }
        },
    );
}

/// `y = d ∘ x`
pub fn set_product<S: Scalar>(y: &mut [S], d: &[S], x: &[S]) {
    elementwise::<S>(
        #[inline(always)]
        move || {
            for (y, (d, x)) in zip(y, zip(d, x)) {
                *y = d.times(x);
            }
        },
    );
}

/// `x += α p`, then `p = β p - d ∘ z`, where no `d` is the identity.
#[inline]
pub fn update_x_and_p<S: Scalar>(x: &mut [S], p: &mut [S], alpha: &S, beta: &S, d: Option<&[S]>, z: &[S]) {
    elementwise::<S>(
        #[inline(always)]
        move || {
            let (alpha, beta) = (alpha.clone(), beta.clone());
            match d {
                None => {
                    for ((x, p), z) in zip(zip(x, p), z) {
                        *x += alpha.times(p);
                        *p = beta.times(p) - z;
                    }
                }
                Some(d) => {
                    for ((x, p), (d, z)) in zip(zip(x, p), zip(d, z)) {
                        *x += alpha.times(p);
                        *p = beta.times(p) - d.times(z);
                    }
                }
            }
        },
    );
}

/// Sums `K` kinds of term over `0..len`: whole registers by `wide`, the rest by `narrow`.
#[inline(always)]
fn sum_terms<const K: usize>(
    len: usize,
    mut wide: impl FnMut(usize) -> [Lanes; K],
    mut narrow: impl FnMut(usize) -> [f64; K],
) -> [f64; K] {
    let (mut even, mut odd) = ([Lanes::ZERO; K], [Lanes::ZERO; K]);
    let pairs = len / (2 * LANES);
    for pair in 0..pairs {
        let (first, second) = (wide(2 * LANES * pair), wide(2 * LANES * pair + LANES));
        for k in 0..K {
            even[k] = even[k] + first[k];
            odd[k] = odd[k] + second[k];
        }
    }
    let mut sums = [0.0; K];
    for k in 0..K {
        sums[k] = (even[k] + odd[k]).sum();
    }
    for i in 2 * LANES * pairs..len {
        let terms = narrow(i);
        for k in 0..K {
            sums[k] += terms[k];
        }
    }
    sums
}

/// `aₖᵀbₖ` for `K` pairs of one length.
#[inline(always)]
fn native_dots<const K: usize>(pairs: [(&[f64], &[f64]); K]) -> [f64; K] {
    let len = pairs[0].0.len();
    assert!(pairs.iter().all(|(a, b)| a.len() == len && b.len() == len));
    // These are the bits of `sum_terms`, without the call of a kernel that would have no whole register.
    if len < 2 * LANES {
        return std::array::from_fn(|k| zip(pairs[k].0, pairs[k].1).fold(0.0, |sum, (a, b)| sum + a * b));
    }
    vectorized(
        #[inline(always)]
        move || {
            sum_terms(
                len,
                #[inline(always)]
                |i| {
                    let mut terms = [Lanes::ZERO; K];
                    for k in 0..K {
                        // SAFETY: `sum_terms` stays inside `len`, the length of every slice.
                        terms[k] =
                            unsafe { Lanes::load_unchecked(pairs[k].0, i) * Lanes::load_unchecked(pairs[k].1, i) };
                    }
                    terms
                },
                #[inline(always)]
                |i| pairs.map(|(a, b)| a[i] * b[i]),
            )
        },
    )
}

/// `aₖᵀbₖ` for `K` pairs. Each has the bits that it would have alone.
#[inline]
pub fn dots<S: Scalar, const K: usize>(pairs: [(&[S], &[S]); K]) -> [S; K] {
    if S::NATIVE {
        let floats = |entries| S::native(entries).unwrap_or(&[]);
        let sums = native_dots::<K>(std::array::from_fn(|k| (floats(pairs[k].0), floats(pairs[k].1))));
        return std::array::from_fn(|k| S::from_f64(sums[k]));
    }
    pairs.map(|(a, b)| S::sum_products(zip(a, b)))
}

pub fn dot<S: Scalar>(a: &[S], b: &[S]) -> S {
    let [sum] = dots([(a, b)]);
    sum
}

/// `g += α h`, and returns `[gᵀg, gᵀ(d ∘ g)]`, where no `d` is the identity.
#[inline]
pub fn add_and_norms<S: Scalar>(g: &mut [S], alpha: &S, h: &[S], d: Option<&[S]>) -> [S; 2] {
    if let (Some(g), Some(h)) = (S::native_mut(g), S::native(h)) {
        let sums = match d.and_then(S::native) {
            Some(d) => native_add_and_norms::<2>(g, alpha.to_f64(), h, d),
            None => [native_add_and_norms::<1>(g, alpha.to_f64(), h, h)[0]; 2],
        };
        return sums.map(S::from_f64);
    }
    add_scaled(g, alpha, h);
    let plain = dot(g, g);
    let Some(d) = d else {
        return [plain.clone(), plain];
    };
    let z: Vec<S> = zip(d, &*g).map(|(d, g)| d.times(g)).collect();
    [plain, dot(g, &z)]
}

/// `d` is read only when `K` is 2.
#[inline]
fn native_add_and_norms<const K: usize>(g: &mut [f64], alpha: f64, h: &[f64], d: &[f64]) -> [f64; K] {
    let len = g.len();
    assert!(h.len() == len && d.len() == len);
    let g = g.as_mut_ptr();
    vectorized(
        #[inline(always)]
        move || {
            sum_terms(
                len,
                #[inline(always)]
                // SAFETY: `sum_terms` stays inside `len`, the length of every slice.
                |i| unsafe {
                    let at = g.add(i).cast::<[f64; LANES]>();
                    let new = Lanes(*at) + Lanes::splat(alpha) * Lanes::load_unchecked(h, i);
                    let mut terms = [new * new; K];
                    if K == 2 {
                        terms[K - 1] = new * (Lanes::load_unchecked(d, i) * new);
                    }
                    *at = new.0;
                    terms
                },
                #[inline(always)]
                |i| {
                    // SAFETY: as above.
                    let new = unsafe { &mut *g.add(i) };
                    *new += alpha * h[i];
                    std::array::from_fn(|k| if k == 0 { *new * *new } else { *new * (d[i] * *new) })
                },
            )
        },
    )
}

/// `‖a - b‖²`
pub fn squared_distance<S: Scalar>(a: &[S], b: &[S]) -> S {
    let (Some(a), Some(b)) = (S::native(a), S::native(b)) else {
        let difference: Vec<S> = zip(a, b).map(|(a, b)| a.clone() - b).collect();
        return dot(&difference, &difference);
    };
    let [sum] = vectorized(
        #[inline(always)]
        move || {
            sum_terms(
                a.len(),
                #[inline(always)]
                |i| {
                    let difference = Lanes::load(a, i) + Lanes::splat(-1.0) * Lanes::load(b, i);
                    [difference * difference]
                },
                #[inline(always)]
                |i| [(a[i] - b[i]) * (a[i] - b[i])],
            )
        },
    );
    S::from_f64(sum)
}

/// Whether they are all numbers of float32.
pub fn is_single(values: &[f64]) -> bool {
    values.iter().all(|&value| f64::from(value as f32) == value)
}

pub fn all_finite<S: Scalar>(values: &[S]) -> bool {
    // Without an early exit the loop is vectorised. Only NaN and infinity have every exponent bit set.
    let largest = |values: &[f64]| {
        vectorized(
            #[inline(always)]
            || values.iter().fold(0, |most, value| (value.to_bits() << 1).max(most)),
        )
    };
    S::native(values).is_none_or(|values| largest(values) < f64::INFINITY.to_bits() << 1)
}

/// `y = x + a p`
pub fn set_sum(y: &mut [f64], x: &[f64], a: f64, p: &[f64]) {
    vectorized(
        #[inline(always)]
        move || zip(y, zip(x, p)).for_each(|(y, (x, p))| *y = x + a * p),
    );
}

/// `y = a (u - v)`
pub fn set_scaled_difference(y: &mut [f64], a: f64, u: &[f64], v: &[f64]) {
    vectorized(
        #[inline(always)]
        move || zip(y, zip(u, v)).for_each(|(y, (u, v))| *y = a * (u - v)),
    );
}
