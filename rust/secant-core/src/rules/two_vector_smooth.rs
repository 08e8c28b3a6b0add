//! The two-vector rule from gradient differences alone, for general functions. This is Secant's own
//! extension: Ansari-Önnestam and Forsgren leave it as future work.
//!
//! ```text
//! ĝ = g + Hpᴺ;    q = (-ẑ + (ẑᵀHq₋ / q₋ᵀHq₋) q₋) / σ;    p = pᴺ + q;    Hq = y/α - Hpᴺ
//! t = -ĝᵀq / qᵀHq;    pᴺ = (1-α) pᴺ + (t-α) q,  and Hpᴺ alike
//! ```
//!
//! On a quadratic these are the rule's own directions, for any nonzero steps. Elsewhere the model
//! goes stale, which shows as successive `ĝ` that are no longer orthogonal (Powell's test, 1977).
//! The rule then restarts from the latest step alone, as memoryless BFGS would.

use super::two_vector::block_inverse;
use super::{Context, Form, GrowingLbfgs, Initial, ModelPoint, Parameter, Proposal, Rule, State, Traits};
use crate::Result;
use crate::lowrank::LowRank;
use crate::runtime::Vector;

/// The model is stale when `|ĝ₊ᵀẑ|` exceeds this share of `ĝ₊ᵀẑ₊`.
const STALE: f64 = 0.5;
/// A model gradient whose square is this much below the true one is rounding error, and its direction means nothing.
const NEGLIGIBLE: f64 = 1e-8;

/// A vector and its image under `H`.
type Pair = (Vector<f64>, Vector<f64>);

/// The rule's matrix is the BFGS update of `σB₀` by its vectors, so with `memory` the first steps join those.
pub fn two_vector_for_functions(sigma: Option<Parameter<f64>>, memory: usize) -> Box<dyn Rule<f64>> {
    if memory == 0 {
        return Box::new(SmoothTwoVector { sigma, latest_sigma: 1.0, newton: None, conjugate: None, trial: None });
    }
    let initial = sigma.map_or(Initial::Fitted, Initial::Given);
    Box::new(ModelPoint::new(Box::new(GrowingLbfgs::new(memory.saturating_add(2), 2, initial))))
}

struct SmoothTwoVector {
    /// `None` takes the value that would have been optimal for the latest `q`.
    sigma: Option<Parameter<f64>>,
    latest_sigma: f64,
    newton: Option<Pair>,
    conjugate: Option<(Pair, f64)>,
    /// `q`, `ĝ` and `ẑ` of the direction that is being tried.
    trial: Option<[Vector<f64>; 3]>,
}

impl SmoothTwoVector {
    /// Makes `q` the conjugate vector, and `pᴺ = keep · pᴺ + along · q`.
    fn learn(&mut self, context: &Context<f64>, (q, hq): Pair, curvature: f64, keep: f64, along: f64) -> Result<()> {
        let (space, old) = (&context.space, self.newton.take());
        let mix = |new: &Vector<f64>, old: Option<&Vector<f64>>| {
            space.combination(
                &[(along, &new[..])].into_iter().chain(old.map(|old| (keep, &old[..]))).collect::<Vec<_>>(),
            )
        };
        self.newton = Some((mix(&q, old.as_ref().map(|old| &old.0))?, mix(&hq, old.as_ref().map(|old| &old.1))?));
        self.conjugate = Some(((q, hq), curvature));
        Ok(())
    }

    /// `v + sign · Hpᴺ`
    fn shifted(&self, context: &Context<f64>, v: &Vector<f64>, sign: f64) -> Result<Vector<f64>> {
        let lag = self.newton.as_ref().map(|(_, h_newton)| (sign, &h_newton[..]));
        context.space.combination(&[(1.0, &v[..])].into_iter().chain(lag).collect::<Vec<_>>())
    }
}

impl Rule<f64> for SmoothTwoVector {
    fn direction(&mut self, context: &Context<f64>, state: &mut State<f64>) -> Result<Option<f64>> {
        let (space, g) = (&context.space, self.shifted(context, &state.g, 1.0)?);
        if let Some(sigma) = &self.sigma {
            self.latest_sigma = sigma.at(context, state)?;
        }
        let z = context.preconditioner.new_image(space, &g)?;
        let mut terms = vec![(-self.latest_sigma.recip(), &z[..])];
        if let Some(((q, hq), curvature)) = &self.conjugate {
            terms.push((space.dot(&z, hq)? / curvature / self.latest_sigma, q));
        }
        let q = space.combination(&terms)?;
        let lag = self.newton.as_ref().map(|(newton, _)| (1.0, &newton[..]));
        space.combine(&mut state.p, &[(1.0, &q[..])].into_iter().chain(lag).collect::<Vec<_>>());
        self.trial = Some([q, g, z]);
        Ok(None)
    }

    fn update(&mut self, context: &Context<f64>, state: &State<f64>, taken: &Proposal<f64>) -> Result<()> {
        let (space, alpha) = (&context.space, state.step_size);
        if let Some([q, g, z]) = self.trial.take().filter(|_| self.conjugate.is_some() && !state.is_bent) {
            let hq = self.shifted(context, &state.hp, -1.0)?;
            let curvature = space.dot(&q, &hq)?;
            let t = -space.dot(&g, &q)? / curvature;
            let next = space.combination(&[(1.0, &g), (t, &hq)])?;
            let (overlap, size) =
                (space.dot(&next, &z)?, space.dot(&next, &context.preconditioner.new_image(space, &next)?)?);
            if curvature > 0.0 && t > 0.0 && overlap.abs() <= STALE * size.max(NEGLIGIBLE * space.dot(&g, &z)?) {
                self.latest_sigma /= t;
                return self.learn(context, (q, hq), curvature, 1.0 - alpha, t - alpha);
            }
        }
        (self.newton, self.conjugate) = (None, None);
        if taken.curvature > 0.0 {
            let t = -taken.slope / taken.curvature;
            self.latest_sigma =
                space.dot(&state.hp, &context.preconditioner.new_image(space, &state.hp)?)? / taken.curvature;
            self.learn(
                context,
                (space.copy_of(&state.p)?, space.copy_of(&state.hp)?),
                taken.curvature,
                0.0,
                t - alpha,
            )?;
        }
        Ok(())
    }

    fn forget(&mut self) {
        (self.newton, self.conjugate, self.trial, self.latest_sigma) = (None, None, None, 1.0);
    }

    fn matrix(&mut self, context: &Context<f64>, _: &State<f64>, form: Form) -> Result<Option<LowRank<f64>>> {
        let pairs = self.conjugate.iter().map(|(pair, _)| pair).chain(&self.newton).map(|(p, hp)| (p, hp));
        (form == Form::Inverse).then(|| block_inverse(context, self.latest_sigma, pairs)).transpose()
    }

    fn traits(&self) -> Traits {
        Traits { has_matrix: true, ..Traits::default() }
    }
}
