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

use std::collections::VecDeque;

use super::damping::Damping;
use super::inverse::{Block, Inverse};
use super::tridiagonal::{Tridiagonal, Update};
use super::{Context, Form, Parameter, Proposal, Rule, State, Traits, scaling};
use crate::kernels::blocks;
use crate::lowrank::LowRank;
use crate::runtime::Vector;
use crate::saved::saved_fields;
use crate::scalar::Scalar;
use crate::{Error, Result, Status};

/// SR1 is taken as undefined within this many roundings of its pole: about half of `f64`'s digits.
const NEAR_POLE: f64 = 1e8;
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
    gz: Option<S>,
    /// The latest `p` and `h`, which a new `B₀` takes over. They are held only in a run that has had one.
    pairs: VecDeque<[Vector<S>; 2]>,
}

saved_fields!(Broyden<S>: damping, inverse, z, newton, gz, pairs);

impl<S: Scalar> Rule<S> for Broyden<S> {
    fn direction(&mut self, context: &Context<S>, state: &mut State<S>) -> Result<Option<S>> {
        let gz = self.gz.take().map_or_else(|| self.solve(context, &state.g), Ok)?;
        context.check_gz(&gz)?;
        context.space.combine(&mut state.p, &[(-S::one(), &self.newton)]);
        Ok(Some(self.gz.insert(gz).clone()))
    }

    fn update(&mut self, context: &Context<S>, state: &State<S>, taken: &Proposal<S>) -> Result<()> {
        self.gz = None;
        self.gz = Some(self.solve(context, &state.g)?);
        let (a, b) = (-taken.slope.clone(), &taken.curvature);
        if !context.learns_from(b) || a.is_zero() {
            return Ok(());
        }
        if context.bases > 0 {
            self.pairs.push_back([state.p.clone(), state.hp.clone()]);
            self.pairs.drain(..self.pairs.len().saturating_sub(super::KEPT_FOR_NEW_BASE));
        }
        let mut u = self.inverse_times_h(context, state)?;
        let (a, phi) = self.rescale(context, state, &mut u, a, b)?;
        let sums = context.space.dots(&[(&u, &state.hp), (&state.p, &state.g), (&u, &state.g)])?;
        let c = &sums[0];
        let phi = phi.map_or_else(|| self.choose_phi(context, state, [&a, b, c]), Ok)?;
        let scale = self.scale.at(context, state)?;

        let excess = phi.times(&(a.over(b) * c.over(b) - S::one()));
        let determinant = excess.clone() + S::one();
        if determinant.is_noise(&excess, DEGENERATE_ROUNDINGS) || determinant.is_zero() || scale.is_zero() {
            return if state.gg.is_zero() { Ok(()) } else { Err(degenerate(&phi)) };
        }
        let theta = (S::one() - &phi) / &determinant;
        let of_inverse = Block {
            secant: scale.inverse() / b,
            pp: theta.times(&c.over(b)) / b,
            pu: -theta / b,
            uu: -phi.times(&a.over(b)) / b / &determinant,
        };
        if self.keeps_hessian(context) {
            let of_hessian =
                Update { gg: (phi.clone() - S::one()) / &a, gh: phi.over(b), hh: (scale + phi * a.over(b)) / b };
            self.hessian.add(of_hessian, &state.step_size);
        }
        self.add_to_inverse(context, state, u, of_inverse, [&sums[1], &sums[2]])
    }

    fn forget(&mut self) {
        (self.inverse, self.hessian) = (Inverse::new(), Tridiagonal::default());
        (self.damping, self.gz, self.pairs) = Default::default();
    }

    /// The pairs enter the new matrix by BFGS, the one update of the class that needs no product with `B` itself.
    fn rebase(&mut self, context: &Context<S>) -> Result<()> {
        let (space, pairs) = (&context.space, std::mem::take(&mut self.pairs));
        self.forget();
        if let Some([p, h]) = pairs.back().filter(|_| self.scaling || self.is_self_scaled()) {
            let sums = space.dots(&[(p, h), (h, &context.preconditioner.new_image(space, h)?)])?;
            scaling::fitted(context, &sums[0], &sums[1], true, false).inspect(|gamma| self.inverse.multiply_by(gamma));
        }
        for [p, h] in &pairs {
            let mut u = space.zeros()?;
            self.inverse.apply(space, h, &context.preconditioner.new_image(space, h)?, &mut u)?;
            let sums = space.dots(&[(p, h), (&u, h)])?;
            let (b, c) = (&sums[0], &sums[1]);
            let block = Block { secant: b.inverse(), pp: c.over(b) / b, pu: -b.inverse(), uu: S::zero() };
            self.inverse.add([p.clone(), u], block);
        }
        self.pairs = pairs;
        Ok(())
    }

