//! Limited-memory BFGS (Nocedal 1980): the BFGS updates of `B₀/γ` by the latest pairs `(p, h = Hp)`.
//!
//! The two-loop recursion runs on inner products, which are kept from one iteration to the next.
//! So the stored vectors are read twice an iteration, and there is one reduction.
//! Within bounds and without an `M`, scaling fits a whole diagonal in place of `γ`.

use std::collections::VecDeque;

use super::damping::Damping;
use super::two_loops::TwoLoops;
use super::{Context, Form, Parameter, Proposal, Rule, State, Traits, diagonal};
use crate::Result;
use crate::kernels::Spares;
use crate::lowrank::LowRank;
use crate::runtime::Vector;
use crate::scalar::Scalar;

struct Pair<S> {
    p: Vector<S>,
    /// `B₀⁻¹h`
    w: Vector<S>,
    /// `[pᵢᵀh, wᵢᵀh]` for this pair, the one before it, and so on back.
    earlier: Vec<[S; 2]>,
}

pub struct Lbfgs<S> {
    memory: Parameter<S, usize>,
    /// Take `γ = pᵀh / hᵀB₀⁻¹h` of the latest pair, not 1.
    scaling: bool,
    diagonal: Vector<S>,
    damping: Damping,
    pairs: VecDeque<Pair<S>>,
    spares: Spares<S>,
    z: Vector<S>,
    /// `pᵢᵀg` and `wᵢᵀg` in turn and then `gᵀz`, once they are known for the current gradient.
    along_g: Option<Vec<S>>,
    /// The pairs are from a general function, where they serve at any point.
    outlasts_restart: bool,
}

impl<S: Scalar> Lbfgs<S> {
    pub fn new(memory: Parameter<S, usize>, scaling: bool) -> Self {
        let (diagonal, damping, pairs, spares, z, along_g) = Default::default();
        Self { memory, scaling, diagonal, damping, pairs, spares, z, along_g, outlasts_restart: false }
    }

    /// With scaling, and these pairs `[p, h]`, which it shares.
    pub(super) fn of_pairs<'a>(context: &Context<S>, pairs: impl Iterator<Item = [&'a Vector<S>; 2]>) -> Result<Self> {
        let mut rule = Self::new(Parameter::Fixed(usize::MAX), true);
        for [p, h] in pairs {
            let w = context.preconditioner.new_image(&context.space, h)?;
            rule.pairs.push_back(Pair { p: p.clone(), w, earlier: Vec::new() });
            let along_h =
                context.space.dots(&rule.columns().map(|column| (&column[..], &h[..])).collect::<Vec<_>>())?;
            rule.complete_newest(&along_h);
        }
        Ok(rule)
    }

    /// Gives the newest pair the products of its `h` with `columns`.
    fn complete_newest(&mut self, along_h: &[S]) -> &mut Pair<S> {
        let newest = self.pairs.back_mut().expect("a pair");
        newest.earlier = along_h.chunks(2).rev().map(|sums| [sums[0].clone(), sums[1].clone()]).collect();
        newest
    }

    fn columns(&self) -> impl Iterator<Item = &Vector<S>> {
        self.pairs.iter().flat_map(|pair| [&pair.p, &pair.w])
    }

    fn image<'a>(&'a self, context: &Context<S>, g: &'a [S]) -> &'a [S] {
        if context.preconditioner.is_identity() { g } else { &self.z }
    }

    fn gamma(&self) -> S {
        let latest = self.pairs.back().map(|pair| &pair.earlier[0]).filter(|[_, wh]| self.scaling && wh.is_positive());
        latest.map_or_else(S::one, |[ph, wh]| ph.over(wh))
    }

    /// The coefficients `c` of `B⁻¹v = γ B₀⁻¹v + U c`.
    fn two_loops(&self, along: &[S], rho: &S) -> Vec<S> {
        let (m, gamma, a) = (self.pairs.len(), self.gamma(), self.first_loop(along.iter().step_by(2)));
        let wh = |i: usize, j: usize| &self.pairs[i.max(j)].earlier[i.abs_diff(j)][1];
        let initial =
            |i: usize| (along[2 * i + 1].clone() - S::sum_products((0..m).map(|j| (&a[j], wh(i, j))))) * &gamma;
        let c = self.second_loop(&a, (0..m).map(initial), rho);
        c.into_iter().zip(&a).flat_map(|(c, a)| [c, -gamma.times(a)]).collect()
    }

    fn keep_latest(&mut self, count: usize) {
        for pair in self.pairs.drain(..self.pairs.len().saturating_sub(count)) {
            self.spares.extend([pair.p, pair.w]);
        }
    }
}

