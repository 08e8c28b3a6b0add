//! A lower bound `L` on the diagonal of the Hessian near the iterate.
//!
//! By the Cauchy-Schwarz inequality, any step shows that `Hᵢᵢ ≥ yᵢ² / sᵀy`. That is a mean over the step, so it holds at
//! the iterate only if the step is *local*, and for as long as the later steps are short.

use super::{Refit, has_moved};
use crate::Result;
use crate::kernels::blocks;
use crate::rules::State;
use crate::runtime::{Space, Vector};
use crate::saved::saved_fields;

/// A step is local if a parabola gives its change of the value to this share of what the slopes at its ends promise.
const MISFIT: f64 = 0.15;
/// A step is long if it moves `x` by this share. Without values, only a shorter one is local.
pub(super) const FAR_MOVE: f64 = 0.1;
/// A step that moves no variable by this share is local whatever the values say, since their misfit is then noise.
const TINY_MOVE: f64 = 1e-4;
/// A step that is long, or changes the value materially, multiplies `L` by a factor in this range. The factor follows
/// the value, as an exponential's curvature does.
const DECAY: std::ops::RangeInclusive<f64> = 0.3..=0.7;
/// Without values, any step but a tiny one multiplies `L` by this. An exponential's curvature halves in a step.
const DECAY_WITHOUT_VALUES: f64 = 0.4;
/// The value has collapsed if a step gains this many times what is left of it. Without values, a variable shows that by
/// shrinking by the square root of this.
const COLLAPSE: f64 = 1e4;
/// A change of a gradient's entry below this share of it may be noise, and shows no curvature.
const LEAST_CHANGE: f64 = 1e-3;

/// A step that has been taken, as far as the state does not show it.
#[derive(Clone, Copy)]
pub(super) struct Taken {
    /// `gᵀp` before it.
    pub slope: f64,
    /// `pᵀH p`
    pub curvature: f64,
    /// That of the value, by the slopes if there are no values.
    pub change: f64,
}

impl Taken {
    /// Whether the change of the value over the step `α` fits its first slope and its curvature.
    pub fn fits_parabola(self, alpha: f64) -> bool {
        let [first, last] = [alpha * self.slope, alpha * (self.slope + alpha * self.curvature)];
        (self.change - (first + last) / 2.0).abs() <= MISFIT * (first.abs() + last.abs())
    }
}

#[derive(Default)]
pub(super) struct Curvature {
    /// Empty before the first measurement.
    bounds: Vector<f64>,
}

saved_fields!(Curvature: bounds);

impl Curvature {
    pub fn of(&self, i: usize) -> f64 {
        self.bounds.get(i).copied().unwrap_or(0.0)
    }

    /// Learns from the step to `state`. `material` is the least change of the value that counts; `None` without values.
    pub fn follow(&mut self, space: &Space, state: &State<f64>, taken: Taken, material: Option<f64>) -> Result<()> {
        let (alpha, value, change) = (state.step_size, state.value.unwrap_or(0.0), taken.change);
        let moves = |i: usize, share: f64| (alpha * state.p[i]).abs() > share * state.x[i].abs();
        let any_moves = |share: f64| space.any(|i| moves(i, share));
        let is_local =
            if material.is_some() { taken.fits_parabola(alpha) } else { !has_moved(space, state, FAR_MOVE)? };
        if !is_local && any_moves(TINY_MOVE)? {
            self.bounds.fill(0.0);
            return Ok(());
        }
        let (decay, has_collapsed) = match material {
            Some(material) => {
                let decays = change.abs() > material || has_moved(space, state, FAR_MOVE)?;
                let decay = (value / (value - change)).abs().max(*DECAY.start()).min(*DECAY.end());
                (if decays { decay } else { 1.0 }, -change > COLLAPSE * value.abs() && any_moves(1.0)?)
            }
            None => (if any_moves(TINY_MOVE)? { DECAY_WITHOUT_VALUES } else { 1.0 }, any_moves(COLLAPSE.sqrt())?),
        };
        self.measure(space, [&state.g, &state.hp], [alpha, taken.curvature], decay)?;
        // An amplitude that collapses takes the curvature of the other variables with it, though it moves on a parabola.
        if has_collapsed {
            (0..space.len()).filter(|&i| !moves(i, TINY_MOVE)).for_each(|i| self.bounds[i] = 0.0);
        }
        Ok(())
    }

    /// Raises `L` by a step `α p`, given `h = H p` and `pᵀH p`.
    pub fn measure(
        &mut self,
        space: &Space,
        [g, h]: [&[f64]; 2],
        [alpha, curvature]: [f64; 2],
        decay: f64,
    ) -> Result<()> {
        space.ensure(&mut self.bounds)?;
        let (per_curvature, least) = (curvature.recip(), LEAST_CHANGE / alpha.abs());
        if per_curvature.is_normal() && per_curvature > 0.0 {
            space.each([&mut self.bounds], |rows, [bounds]| {
                let (h, g) = (&h[rows.clone()], &g[rows]);
                blocks::elementwise::<f64>(
                    #[inline(always)]
                    move || {
                        for ((bound, h), g) in bounds.iter_mut().zip(h).zip(g) {
                            let shown = if h.abs() > least * g.abs() { h * per_curvature * h } else { 0.0 };
                            *bound = if shown > decay * *bound { shown } else { decay * *bound };
                        }
                    },
                );
            });
        }
        Ok(())
    }

    /// Takes in the curvature that finite differences have measured. Where a slope stands out from its error, that error
    /// may have passed for curvature along the steps, so only the measurement counts.
    pub fn learn(&mut self, space: &Space, Refit { gradient, errors, curvature, .. }: &Refit) -> Result<()> {
        space.ensure(&mut self.bounds)?;
        for (i, own) in self.bounds.iter_mut().enumerate() {
            *own = if gradient[i].abs() > errors[i] { curvature[i] } else { own.max(curvature[i]) };
        }
        Ok(())
    }
}
