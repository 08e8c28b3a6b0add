//! The pairs `(p, h = Hp)` of a limited-memory BFGS matrix, and its two-loop recursion (Nocedal 1980).
//!
//! The recursion runs on inner products, which are kept from one iteration to the next. So the stored vectors are read
//! twice an iteration, and there is one reduction. The initial matrix is `γ B₀⁻¹`, or else a learnt diagonal, which
//! takes another pass. Long pairs on a diagonal are kept in float32.

use super::{Context, DeferredInverse, State, diagonal};
use crate::Result;
use crate::kernels::Spares;
use crate::kernels::stored::{Column, Entries, Few};
use crate::lowrank::LowRank;
use crate::precond::Preconditioner;
use crate::runtime::{Space, Vector};
use crate::saved::saved_fields;
use crate::scalar::Scalar;

/// Pairs of this length are far beyond any cache, so their traffic is most of an iteration. Rounding them to float32 does
/// no harm on a general function, whose Hessian changes by far more.
const SHORTEST_ROUNDED: usize = 100_000;

#[derive(Clone, Default)]
struct Pair<S> {
    p: Column<S>,
    /// `B₀⁻¹h`
    w: Column<S>,
    /// Only where it is asked for, and differs from `w`.
    h: Option<Vector<S>>,
    /// `pᵢᵀh` for the pairs before this one, and then its own.
    ph: Vec<S>,
    /// `wᵢᵀh` likewise. It is empty where a diagonal is learnt.
    wh: Vec<S>,
}

saved_fields!(Pair<S>: p, w, h, ph, wh);

/// The products of the current gradient with each `p`, with each `w`, and with `z = B₀⁻¹g`.
#[derive(Default)]
struct AlongGradient<S> {
    p: Vec<S>,
    w: Vec<S>,
    z: S,
}

saved_fields!(AlongGradient<S>: p, w, z);

/// What to do with a step beyond what the recursion needs.
#[derive(Clone, Copy)]
pub(super) struct Extras {
    pub learns_diagonal: bool,
    /// For [`Pairs::h_times`] and [`Pairs::rebase`].
    pub keeps_h: bool,
}

#[derive(Default)]
pub(super) struct Pairs<S> {
    /// The oldest comes first.
    pairs: Vec<Pair<S>>,
    /// Empty unless it is learnt, which needs `B₀ = I`. Each `w` is then an `h`.
    diagonal: Vector<S>,
    z: Vector<S>,
    along_g: Option<AlongGradient<S>>,
    spares: Spares<S>,
    single_spares: Vec<Vector<f32>>,
}

saved_fields!(Pairs<S>: pairs, diagonal, z, along_g);

impl<S: Scalar> Pairs<S> {
    pub fn len(&self) -> usize {
        self.pairs.len()
    }

    pub fn has_diagonal(&self) -> bool {
        !self.diagonal.is_empty()
    }

    /// `pᵢᵀhⱼ` for `i ≤ j`.
    pub fn ph(&self, i: usize, j: usize) -> &S {
        &self.pairs[j].ph[i]
    }

    /// `γ = pᵀh / hᵀB₀⁻¹h` of the latest pair.
    pub fn fitted_gamma(&self) -> S {
        let latest = self.pairs.last().and_then(|pair| pair.ph.last().zip(pair.wh.last()));
        latest.filter(|(_, wh)| wh.is_positive()).map_or_else(S::one, |(ph, wh)| ph.over(wh))
    }

