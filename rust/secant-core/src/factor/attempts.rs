//! Every regularisation of a factor, as the attempts that [`super::Factor::first_that_works`] makes in turn.

#[derive(Clone, Copy, PartialEq)]
pub enum Precision {
    /// float32. Each pivot must keep `least_pivot` of its diagonal entry, or it has too few right digits.
    Single {
        least_pivot: f64,
    },
    Double,
}

#[derive(Clone, Copy)]
pub struct Attempt {
    pub precision: Precision,
    /// The multiple of the diagonal that is added to a semidefinite matrix.
    pub shift: f64,
    /// The proximal terms of a quasi-definite matrix `[H + ρ W, Cᵀ; C, -δ V]`, whose caller knows `W` and `V`.
    pub rho: f64,
    pub delta: f64,
}

impl Attempt {
    pub const PLAIN: Self = Self { precision: Precision::Double, shift: 0.0, rho: 0.0, delta: 0.0 };
    /// For a preconditioner, whose iteration restores the digits.
    pub const SINGLE: Self = Self { precision: Precision::Single { least_pivot: 1e-5 }, ..Self::PLAIN };

    const fn shifted(shift: f64) -> Self {
        Self { shift, ..Self::PLAIN }
    }

    const fn proximal(rho: f64, delta: f64) -> Self {
        Self { rho, delta, ..Self::PLAIN }
    }

    pub fn is_single(&self) -> bool {
        self.precision != Precision::Double
    }
}

/// This shift lifts the null space of a semidefinite matrix just above the rounding errors of float64.
pub const SMALL_SHIFT: f64 = 1e-12;
/// This shift also serves entries that were rounded to float32, and bounds the gain on any null space.
pub const LARGE_SHIFT: f64 = 1e-7;

/// For `M = (L Lᵀ)⁻¹`. A semidefinite matrix gets a factor too.
pub const PRECONDITIONER: [Attempt; 4] =
    [Attempt::SINGLE, Attempt::PLAIN, Attempt::shifted(SMALL_SHIFT), Attempt::shifted(LARGE_SHIFT)];

/// For the last level of a multigrid. The first shift keeps the gain on a null space so low that a cycle in float32 can
/// bear it. A level that breaks down with the second is indefinite.
pub const COARSEST_LEVEL: [Attempt; 3] = [Attempt::SINGLE, Attempt::shifted(1e-9), Attempt::shifted(1e-5)];

/// For the projection on to `C x = d`, with `δ` relative to the square of each row. Refinement multiplies the error by
/// `δ/(δ + σ²)` for each singular value `σ` of `C`, so the least `δ` is best.
pub const PROJECTION: [Attempt; 3] =
    [Attempt::proximal(0.0, 1e-12), Attempt::proximal(0.0, 1e-10), Attempt::proximal(0.0, 1e-7)];

/// For the test of a quadratic program's convexity. `H + CᵀC/δ` is definite for a small `δ` if the problem is convex, but
/// rounding errors grow as `1/δ`. So the second attempt, which only equalities need, has a larger `ρ`.
pub const CONVEXITY: [Attempt; 2] = [Attempt::proximal(0.0, 1e-5), Attempt::proximal(1e-6, 1e-9)];

/// The first attempt at the Newton systems of a quadratic program with only bounds.
pub const NEWTON_WITH_BOUNDS: Attempt = Attempt { shift: NEWTON_SHIFT, ..Attempt::proximal(1e-13, 0.0) };
/// The first attempt with rows of constraints. The product of `ρ` and `δ` must stay near the rounding error.
pub const NEWTON_WITH_ROWS: Attempt = Attempt { shift: NEWTON_SHIFT, ..Attempt::proximal(1e-9, 1e-8) };
/// The barrier makes some diagonal entries huge, so a Newton system also needs a shift of a few of their roundings.
const NEWTON_SHIFT: f64 = 1e-15;
/// A Newton system in float32 is refined to more digits than an iteration needs, so its pivots must be larger.
pub const NEWTON_IN_SINGLE: Precision = Precision::Single { least_pivot: 1e-4 };
/// `ρ` and `δ` grow by this factor while the pivots of a Newton system have the wrong signs.
const PROXIMAL_GROWTH: f64 = 10.0;
/// With a larger `ρ` than this, a Newton step would make no headway.
const MOST_RHO: f64 = 1e-2;

/// For a Newton system, from the attempt that served the one before: float64 first, and then larger proximal terms.
pub fn newton_from(first: Attempt) -> impl Iterator<Item = Attempt> {
    let next = |last: &Attempt| {
        let growth = if last.is_single() { 1.0 } else { PROXIMAL_GROWTH };
        Some(Attempt { shift: growth * last.shift, ..Attempt::proximal(growth * last.rho, growth * last.delta) })
            .filter(|next| next.rho <= MOST_RHO)
    };
    std::iter::successors(Some(first), next)
}