impl<S: Scalar> TwoLoops<S> for Lbfgs<S> {
    fn ph(&self, i: usize, j: usize) -> &S {
        &self.pairs[j].earlier[j - i][0]
    }
}

impl<S: Scalar> Rule<S> for Lbfgs<S> {
    fn direction(&mut self, context: &Context<S>, state: &mut State<S>) -> Result<Option<S>> {
        let (space, g) = (&context.space, &state.g[..]);
        if self.along_g.is_none() {
            context.preconditioner.image(space, g, &mut self.z)?;
            let vectors = self.columns().map(|column| &column[..]).chain([self.image(context, g)]);
            self.along_g = Some(space.dots(&vectors.map(|vector| (vector, g)).collect::<Vec<_>>())?);
        }
        let (weight, along) = self.along_g.as_ref().and_then(|sums| sums.split_last()).expect("set above");
        context.check_weight(weight)?;
        if !self.diagonal.is_empty() {
            // Each `w` is an `h`.
            let pairs: Vec<_> = self.pairs.iter().map(|pair| [&pair.p[..], &pair.w[..]]).collect();
            let a = self.first_loop(along.iter().step_by(2));
            return self.solve(space, state, (&pairs, &a), &self.diagonal).map(|()| None);
        }
        let mut sum = vec![(-self.gamma(), self.image(context, g))];
        let coefficients = self.two_loops(along, &self.damping.factor());
        sum.extend(coefficients.into_iter().zip(self.columns()).map(|(c, column)| (-c, &column[..])));
        space.combine(&mut state.p, &sum);
        Ok(Some(weight.clone()))
    }

    fn update(&mut self, context: &Context<S>, state: &State<S>, taken: &Proposal<S>) -> Result<()> {
        let (space, g, h) = (&context.space, &state.g[..], &state.hp[..]);
        (self.along_g, self.outlasts_restart) = (None, context.operator.is_none());
        let memory = self.memory.at(context, state)?;
        self.damping.follow(context, &state.step_size);
        if !context.learns_from(&taken.curvature) {
            return Ok(());
        }
        if self.scaling
            && !state.free.is_empty()
            && context.preconditioner.is_identity()
            && taken.curvature.is_positive()
        {
            diagonal::update(space, &mut self.diagonal, [&state.p, h], &taken.curvature)?;
        }
        self.keep_latest(memory.saturating_sub(1));
        let (p, mut w) = (self.spares.copy_of(space, &state.p)?, self.spares.take(space)?);
        if context.preconditioner.is_identity() || state.is_bent {
            context.preconditioner.apply(space, h, &mut w)?;
            context.preconditioner.image(space, g, &mut self.z)?;
        } else {
            // B₀⁻¹h = (z₊ - z)/α saves an application of the preconditioner.
            let (mut z, per_step) = (self.spares.take(space)?, state.step_size.inverse());
            context.preconditioner.apply(space, g, &mut z)?;
            space.combine(&mut w, &[(per_step.clone(), &z), (-per_step, &self.z)]);
            self.spares.extend([std::mem::replace(&mut self.z, z)]);
        }
        self.pairs.push_back(Pair { p, w, earlier: Vec::new() });

        let columns: Vec<&[S]> = self.columns().map(|column| &column[..]).collect();
        let weight = [self.image(context, g)];
        let [mut along_g, along_h, weight] = space.cross([(&columns, g), (&columns, h), (&weight, g)])?;
        self.complete_newest(&along_h).earlier[0][0] = taken.curvature.clone();
        along_g.extend(weight);
        self.along_g = Some(along_g);
        Ok(())
    }

    fn forget(&mut self) {
        self.keep_latest(0);
        (self.along_g, self.diagonal) = Default::default();
    }

    fn restart(&mut self) {
        if self.outlasts_restart { self.along_g = None } else { self.forget() }
    }

    fn matrix(&mut self, _: &Context<S>, _: &State<S>, form: Form) -> Result<Option<LowRank<S>>> {
        if form == Form::Hessian {
            return Ok(None);
        }
        let mut inverse = LowRank::blank(self.gamma(), self.columns().cloned().collect());
        for j in 0..inverse.columns.len() {
            let mut unit = vec![S::zero(); inverse.columns.len()];
            unit[j] = S::one();
            inverse.core.column_mut(j).assign(&ndarray::aview1(&self.two_loops(&unit, &S::one())));
        }
        Ok(Some(inverse))
    }

    fn traits(&self) -> Traits {
        Traits { has_matrix: true, mixes_scales: true, ..Traits::default() }
    }
}
