//! L-BFGS whose memory grows for as long as its pairs describe the function.
//!
//! It keeps the latest pairs and, as Ek and Forsgren do, the first, which span the large eigenvalues. On a quadratic
//! `pᵢᵀhⱼ = hᵢᵀpⱼ`, so an early pair that breaks this symmetry with the newest is stale, and is dropped.

use super::two_loops::TwoLoops;
use super::{Context, Form, Lbfgs, Parameter, Proposal, Rule, State, Traits, diagonal};
use crate::Result;
use crate::kernels::Spares;
use crate::lowrank::LowRank;
use crate::runtime::{Space, Vector};
use crate::scalar::Scalar;

/// The estimate for `hess_inv` has no more pairs than `l-bfgs` has, since each costs a pass over the others.
const SHOWN: usize = 10;
/// A pair is stale once `|pᵢᵀh - hᵢᵀp|` is this share of `√(pᵢᵀhᵢ · pᵀh)`. From 1e-3 to 1e-2, the evaluations on the
/// benchmark's problems hardly change.
const STALE: f64 = 3e-3;
/// The test takes a pass over the early pairs. Testing at every step saved nothing.
const STEPS_BETWEEN_TESTS: usize = 4;

/// The matrix that the pairs update.
pub enum Initial<S> {
    /// A diagonal that is learnt; or `Fitted`, where the user gives `M`.
    Diagonal,
    /// `γ B₀⁻¹`, with `γ = pᵀh / hᵀB₀⁻¹h` of the latest pair.
    Fitted,
    /// `B₀⁻¹/σ`
    Given(Parameter<S>),
}

struct Pair<S> {
    p: Vector<S>,
    h: Vector<S>,
    /// `B₀⁻¹h`, unless that is `h`.
    w: Option<Vector<S>>,
    /// `pᵢᵀh` for the pairs before this one, and then its own.
    ph: Vec<S>,
}

pub struct GrowingLbfgs<S> {
    /// The most pairs, and how many of them are the latest.
    most: usize,
    latest: usize,
    initial: Initial<S>,
    gamma: S,
    diagonal: Vector<S>,
    /// `B₀⁻¹g`, where the user gives `M`.
    z: Vector<S>,
    pairs: Vec<Pair<S>>,
    spares: Spares<S>,
    /// Each `pᵀg`, once they and `z` are known for the current gradient.
    along_g: Option<Vec<S>>,
}

impl<S: Scalar> GrowingLbfgs<S> {
    /// `1 ≤ latest ≤ most`
    pub fn new(most: usize, latest: usize, initial: Initial<S>) -> Self {
        let (diagonal, z, pairs, spares, along_g) = Default::default();
        Self { most, latest, initial, gamma: S::one(), diagonal, z, pairs, spares, along_g }
    }

    fn remove(&mut self, i: usize) {
        let Pair { p, h, w, .. } = self.pairs.remove(i);
        self.spares.extend([p, h].into_iter().chain(w));
        self.pairs[i..].iter_mut().for_each(|later| drop(later.ph.remove(i)));
        self.along_g.iter_mut().for_each(|along| drop(along.remove(i)));
    }

    fn drop_stale(&mut self, context: &Context<S>) -> Result<()> {
        let (early, newest) = (self.pairs.len().saturating_sub(self.latest), self.pairs.len() - 1);
        let p = &self.pairs[newest].p[..];
        let mirrored =
            context.space.dots(&self.pairs[..early].iter().map(|pair| (&pair.h[..], p)).collect::<Vec<_>>())?;
        for (i, hp) in mirrored.into_iter().enumerate().rev() {
            let newest = self.pairs.len() - 1;
            let gap = hp - self.ph(i, newest);
            if gap.over(self.ph(i, i)) * gap.over(self.ph(newest, newest)) > S::from_f64(STALE * STALE) {
                self.remove(i);
            }
        }
        Ok(())
    }

    /// Sets `z` for the new gradient, and returns `B₀⁻¹h`. That is `(z₊ - z)/α`, which saves an application of `M`.
    fn precondition(&mut self, context: &Context<S>, state: &State<S>) -> Result<Vector<S>> {
        let (space, per_step) = (&context.space, state.step_size.inverse());
        let (mut z, mut w) = (self.spares.take(space)?, self.spares.take(space)?);
        context.preconditioner.apply(space, &state.g, &mut z)?;
        if state.is_bent {
            context.preconditioner.apply(space, &state.hp, &mut w)?;
        } else {
            space.combine(&mut w, &[(per_step.clone(), &z), (-per_step, &self.z)]);
        }
        self.spares.extend([std::mem::replace(&mut self.z, z)]);
        Ok(w)
    }

