//! How far a difference of the gradient moves each variable.

use crate::Result;
use crate::kernels::hash::{split_mix, uniform};
use crate::runtime::{Space, Vector};

/// A probe moves a variable by at most this many of its steps.
pub(super) const LONGEST_MULTIPLE: f64 = 16.0;
/// A random step is a whole multiple of this many units in the last place of its variable. So `x` plus the step times a
/// number of ten binary places is exact, and the rounding of `x` adds no noise.
const QUANTUM: f64 = 1024.0;
/// A step has at least these many quanta, so that random ones seldom stand in a simple ratio.
const LEAST_QUANTA: f64 = 64.0;

/// The point at which the Hessian is wanted.
#[derive(Clone, Copy)]
pub struct Site<'a> {
    pub space: &'a Space,
    pub x: &'a [f64],
    pub g: &'a [f64],
    /// How far a variable may move, the way that the sign of the number points.
    pub room: &'a (dyn Fn(usize, f64) -> f64 + Sync),
}

impl Site<'_> {
    pub(super) fn is_fixed(&self, j: usize) -> bool {
        (self.room)(j, 1.0) == 0.0 && (self.room)(j, -1.0) == 0.0
    }

    /// The lengths of the steps: this `share` of each variable, but no less than `least` of its `units`, and within the bounds.
    pub(super) fn steps(&self, share: f64, least: f64, units: &[f64]) -> Result<Vector<f64>> {
        self.space.tabulate(self.x.len(), |j| {
            let (size, room) = (self.x[j].abs(), (self.room)(j, 1.0).max((self.room)(j, -1.0)));
            (share * size)
                .max(least * units.get(j).unwrap_or(&1.0))
                .max(LEAST_QUANTA * self.quantum(j))
                .min(room / (2.0 * LONGEST_MULTIPLE))
        })
    }

    fn quantum(&self, j: usize) -> f64 {
        QUANTUM * (self.x[j].abs().next_up() - self.x[j].abs())
    }

    /// A step of this signed length, or its opposite if that is the way that has the room.
    pub(super) fn inwards(&self, j: usize, step: f64) -> f64 {
        if (self.room)(j, step) >= LONGEST_MULTIPLE * step.abs() { step } else { -step }
    }

    /// A step with a pseudorandom sign, where there is room, and up to twice the length.
    pub(super) fn random_step(&self, j: usize, step: f64, seed: usize) -> f64 {
        self.step_of_node([j, j], step, seed)
    }

    /// The same, with one sign and one factor for all the variables of a node.
    pub(super) fn step_of_node(&self, [j, node]: [usize; 2], step: f64, seed: usize) -> f64 {
        let (random, quantum) = (uniform(split_mix(seed as u64) as usize / 2 + node), self.quantum(j));
        let step = self.inwards(j, step.copysign(random)) * (1.0 + random.abs());
        Some((step / quantum).trunc() * quantum).filter(|whole| whole.is_normal()).unwrap_or(step)
    }
}
