//! The scaled convergence test. Rows on very different scales let `‖g‖` pass while the small ones are unsolved. With
//! `D = diag(H)`, and a tolerance `t` that is looser than the run's, the answer is also held to
//!
//! ```text
//! ‖D⁻¹g‖ ≤ t min(‖D⁻¹b‖, 10 ‖x‖)      which no scaling of the rows changes
//! gᵀD⁻¹g ≤ t² bᵀD⁻¹b                  which no scaling S H S of the unknowns changes
//! ```
//!
//! Where `x` is as large in heavy rows as in very light ones, the errors of the first can swamp the
//! second. So they are also weighed by each row's coupling `cᵢ = maxⱼ |hᵢⱼ| / √(dᵢ dⱼ)`:
//!
//! ```text
//! mean(1/d) Σ cᵢ² (gᵢ² + ε²bᵢ²) / dᵢ ≤ t ‖x‖²
//! ```

use smallvec::SmallVec;

use crate::Result;
use crate::operator::Stored;
use crate::rules::Context;
use crate::runtime::Space;
use crate::scalar::Scalar;

/// The test with couplings is never tighter than this.
const LEAST_COUPLED_TOLERANCE: f64 = 1e-8;

/// What happens when an answer fails the scaled test.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ScaledTest {
    Ignore,
    Warn,
    Require,
}

/// `t` is this many times the relative tolerance, or its root if that is less.
const SLACK: f64 = 100.0;
/// A change of `x` by this many roundings is the least that can be asked for.
const ROUNDINGS: f64 = 16.0;

#[derive(Clone, Copy, Default)]
pub struct ScaledResidual {
    /// The square of the factor by which the worse test fails; at most 1 if both hold.
    pub excess: f64,
    /// The relative residual of that test.
    pub residual: f64,
    /// The rounding of `b` alone makes it fail.
    pub is_unattainable: bool,
}

/// `relative` is the square of the run's relative tolerance, and `epsilon` the rounding of the answer.
pub(super) fn scaled_residual<S: Scalar>(
    context: &Context<S>,
    [x, g, b]: [&[S]; 3],
    (bb, relative, epsilon): (&S, S, S),
) -> Result<ScaledResidual> {
    let (space, matrix) = (&context.space, context.operator.as_ref().and_then(|operator| operator.own_block()));
    let Some(matrix) = matrix.filter(|_| !S::EXACT && relative < S::one()) else {
        return Ok(ScaledResidual::default());
    };
    // The ratio of `b` to `x`. Scaling by it keeps the squares within the range of floats.
    let unit = Some(bb.over(&space.dot(x, b)?.abs().max_or(bb.times(&S::from_f64(1e-300))))).filter(S::is_finite);
    let unit = unit.unwrap_or_else(S::one);
    let [g1, b1, x1, g2, b2, x2, weights] = space.sweep([], |rows, []| {
        let mut diagonal: SmallVec<[S; 1280]> = SmallVec::from_elem(S::zero(), rows.len());
        matrix.copy_diagonal(space.len(), rows.clone(), &mut diagonal);
        let mut sums: [S; 7] = std::array::from_fn(|_| S::zero());
        for (d, i) in diagonal.iter().zip(rows).filter(|(d, _)| d.is_positive()) {
            let (weight, x) = (unit.over(d), x[i].times(&unit));
            let (g_over, b_over) = (g[i].times(&weight), b[i].times(&weight));
            let terms = [
                g_over.squared(),
                b_over.squared(),
                x.squared(),
                g_over * &g[i],
                b_over * &b[i],
                x.squared() / &weight,
                weight,
            ];
            std::iter::zip(&mut sums, terms).for_each(|(sum, term)| *sum += term);
        }
        sums
    })?;
    let (slack, root) = (S::from_f64(SLACK * SLACK) * &relative, S::from_f64(relative.root()));
    let (tolerance, floor) = (if slack < root { slack } else { root }, (S::from_f64(ROUNDINGS) * epsilon).squared());
    let test = |gg: S, size: S, xx: &S| {
        let allowed = tolerance.times(&size).max_or(floor.times(xx));
        match allowed.is_positive() && size.is_positive() {
            true => ScaledResidual {
                excess: gg.over(&allowed).to_f64(),
                residual: gg.over(&size).root(),
                is_unattainable: false,
            },
            false => ScaledResidual::default(),
        }
    };
    let (ten_x, noisy) = (S::from_f64(100.0) * &x1, (floor.times(&b2) + &g2).to_f64());
    let (rows, both) = (test(g1, if ten_x < b1 { ten_x } else { b1 }, &x1), test(g2, b2, &x2));
    let worse = if both.excess > rows.excess { both } else { rows };
    // The factor that turns the sum with couplings into a share of `‖x‖²`.
    let share = weights.to_f64() / space.global_len as f64 / x1.to_f64();
    let (allowed, native) =
        (tolerance.root().max(LEAST_COUPLED_TOLERANCE), S::native(g).zip(S::native(b)).zip(matrix.native()));
    let Some(((g, b), matrix)) = native.filter(|_| worse.excess <= 1.0 && share * noisy > allowed) else {
        return Ok(worse);
    };
    let [residual, noise] = coupled_errors(space, matrix, [g, b], unit.to_f64())?.map(|sum| share * sum);
    let swamping = ScaledResidual {
        excess: (residual + noise) / allowed,
        residual: (residual + noise).sqrt(),
        is_unattainable: noise > allowed,
    };
    Ok(if swamping.excess > 1.0 { swamping } else { worse })
}

/// `unit · Σ cᵢ² vᵢ² / dᵢ`, for `v = g` and `v = ε b`.
fn coupled_errors(space: &Space, matrix: &Stored<f64>, [g, b]: [&[f64]; 2], unit: f64) -> Result<[f64; 2]> {
    let (diagonal, entries) = (matrix.diagonal(space)?, matrix.rows(space.len()));
    space.sweep([], |rows, []| {
        rows.filter(|&i| diagonal[i] > 0.0).fold([0.0; 2], |[residual, noise], i| {
            let row = entries.row(i);
            let others = row.pairs().filter(|&(j, _)| j != i && diagonal[j] > 0.0);
            let coupling = others.map(|(j, value)| value / diagonal[i] * value / diagonal[j]).fold(0.0, f64::max);
            let weight = coupling * unit / diagonal[i];
            [residual + weight * g[i] * g[i], noise + weight * (f64::EPSILON * b[i]).powi(2)]
        })
    })
}