    fn fit_initial(&mut self, space: &Space, state: &State<S>, w: Option<&Vector<S>>, curvature: &S) -> Result<()> {
        let h = &state.hp;
        match (&self.initial, w) {
            (Initial::Given(_), _) => {}
            (Initial::Diagonal, None) => diagonal::update(space, &mut self.diagonal, [&state.p, h], curvature)?,
            _ => {
                let weight = space.dot(h, w.unwrap_or(h))?;
                self.gamma = if weight.is_positive() { curvature.over(&weight) } else { self.gamma.clone() };
            }
        }
        Ok(())
    }
}

impl<S: Scalar> TwoLoops<S> for GrowingLbfgs<S> {
    fn ph(&self, i: usize, j: usize) -> &S {
        &self.pairs[j].ph[i]
    }
}

impl<S: Scalar> Rule<S> for GrowingLbfgs<S> {
    fn direction(&mut self, context: &Context<S>, state: &mut State<S>) -> Result<Option<S>> {
        let space = &context.space;
        space.ensure(&mut state.hp)?;
        if let Initial::Given(sigma) = &self.initial {
            self.gamma = sigma.at(context, state)?.inverse();
        }
        let pairs: Vec<_> = self.pairs.iter().map(|pair| [&pair.p[..], &pair.h[..]]).collect();
        let along = if let Some(along) = self.along_g.take() {
            along
        } else {
            context.preconditioner.image(space, &state.g, &mut self.z)?;
            space.dots(&pairs.iter().map(|[p, _]| (*p, &state.g[..])).collect::<Vec<_>>())?
        };
        let a = self.first_loop(along.iter());
        if !self.diagonal.is_empty() {
            return self.solve(space, state, (&pairs, &a), &self.diagonal).map(|()| None);
        }
        let z = if context.preconditioner.is_identity() { &state.g } else { &self.z };
        context.check_weight(&space.dot(&state.g, z)?)?;
        let taken =
            a.iter().zip(&self.pairs).map(|(a, pair)| (-a.times(&self.gamma), &pair.w.as_ref().unwrap_or(&pair.h)[..]));
        space.combine(&mut state.hp, &taken.chain([(self.gamma.clone(), &z[..])]).collect::<Vec<_>>());
        self.finish(space, state, &pairs, &a).map(|()| None)
    }

    fn update(&mut self, context: &Context<S>, state: &State<S>, taken: &Proposal<S>) -> Result<()> {
        let space = &context.space;
        // It has no published form, so it never learns an indefinite matrix.
        if !taken.curvature.is_positive() {
            context.note("a step without positive curvature was not learnt from");
            return Ok(());
        }
        if self.pairs.len() == self.most {
            self.remove(self.most - self.latest);
        }
        let w = (!context.preconditioner.is_identity()).then(|| self.precondition(context, state)).transpose()?;
        self.fit_initial(space, state, w.as_ref(), &taken.curvature)?;
        let (p, h) = (self.spares.copy_of(space, &state.p)?, self.spares.copy_of(space, &state.hp)?);
        let ps: Vec<&[S]> = self.pairs.iter().map(|pair| &pair.p[..]).chain([&p[..]]).collect();
        let [along_g, mut ph] = space.cross([(&ps, &state.g), (&ps, &h)])?;
        ph[self.pairs.len()] = taken.curvature.clone();
        self.pairs.push(Pair { p, h, w, ph });
        self.along_g = Some(along_g);
        if context.operator.is_none() && state.iteration.is_multiple_of(STEPS_BETWEEN_TESTS) {
            self.drop_stale(context)?;
        }
        Ok(())
    }

    fn forget(&mut self) {
        self.spares.extend(self.pairs.drain(..).flat_map(|pair| [pair.p, pair.h]));
        (self.along_g, self.diagonal, self.gamma) = (None, Vector::default(), S::one());
    }

    fn restart(&mut self) {
        self.along_g = None;
    }

    /// A low-rank form has no room for the diagonal. A general function still gets an estimate for `hess_inv`.
    fn matrix(&mut self, context: &Context<S>, state: &State<S>, form: Form) -> Result<Option<LowRank<S>>> {
        let is_estimate = context.operator.is_none();
        if form == Form::Hessian || !(is_estimate || self.diagonal.is_empty()) {
            return Ok(None);
        }
        let first = if is_estimate { self.pairs.len().saturating_sub(SHOWN) } else { 0 };
        let latest = self.pairs[first..].iter().map(|pair| [&pair.p, &pair.h]);
        Lbfgs::of_pairs(context, latest)?.matrix(context, state, form)
    }

    fn traits(&self) -> Traits {
        Traits { has_matrix: true, ..Traits::default() }
    }
}
