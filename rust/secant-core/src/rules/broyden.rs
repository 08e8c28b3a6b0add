//! The Broyden and Huang classes (Broyden 1967, Huang 1970), for any steps. With `h = Hp`,
//! `a = pᵀBp = -gᵀp`, `b = pᵀh`, `u = B⁻¹h` and `c = hᵀu`:
//!
//! ```text
//! B₊   = B - Bp pᵀB / a + scale · hhᵀ/b + φ a wwᵀ,       w = h/b - Bp/a
//! B₊⁻¹ = B⁻¹ - uuᵀ/c + ppᵀ/(scale · b) + θ c vvᵀ,       v = p/b - u/c
//! θ    = (1 - φ) / (1 + φ (ac/b² - 1))
//! ```
//!
//! BFGS is `φ = 0`, DFP is `φ = 1`, and SR1 is `φ = b/(b - a)`. Only the Huang class has `scale ≠ 1`.

use super::damping::Damping;
use super::inverse::{Block, Inverse};
use super::tridiagonal::{Tridiagonal, Update};
use super::{Context, Form, Parameter, Proposal, Rule, State, Traits, self_scaling};
use crate::kernels::blocks;
use crate::lowrank::LowRank;
use crate::runtime::Vector;
use crate::scalar::Scalar;
use crate::{Result, Status};

/// SR1 is taken as undefined within this many roundings of its pole: about half of `f64`'s digits.
const NEAR_POLE: f64 = 1e8;
/// One step says too little about the other directions to shrink `B` by more.
const MOST_SHRINKING: f64 = 10.0;
/// An update whose determinant is within these many roundings of zero is singular.
const DEGENERATE_ROUNDINGS: f64 = 16.0;

const UNDEFINED: &str = "SR1 is undefined where the exact step is 1, so that step took a BFGS update";
const SINGULAR: &str = "an SR1 update would have been singular, so that step took a BFGS update";

pub enum Phi<S> {
    Given(Parameter<S>),
    RankOne,
    /// Chosen at each step, with a scaling of `B`.
    SelfScaled,
}

pub struct Broyden<S> {
    phi: Phi<S>,
    scale: Parameter<S>,
    /// Fit the size of `B` to the steps.
    scaling: bool,
    damping: Damping,
    inverse: Inverse<S>,
    /// Kept on quadratics only, where a result shows it.
    hessian: Tridiagonal<S>,
    z: Vector<S>,
    /// `B⁻¹g`, which `update` gets as a by-product.
    newton: Vector<S>,
    /// `gᵀz`, when `newton` belongs to the current gradient.
    weight: Option<S>,
}

impl<S: Scalar> Broyden<S> {
    pub fn new(phi: Phi<S>, scale: Parameter<S>, scaling: bool) -> Self {
        let (damping, z, newton, weight) = Default::default();
        Self { phi, scale, scaling, damping, inverse: Inverse::new(), hessian: Tridiagonal::new(), z, newton, weight }
    }

    fn is_self_scaled(&self) -> bool {
        matches!(self.phi, Phi::SelfScaled)
    }

    fn keeps_hessian(&self, context: &Context<S>) -> bool {
        context.operator.is_some() && !self.is_self_scaled()
    }

    /// Sets `newton` for a new gradient, and returns `gᵀz`.
    fn meet(&mut self, context: &Context<S>, g: &[S]) -> Result<S> {
        let space = &context.space;
        if self.keeps_hessian(context) {
            self.hessian.push(space.copy_of(g)?);
        }
        space.ensure(&mut self.newton)?;
        self.inverse.apply(space, g, context.preconditioner.image(space, g, &mut self.z)?, &mut self.newton)
    }

    /// The `γ` for which `B/γ` fits the step. The first step sets `γ = b/c` (Shanno and Phua 1978). Later ones of
    /// `minimize` only ever shrink `B`, as the updates are slow to correct a `B` that is too large.
    fn fitted_scale(&self, context: &Context<S>, b: &S, c: &S) -> Option<S> {
        let fitted = if c.is_positive() { b.over(c) } else { S::one() };
        let gamma = match self.phi {
            _ if self.inverse.is_initial() => fitted,
            Phi::Given(_) if context.operator.is_none() && !context.external_steps && fitted.to_f64() > 1.0 => {
                S::from_f64(fitted.to_f64().min(MOST_SHRINKING))
            }
            _ => return None,
        };
        context.note("B was rescaled to fit the steps");
        Some(gamma)
    }

    /// Replaces `B` by `B/γ`, and returns the new `a`, with `φ` if that goes with the scaling.
    fn rescale(
        &mut self,
        context: &Context<S>,
        state: &State<S>,
        u: &mut [S],
        [a, b]: [S; 2],
    ) -> Result<(S, Option<S>)> {
        let c = context.space.dot(u, &state.hp)?;
        let (gamma, phi) = if self.is_self_scaled() {
            let ratios = [c.over(&b), a.over(&b)].map(|ratio| ratio.to_f64());
            let [theta, tau] = self_scaling::parameters(ratios, context.space.global_len, self.inverse.is_initial());
            (Some(S::from_f64(tau.recip())), Some(S::from_f64(theta)))
        } else {
            (self.fitted_scale(context, &b, &c), None)
        };
        let Some(gamma) = gamma else {
            return Ok((a, None));
        };
        blocks::scale(u, &gamma);
        blocks::scale(&mut self.newton, &gamma);
        self.inverse.multiply_by(&gamma);
        Ok((a / gamma, phi))
    }