    /// Adds the step that led to `state`, whose `pᵀh` is `curvature`.
    pub fn push(&mut self, context: &Context<S>, state: &State<S>, curvature: &S, extras: Extras) -> Result<()> {
        let (space, m, g, h) = (&context.space, &context.preconditioner, &state.g[..], &state.hp[..]);
        let mut squares = None;
        if extras.learns_diagonal && (m.is_identity() || context.has_provisional_base) && curvature.is_positive() {
            if let Some(first) = m.diagonal().filter(|_| !self.has_diagonal()) {
                self.diagonal = space.copy_of(first)?;
            }
            squares = Some(diagonal::update(space, &mut self.diagonal, [&state.p, h], curvature)?);
        }
        let is_rounded = context.is_general() && space.global_len >= SHORTEST_ROUNDED;
        let pair = match squares.filter(|_| is_rounded).zip(S::native(&state.p).zip(S::native(h))) {
            Some(([pp, hh], (p, h))) => {
                let mut rounded = |v, square: S| Column::rounded(space, v, square.root(), &mut self.single_spares);
                Pair { p: rounded(p, pp)?, w: rounded(h, hh)?, ..Pair::default() }
            }
            None => self.full_pair(context, state, extras)?,
        };
        self.pairs.push(pair);
        let (count, mut sums) = (self.len(), space.stored_dots(&self.columns(context, g), [g, h])?);
        let half = sums.len() / 2;
        let (along_g, along_h) = sums.split_at_mut(half);
        along_h[count - 1] = curvature.clone();
        let newest = &mut self.pairs[count - 1];
        (newest.ph, newest.wh) = (along_h[..count].to_vec(), along_h[count..along_h.len() - 1].to_vec());
        self.set_along_gradient(along_g);
        Ok(())
    }

    fn full_pair(&mut self, context: &Context<S>, state: &State<S>, extras: Extras) -> Result<Pair<S>> {
        let (space, m, g, h) = (&context.space, &self.base(context), &state.g[..], &state.hp[..]);
        let (p, mut w) = (self.spares.copy_of(space, &state.p)?, self.spares.take(space)?);
        if m.is_identity() || state.is_bent {
            m.apply(space, h, &mut w)?;
            m.image(space, g, &mut self.z)?;
        } else {
            // B₀⁻¹h = (z₊ - z)/α saves an application of the preconditioner.
            let (mut z, per_step) = (self.spares.take(space)?, state.step_size.inverse());
            m.apply(space, g, &mut z)?;
            space.combine(&mut w, &[(per_step.clone(), &z), (-per_step, &self.z)]);
            self.spares.extend([std::mem::replace(&mut self.z, z)]);
        }
        let h = (extras.keeps_h && !m.is_identity()).then(|| self.spares.copy_of(space, h)).transpose()?;
        Ok(Pair { p: Column::Full(p), w: Column::Full(w), h, ..Pair::default() })
    }

    /// Takes the gradient's products with [`Self::columns`].
    fn set_along_gradient(&mut self, products: &[S]) {
        let (z, products) = products.split_last().expect("z is always a column");
        let (p, w) = products.split_at(self.len());
        self.along_g = Some(AlongGradient { p: p.to_vec(), w: w.to_vec(), z: z.clone() });
    }

    pub fn remove(&mut self, i: usize) {
        let Pair { p, w, h, .. } = self.pairs.remove(i);
        [p, w].into_iter().for_each(|column| column.recycle(&mut self.spares, &mut self.single_spares));
        self.spares.extend(h);
        let later = self.pairs[i..].iter_mut().flat_map(|pair| [&mut pair.ph, &mut pair.wh]);
        let along_g = self.along_g.iter_mut().flat_map(|along| [&mut along.p, &mut along.w]);
        later.chain(along_g).filter(|products| !products.is_empty()).for_each(|products| drop(products.remove(i)));
    }

    /// Keeps the latest `count` pairs for a new `B₀`, which takes an application of its inverse for each.
    pub fn rebase(&mut self, context: &Context<S>, count: usize) -> Result<()> {
        let space = &context.space;
        (count..self.len()).for_each(|_| self.remove(0));
        (self.diagonal, self.along_g) = (Vector::default(), None);
        for j in 0..self.len() {
            let Pair { p, w, h, .. } = &mut self.pairs[j];
            // A pair that holds no `h` is from the identity, where that is its `w`.
            let own = h.clone().map_or_else(|| w.to_vector(space), Ok)?;
            let image = context.preconditioner.new_image(space, &own)?;
            (*p, *w, *h) = (Column::Full(p.to_vector(space)?), Column::Full(image.clone()), Some(own));
            self.pairs[j].wh = self.h_times(space, j + 1, &image)?.into_vec();
        }
        Ok(())
    }

