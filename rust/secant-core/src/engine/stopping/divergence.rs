//! The divergence test, which saves a point when the residual starts to grow. On a singular matrix with `b` outside its
//! range it never falls again, and the iterates run off along the null space.

use crate::runtime::{Space, Vector};
use crate::scalar::Scalar;

/// All sizes are squared norms. The residual counts as growing once it is this many times its least.
const RISE: f64 = 16.0;
/// A point is saved if it is this much better than the one before.
const GAIN: f64 = 4.0;
/// On singular matrices the residual was seen to leap from up to a tenth of these many roundings of the first one.
const FLOOR_ROUNDINGS: f64 = 1e5;

pub struct DivergenceTest<S> {
    least: S,
    /// Below this, points are saved before the residual grows.
    floor: S,
    /// A point is saved only below this size, which is 0 for a run that saves nothing.
    bar: S,
    pub saved: Option<(Vector<S>, S)>,
}

impl<S: Scalar> DivergenceTest<S> {
    pub fn new(gg: &S, is_wanted: bool) -> Self {
        let bar = if is_wanted && !S::EXACT { gg.over(&S::from_f64(GAIN)) } else { S::zero() };
        Self {
            least: gg.clone(),
            floor: (S::epsilon() * S::from_f64(FLOOR_ROUNDINGS)).squared() * gg,
            bar,
            saved: None,
        }
    }

    /// Takes note of a step, and returns whether its point should be saved.
    #[inline]
    pub fn wants(&mut self, gg: &S) -> bool {
        if *gg < self.least {
            self.least = gg.clone();
        }
        *gg < self.bar && (*gg < self.floor || *gg > S::from_f64(RISE) * &self.least)
    }

    /// Where memory is short, the run's own needs come first.
    pub fn save(&mut self, space: &Space, x: &[S], gg: &S) {
        self.bar = gg.over(&S::from_f64(GAIN));
        let has_room = space.budget.available() > 8 * size_of_val(x) || space.reducer.is_some();
        let room = self.saved.take().map(|(x, _)| x).or_else(|| has_room.then(|| space.zeros().ok())?);
        self.saved = room.map(|mut room| {
            space.copy(&mut room, x);
            (room, gg.clone())
        });
    }
}
