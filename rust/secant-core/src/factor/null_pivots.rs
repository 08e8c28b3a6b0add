//! The pivots of a singular matrix that are zero but for rounding.
//!
//! A pivot is `zᵀA z`, where `z` is the row of `L⁻¹` that belongs to it, scaled to end in 1. Its rounding error is
//! about `ε zᵀz`, and `zᵀz` may be anything from 1 to far above `n`. So the pivot's size says little, and it is judged
//! by the Rayleigh quotient `zᵀA z / zᵀz`. For random signs `ξ`, the mean square of each entry of `L⁻¹ξ` is the
//! inverse of its row's quotient, so one substitution estimates them all.

use super::substitution::Triangle;
use super::{Factor, Values};
use crate::Result;
use crate::kernels::blocks::dot;
use crate::kernels::hash::quick_mix;
use crate::runtime::{Space, Vector};

/// A quotient below this is a rounding error.
const ROUNDING: f64 = 16.0 * f64::EPSILON;
/// Where every pivot keeps this share of its diagonal entry, nothing has cancelled.
const CLEAR_PIVOT: f64 = 1e-2;
/// With these many vectors, an estimate is ten times too large once in a thousand.
const PROBES: usize = 8;
const ESTIMATE_MARGIN: f64 = 10.0;

impl Factor {
    /// The rows whose pivots come from rounding, or from the `shift`, alone. They are in the factor's order.
    pub fn null_pivots(&self, space: &Space, shift: f64) -> Result<Vec<usize>> {
        let (Values::Double(values), true) = (&self.values, self.least_pivot() < CLEAR_PIVOT) else {
            return Ok(Vec::new());
        };
        let mut storage = Vector::filled(&space.budget, self.structure.len() * PROBES, 0.0)?;
        let probes = storage.as_chunks_mut::<PROBES>().0;
        space.fill(probes, |place| {
            let bits = quick_mix(place as u64);
            std::array::from_fn(|k| if bits >> (63 - k) & 1 == 1 { 1.0 } else { -1.0 })
        })?;
        Triangle { structure: &self.structure, values }.forward(space, probes)?;
        let level = ROUNDING.max(ESTIMATE_MARGIN * shift);
        let is_null = |row: &[f64; PROBES]| level * dot(row, row) > PROBES as f64;
        let rows = probes.iter().zip(&self.structure.order[..]);
        Ok(rows.filter(|(probe, _)| is_null(probe)).map(|(_, &row)| row as usize).collect())
    }
}