    fn choose_phi(&self, context: &Context<S>, state: &State<S>, [a, b, c]: [&S; 3]) -> Result<S> {
        let (gap, inverse_gap) = (b.clone() - a, b.clone() - c);
        match &self.phi {
            Phi::Given(phi) => phi.at(context, state),
            Phi::RankOne if gap.is_noise(b, NEAR_POLE) && context.safeguard(UNDEFINED) => Ok(S::zero()),
            Phi::RankOne if inverse_gap.is_noise(b, NEAR_POLE) && context.safeguard(SINGULAR) => Ok(S::zero()),
            Phi::RankOne if gap.is_zero() && state.gg.is_zero() => Ok(S::zero()),
            Phi::RankOne if gap.is_zero() => {
                Err(Status::Breakdown.because("SR1 is undefined where the exact step is 1, and safeguards are off"))
            }
            Phi::RankOne => Ok(b.over(&gap)),
            Phi::SelfScaled => unreachable!("it comes with the scaling"),
        }
    }
}

impl<S: Scalar> Rule<S> for Broyden<S> {
    fn direction(&mut self, context: &Context<S>, state: &mut State<S>) -> Result<Option<S>> {
        let weight = self.weight.take().map_or_else(|| self.meet(context, &state.g), Ok)?;
        context.check_weight(&weight)?;
        context.space.combine(&mut state.p, &[(-S::one(), &self.newton)]);
        Ok(Some(self.weight.insert(weight).clone()))
    }

    fn update(&mut self, context: &Context<S>, state: &State<S>, taken: &Proposal<S>) -> Result<()> {
        let (space, alpha, p, h, g) = (&context.space, &state.step_size, &state.p[..], &state.hp[..], &state.g[..]);
        self.weight = None;
        self.weight = Some(self.meet(context, g)?);
        let (a, b) = (-taken.slope.clone(), &taken.curvature);
        if !context.learns_from(b) || a.is_zero() {
            return Ok(());
        }
        // B⁻¹g₊ = -p + α u
        let mut u = space.combination(&[(alpha.inverse(), &self.newton), (alpha.inverse(), p)])?;
        if state.is_bent {
            // Then `a` is not pᵀBp either, which only shifts a φ other than those of BFGS, DFP and SR1.
            self.inverse.apply(space, h, &context.preconditioner.new_image(space, &state.hp)?, &mut u)?;
        }
        let (a, phi) = if self.scaling || self.is_self_scaled() {
            self.rescale(context, state, &mut u, [a, b.clone()])?
        } else {
            (a, None)
        };
        let sums = space.dots(&[(&u, h), (p, g), (&u, g)])?;
        let phi = phi.map_or_else(|| self.choose_phi(context, state, [&a, b, &sums[0]]), Ok)?;
        let (c, scale) = (&sums[0], self.scale.at(context, state)?);

        let one = S::one();
        let swing = phi.times(&(a.over(b) * c.over(b) - &one));
        let determinant = swing.clone() + &one;
        if (determinant.is_noise(&swing, DEGENERATE_ROUNDINGS) || scale.is_zero()) && !state.gg.is_zero() {
            return Err(Status::Breakdown.because(format!(
                "the update is singular: φ = {:.6e} is the degenerate value, or the scale is 0. Any φ ≥ 0 with a \
                 positive scale is safe",
                phi.to_f64()
            )));
        }
        if determinant.is_zero() || scale.is_zero() {
            return Ok(());
        }
        let theta = (one.clone() - &phi) / &determinant;
        let block = Block {
            secant: scale.inverse() / b,
            pp: theta.times(&c.over(b)) / b,
            pu: -theta / b,
            uu: -phi.times(&a.over(b)) / b / &determinant,
        };
        let [along_p, along_u] = block.times(&sums[1], &sums[2], &self.inverse.rho);
        let p = space.copy_of(p)?;
        space.each([&mut self.newton], |rows, [newton]| {
            blocks::add_scaled(newton, &along_p, &p[rows.clone()]);
            blocks::add_scaled(newton, &along_u, &u[rows]);
        });
        if self.keeps_hessian(context) {
            let update = Update { gg: (phi.clone() - one) / &a, gh: phi.over(b), hh: (scale + phi * a.over(b)) / b };
            self.hessian.add(update, alpha);
        }
        self.inverse.add([p, u], block);
        let most = match S::NATIVE && context.exact_steps {
            // `ρ` may yet change, so the vectors are kept for as long as a sound run can last. A run without
            // safeguards keeps them too, so that the two round alike.
            true => 3 * space.len(),
            // Such runs are long, and a pass over the triangle costs what one over these many vectors does.
            false if self.is_self_scaled() => space.len() / 4,
            false => space.len(),
        };
        self.inverse.condense(context, most, self.is_self_scaled())?;
        if self.damping.follow(context, alpha) {
            self.inverse.rho = self.damping.factor();
            self.inverse.apply(
                space,
                g,
                if context.preconditioner.is_identity() { g } else { &self.z },
                &mut self.newton,
            )?;
        }
        Ok(())
    }

    fn forget(&mut self) {
        (self.inverse, self.hessian) = (Inverse::new(), Tridiagonal::new());
        (self.damping, self.weight) = Default::default();
    }

    fn restart(&mut self) {
        self.weight = None;
    }

    fn matrix(&mut self, context: &Context<S>, _: &State<S>, form: Form) -> Result<Option<LowRank<S>>> {
        Ok(match form {
            Form::Inverse => Some(self.inverse.low_rank(context)?),
            Form::Hessian => {
                Some(self.hessian.to_low_rank()).filter(|b| self.inverse.is_initial() || !b.columns.is_empty())
            }
        })
    }

    fn traits(&self) -> Traits {
        Traits {
            has_matrix: true,
            is_broyden_class: !self.is_self_scaled(),
            overshoots: self.is_self_scaled(),
            mixes_scales: true,
            ..Traits::default()
        }
    }
}