    /// The gradient has changed without a `push`.
    pub fn forget_gradient(&mut self) {
        self.along_g = None;
    }

    pub fn clear(&mut self) {
        self.along_g = None;
        (0..self.len()).rev().for_each(|i| self.remove(i));
        self.diagonal = Vector::default();
    }

    /// Sets `state.p = -B⁻¹g`, where `B s = ρ y`. Returns `gᵀz`, unless a diagonal has taken the place of `γ B₀⁻¹`.
    pub fn direction(&mut self, context: &Context<S>, state: &mut State<S>, gamma: &S, rho: &S) -> Result<Option<S>> {
        let (space, g) = (&context.space, &state.g[..]);
        if self.along_g.is_none() {
            self.base(context).image(space, g, &mut self.z)?;
            let products = space.stored_dots(&self.columns(context, g), [g])?;
            self.set_along_gradient(&products);
        }
        let along = self.along_g.as_ref().expect("set above");
        context.check_gz(&along.z)?;
        if self.has_diagonal() {
            return self.direction_on_diagonal(space, state, &self.first_loop(&along.p)).map(|()| None);
        }
        let terms =
            self.two_loops(&along.p, &along.w, gamma, rho).zip(self.interleaved()).map(|(c, v)| (-c, v.entries()));
        let terms = Few::from_iter([(-gamma.clone(), self.image(context, g).into())].into_iter().chain(terms));
        space.combine_stored(&mut state.p, &terms, None, &[]).map(|_| Some(along.z.clone()))
    }

    /// `state.hp` serves as scratch.
    fn direction_on_diagonal(&self, space: &Space, state: &mut State<S>, a: &[S]) -> Result<()> {
        let hs = Few::from_iter(self.pairs.iter().map(|pair| pair.w.entries()));
        let taken = a.iter().zip(&hs).map(|(a, h)| (-a.clone(), *h));
        let terms = Few::from_iter(taken.chain([(S::one(), Entries::Full(&state.g))]));
        let initial = space.combine_stored(&mut state.hp, &terms, Some(&self.diagonal), &hs)?;
        let steps = self
            .second_loop(a, initial, &S::one())
            .into_iter()
            .zip(&self.pairs)
            .map(|(c, pair)| (-c, pair.p.entries()));
        let terms = Few::from_iter(steps.chain([(-S::one(), Entries::Full(&state.hp))]));
        space.combine_stored(&mut state.p, &terms, None, &[]).map(drop)
    }

    /// `hᵢᵀv` for the first `count` pairs.
    pub fn h_times(&self, space: &Space, count: usize, v: &[S]) -> Result<Few<S>> {
        let hs = self.pairs[..count].iter().map(|pair| pair.h.as_deref().map_or(pair.w.entries(), Entries::Full));
        space.stored_dots(&Few::from_iter(hs), [v])
    }

    /// `B⁻¹` from all the pairs, on the diagonal if one is learnt.
    pub fn deferred_inverse(&self, gamma: Option<S>) -> DeferredInverse<S> {
        let own = Self { pairs: self.pairs.clone(), diagonal: self.diagonal.clone(), ..Self::default() };
        let factors = move |space: &Space| {
            let mut scaled = Self { pairs: own.pairs.clone(), ..Self::default() };
            for j in (0..own.len()).filter(|_| own.has_diagonal()) {
                let mut w = space.zeros()?;
                space.combine_stored(&mut w, &[(S::one(), own.pairs[j].w.entries())], Some(&own.diagonal), &[])?;
                (scaled.pairs[j].wh, scaled.pairs[j].w) = (own.h_times(space, j + 1, &w)?.into_vec(), Column::Full(w));
            }
            scaled.inverse(space, usize::MAX, if own.has_diagonal() { Some(S::one()) } else { gamma.clone() })
        };
        DeferredInverse { diagonal: self.diagonal.clone(), factors: Box::new(factors) }
    }