    fn restart(&mut self) {
        self.gz = None;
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

fn degenerate<S: Scalar>(phi: &S) -> Error {
    Status::Breakdown.because(format!(
        "the update is singular: phi = {:.6e} is the degenerate value, or the scale is 0. Any phi >= 0 with a positive scale \
         is safe",
        phi.to_f64()
    ))
}

impl<S: Scalar> Broyden<S> {
    pub fn new(phi: Phi<S>, scale: Parameter<S>, scaling: bool) -> Self {
        let (inverse, hessian, damping) = (Inverse::new(), Tridiagonal::default(), Damping::default());
        Self {
            phi,
            scale,
            scaling,
            damping,
            inverse,
            hessian,
            z: Vector::default(),
            newton: Vector::default(),
            gz: None,
            pairs: VecDeque::new(),
        }
    }

    fn is_self_scaled(&self) -> bool {
        matches!(self.phi, Phi::SelfScaled)
    }

    fn keeps_hessian(&self, context: &Context<S>) -> bool {
        !context.is_general() && !self.is_self_scaled()
    }

    /// Sets `newton` for a new gradient, and returns `gᵀz`.
    fn solve(&mut self, context: &Context<S>, g: &[S]) -> Result<S> {
        let space = &context.space;
        if self.keeps_hessian(context) {
            self.hessian.push(space.copy_of(g)?);
        }
        space.ensure(&mut self.newton)?;
        self.inverse.apply(space, g, context.preconditioner.image(space, g, &mut self.z)?, &mut self.newton)
    }

    /// `u = B⁻¹h`, which follows from `B⁻¹g₊ = -p + α u` unless a bound has bent the step. Then `a` is not `pᵀBp` either,
    /// which only shifts a `φ` other than those of BFGS, DFP and SR1.
    fn inverse_times_h(&mut self, context: &Context<S>, state: &State<S>) -> Result<Vector<S>> {
        let (space, per_step) = (&context.space, state.step_size.inverse());
        let mut u = self.inverse.spares.take(space)?;
        space.combine(&mut u, &[(per_step.clone(), &self.newton), (per_step, &state.p)]);
        if state.is_bent {
            self.inverse.apply(space, &state.hp, &context.preconditioner.new_image(space, &state.hp)?, &mut u)?;
        }
        Ok(u)
    }

    /// Replaces `B` by `B/γ` if it is to be scaled, and returns the new `a`, with `φ` if that goes with the scaling.
    fn rescale(&mut self, context: &Context<S>, state: &State<S>, u: &mut [S], a: S, b: &S) -> Result<(S, Option<S>)> {
        let (c, is_first) = (|| context.space.dot(u, &state.hp), self.inverse.is_initial());
        let (gamma, phi) = match self.phi {
            Phi::SelfScaled => {
                let ratios = [c()?.over(b), a.over(b)].map(|ratio| ratio.to_f64());
                let [theta, tau] = scaling::self_scaled(ratios, context.space.global_len, is_first);
                (Some(S::from_f64(tau.recip())), Some(S::from_f64(theta)))
            }
            _ if self.scaling => {
                (scaling::fitted(context, b, &c()?, is_first, matches!(self.phi, Phi::Given(_))), None)
            }
            _ => (None, None),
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

    /// Adds the update, and keeps `newton` equal to `B⁻¹g`.
    fn add_to_inverse(
        &mut self,
        context: &Context<S>,
        state: &State<S>,
        u: Vector<S>,
        block: Block<S>,
        [pg, ug]: [&S; 2],
    ) -> Result<()> {
        let (space, g) = (&context.space, &state.g[..]);
        let ([along_p, along_u], p) =
            (block.times(pg, ug, &self.inverse.rho), self.inverse.spares.copy_of(space, &state.p)?);
        space.each([&mut self.newton], |rows, [newton]| {
            blocks::add_scaled(newton, &along_p, &p[rows.clone()]);
            blocks::add_scaled(newton, &along_u, &u[rows]);
        });
        self.inverse.add([p, u], block);
        self.inverse.condense(context, self.is_self_scaled())?;
        if self.damping.follow(context, &state.step_size) {
            self.inverse.rho = self.damping.factor();
            let z = if context.preconditioner.is_identity() { g } else { &self.z };
            self.inverse.apply(space, g, z, &mut self.newton)?;
        }
        Ok(())
    }
}
