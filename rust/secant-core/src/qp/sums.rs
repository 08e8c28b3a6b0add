//! Sums and comparisons for the passes over a point, written so that they are vectorised.

use std::array::from_fn;

use crate::kernels::blocks;
use crate::kernels::simd::vectorized;

/// Squares within this range have neither overflowed nor lost digits.
const SAFE: std::ops::Range<f64> = 1e-200..1e200;

/// `Σᵢ terms([v[i] for v in vectors])`, over the length of the first.
#[inline(always)]
pub fn sums<const V: usize, const K: usize>(vectors: [&[f64]; V], terms: impl Fn([f64; V]) -> [f64; K]) -> [f64; K] {
    let (len, whole) = (vectors[0].len(), vectors[0].len() / 4);
    vectorized(
        #[inline(always)]
        || {
            let (fours, mut lanes): ([_; V], _) = (from_fn(|v| &vectors[v].as_chunks::<4>().0[..whole]), [[0.0; 4]; K]);
            for at in 0..whole {
                for lane in 0..4 {
                    let terms = terms(from_fn(|v| fours[v][at][lane]));
                    (0..K).for_each(|k| lanes[k][lane] += terms[k]);
                }
            }
            let totals = lanes.map(|[a, b, c, d]| (a + b) + (c + d));
            (4 * whole..len)
                .map(|i| terms(from_fn(|v| vectors[v][i])))
                .fold(totals, |totals, terms| from_fn(|k| totals[k] + terms[k]))
        },
    )
}

/// `out[i] = entry([v[i] for v in vectors])`
#[inline(always)]
pub fn set<const V: usize>(out: &mut [f64], vectors: [&[f64]; V], entry: impl Fn([f64; V]) -> f64) {
    vectorized(
        #[inline(always)]
        || {
            let vectors: [_; V] = from_fn(|v| &vectors[v][..out.len()]);
            for i in 0..out.len() {
                out[i] = entry(from_fn(|v| vectors[v][i]));
            }
        },
    );
}

/// The Euclidean norm, also where the squares are out of range.
pub fn norm(entries: impl Iterator<Item = f64> + Clone) -> f64 {
    let square: f64 = entries.clone().map(|entry| entry * entry).sum();
    if SAFE.contains(&square) || square.is_nan() {
        return square.sqrt();
    }
    let most = entries.clone().fold(f64::MIN_POSITIVE, |most, entry| entry.abs().max(most));
    most * entries.map(|entry| (entry / most).powi(2)).sum::<f64>().sqrt()
}

/// The same, at the speed of memory.
pub fn length(v: &[f64]) -> f64 {
    let square = blocks::dot(v, v);
    if SAFE.contains(&square) { square.sqrt() } else { norm(v.iter().copied()) }
}

/// Of `v` times the `scales`.
pub fn scaled_length(v: &[f64], scales: &[f64]) -> f64 {
    let [square] = sums([v, scales], |[v, scale]| [(v * scale).powi(2)]);
    if SAFE.contains(&square) { square.sqrt() } else { norm(v.iter().zip(scales).map(|(v, scale)| v * scale)) }
}

/// Without the tests that slow `f64::clamp` down. NaN gives `low`.
#[inline(always)]
pub fn clamp(value: f64, low: f64, high: f64) -> f64 {
    larger(low, if value > high { high } else { value })
}

/// Likewise for `f64::max`.
#[inline(always)]
pub fn larger(a: f64, b: f64) -> f64 {
    if b > a { b } else { a }
}