    /// `B⁻¹` from the latest `count` pairs, on `γ B₀⁻¹`. `None` for `gamma` fits it. That form has no room for a diagonal.
    pub fn inverse(&self, space: &Space, count: usize, gamma: Option<S>) -> Result<LowRank<S>> {
        let mut latest = Self { pairs: self.pairs.clone(), ..Self::default() };
        (count..self.len()).for_each(|_| latest.remove(0));
        let columns = latest.interleaved().map(|column| column.to_vector(space)).collect::<Result<Vec<_>>>()?;
        for j in (0..latest.len()).filter(|_| self.has_diagonal()) {
            latest.pairs[j].wh = latest.h_times(space, j + 1, &columns[2 * j + 1])?.into_vec();
        }
        let gamma = gamma.unwrap_or_else(|| latest.fitted_gamma());
        let mut inverse = LowRank::blank(gamma.clone(), columns);
        for (j, mut column) in inverse.core.columns_mut().into_iter().enumerate() {
            let unit =
                |offset: usize| Vec::from_iter((0..latest.len()).map(|i| S::from_f64(f64::from(2 * i + offset == j))));
            column
                .iter_mut()
                .zip(latest.two_loops(&unit(0), &unit(1), &gamma, &S::one()))
                .for_each(|(entry, c)| *entry = c);
        }
        Ok(inverse)
    }

    /// Given each `pᵀv` and `wᵀv`, the multiples of each `p` and `w` in turn that `B⁻¹v` adds to `γ B₀⁻¹v`.
    fn two_loops(&self, along_p: &[S], along_w: &[S], gamma: &S, rho: &S) -> impl Iterator<Item = S> + use<S> {
        let (m, a, gamma) = (self.len(), self.first_loop(along_p), gamma.clone());
        let wh = |i: usize, j: usize| &self.pairs[i.max(j)].wh[i.min(j)];
        let initial = |i: usize| (along_w[i].clone() - S::sum_products((0..m).map(|j| (&a[j], wh(i, j))))) * &gamma;
        let c = self.second_loop(&a, (0..m).map(initial), rho);
        c.into_iter().zip(a).flat_map(move |(c, a)| [c, -gamma.times(&a)])
    }

    /// The multiples of each `h` that the first loop takes from `v`, given each `pᵀv`.
    fn first_loop(&self, along_p: &[S]) -> Few<S> {
        let mut a = Few::from(along_p);
        for i in (0..a.len()).rev() {
            let later = S::sum_products((i + 1..a.len()).map(|j| (&a[j], self.ph(i, j))));
            a[i] = (a[i].clone() - later) / self.ph(i, i);
        }
        a
    }

    /// The multiples of each `p` that the second loop adds, given `hᵢᵀ` times the vector that it starts from.
    fn second_loop(&self, a: &[S], initial: impl IntoIterator<Item = S>, rho: &S) -> Few<S> {
        let mut c: Few<S> = Few::with_capacity(a.len());
        for (i, initial) in initial.into_iter().enumerate() {
            let b = (initial + S::sum_products((0..i).map(|j| (&c[j], self.ph(j, i))))) / self.ph(i, i);
            c.push(a[i].over(rho) - b);
        }
        c
    }

    fn interleaved(&self) -> impl Iterator<Item = &Column<S>> {
        self.pairs.iter().flat_map(|pair| [&pair.p, &pair.w])
    }

    /// Each `p`, each `w` whose inner products are kept, and `z`.
    fn columns<'a>(&'a self, context: &Context<S>, g: &'a [S]) -> Few<Entries<'a, S>> {
        let ws = self.pairs.iter().filter(|_| !self.has_diagonal()).map(|pair| pair.w.entries());
        self.pairs.iter().map(|pair| pair.p.entries()).chain(ws).chain([self.image(context, g).into()]).collect()
    }

    fn image<'a>(&'a self, context: &Context<S>, g: &'a [S]) -> &'a [S] {
        if context.preconditioner.is_identity() || self.has_diagonal() { g } else { &self.z }
    }

    /// The `B₀⁻¹` of each `w`.
    fn base(&self, context: &Context<S>) -> Preconditioner<S> {
        if self.has_diagonal() { Preconditioner::identity() } else { context.preconditioner.clone() }
    }
}
