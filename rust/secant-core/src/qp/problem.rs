//! The data of a quadratic problem, and its products.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::{Quadratic, scaling};
use crate::kernels::blocks;
use crate::kernels::hash::uniform;
use crate::operator::Operator;
use crate::runtime::{Lease, Space, Vector};
use crate::sparse::{Csr, CsrView};
use crate::{Result, Status};

pub struct Problem<'a> {
    /// That of `x`, and that of `[x, λ]`.
    pub space: &'a Space,
    pub whole: Space,
    pub n: usize,
    pub m: usize,
    pub h: &'a Arc<dyn Operator<f64>>,
    pub c: &'a [f64],
    pub lower: Vector<f64>,
    pub upper: Vector<f64>,
    /// `C` and `Cᵀ`
    pub rows: Csr<f64>,
    pub columns: Csr<f64>,
    pub d: &'a [f64],
    /// That of `H`; for an operator, an estimate of its mean.
    pub diagonal: Vector<f64>,
    /// With `w` for these, `z √w` and `residual / √w` are on one scale. For a variable it is at least `|hᵢᵢ|`.
    pub weights: Vector<f64>,
    pub roots: Vector<f64>,
    /// The largest scaled entry of `d`, or of `P(0)` among the variables of the equalities.
    pub size_of_data: f64,
    /// Some variable has only a linear term, and no bound that stops it.
    pub has_ray: bool,
    /// The data were rounded to float32.
    pub single: bool,
    products: AtomicUsize,
    _transpose: Lease,
}

impl<'a> Problem<'a> {
    pub fn new(space: &'a Space, Quadratic { h, c, bounds, equalities }: Quadratic<'a>, single: bool) -> Result<Self> {
        let (n, d) = (space.len(), equalities.map_or(&[][..], |given| (*given.d).as_ref()));
        let rows = equalities.map_or_else(|| Csr::owned(vec![0], Vec::new(), Vec::new()), |given| given.matrix.clone());
        let side = |k: usize, none| {
            bounds.map_or_else(|| Vector::filled(&space.budget, n, none), |both| space.copy_of(both[k]))
        };
        let mut problem = Self {
            space,
            whole: space.with_len(n + d.len()),
            n,
            m: d.len(),
            h,
            c,
            lower: side(0, f64::NEG_INFINITY)?,
            upper: side(1, f64::INFINITY)?,
            _transpose: space.budget.lease(12 * rows.view().entries() + 4 * n)?,
            columns: rows.view().transposed(n),
            rows,
            d,
            diagonal: Vector::default(),
            weights: Vector::default(),
            roots: Vector::default(),
            size_of_data: 0.0,
            has_ray: false,
            single,
            products: 0.into(),
        };
        problem.diagonal = h.stored().map_or_else(|| problem.mean_diagonal(), |stored| stored.diagonal(space))?;
        problem.weights = scaling::weights(&problem)?;
        problem.roots = problem.whole.tabulate(n + d.len(), |i| problem.weights[i].sqrt())?;
        let (roots, nearest) = (&problem.roots, |i: usize| 0f64.clamp(problem.lower[i], problem.upper[i]));
        let sizes = (0..n)
            .filter(|&i| problem.columns.view().row(i).1.iter().any(|&entry| entry != 0.0))
            .map(|i| nearest(i) * roots[i])
            .chain(d.iter().zip(&roots[n..]).map(|(d, root)| d / root));
        problem.size_of_data = sizes.fold(0.0, |most, size| size.abs().max(most));
        problem.fix_linear_variables();
        Ok(problem)
    }

    /// Hutchinson's estimate, from one product.
    fn mean_diagonal(&self) -> Result<Vector<f64>> {
        let (signs, mut image) = (self.space.tabulate(self.n, |i| uniform(i).signum())?, self.space.zeros()?);
        self.count_products(1);
        self.h.apply(self.space, &signs, &mut image)?;
        let mean = self.space.dot(&signs, &image)? / self.n as f64;
        Vector::filled(&self.space.budget, self.n, if mean.is_finite() { mean } else { 1.0 })
    }

    /// A variable that is in neither `H` nor `C` goes to the bound that its cost points to.
    fn fix_linear_variables(&mut self) {
        let Some(stored) = self.h.stored() else {
            return;
        };
        for i in (0..self.n).filter(|&i| self.diagonal[i] == 0.0) {
            let is_zero = |values: &[f64]| values.iter().all(|&value| value == 0.0);
            if is_zero(stored.rows(self.n).row(i).values) && is_zero(self.columns.view().row(i).1) {
                let aim = if self.c[i] == 0.0 { 0.0 } else { -self.c[i] * f64::INFINITY };
                let end = aim.clamp(self.lower[i], self.upper[i]);
                match end.is_finite() {
                    true => (self.lower[i], self.upper[i]) = (end, end),
                    false => self.has_ray = true,
                }
            }
        }
    }

    /// `C` and `Cᵀ`
    pub fn constraints(&self) -> [CsrView<'_, f64>; 2] {
        [self.rows.view(), self.columns.view()]
    }

    pub fn count_products(&self, count: usize) {
        self.products.fetch_add(count, Relaxed);
    }

    pub fn products(&self) -> usize {
        self.products.load(Relaxed)
    }

    #[inline]
    pub fn is_fixed(&self, i: usize) -> bool {
        self.lower[i] == self.upper[i]
    }

    /// The shift `ρ W`, which also holds the variables that their bounds fix.
    pub fn proximal_shift(&self, rho: impl Fn(usize) -> f64 + Sync) -> Result<Vector<f64>> {
        let (lower, upper, w) = (&self.lower[..], &self.upper[..], &self.weights[..]);
        self.space.tabulate(self.n, |i| if lower[i] < upper[i] { rho(i) * w[i] } else { f64::INFINITY })
    }

    /// The right-hand side of Newton's method at `z`.
    pub fn descent(&self, z: &[f64]) -> Result<Vector<f64>> {
        let mut right = self.residual(z)?.0;
        blocks::scale(&mut right, &-1.0);
        Ok(right)
    }

    pub fn clip(&self, z: &mut [f64]) {
        z.iter_mut().zip(&self.lower[..]).zip(&self.upper[..]).for_each(|((x, l), u)| *x = x.max(*l).min(*u));
    }

    /// `[H x, C x]`
    pub fn images(&self, x: &[f64]) -> Result<Vector<f64>> {
        let (mut out, x) = (self.whole.zeros()?, &x[..self.n]);
        let (top, bottom) = out.split_at_mut(self.n);
        self.count_products(1);
        self.h.apply_as_given(self.space, x, top)?;
        let rows = self.rows.view();
        self.space.for_work(rows.entries()).fill(bottom, |j| rows.row_times(j, x))?;
        Ok(out)
    }

    /// `top += Cᵀλ`
    pub fn add_reactions(&self, multipliers: &[f64], top: &mut [f64]) {
        if self.m > 0 {
            let columns = self.columns.view();
            self.space.each([top], |rows, [top]| {
                rows.zip(top).for_each(|(i, top)| *top += columns.row_times(i, multipliers))
            });
        }
    }

    /// The residual at `z`, and `‖H x‖`.
    pub fn residual(&self, z: &[f64]) -> Result<(Vector<f64>, f64)> {
        let mut residual = self.images(z)?;
        let (top, bottom) = residual.split_at_mut(self.n);
        let size = length(top);
        if !size.is_finite() {
            return Err(Status::NonFinite.because("a product with H holds NaN or infinity"));
        }
        top.iter_mut().zip(self.c).for_each(|(g, c)| *g += c);
        self.add_reactions(&z[self.n..], top);
        bottom.iter_mut().zip(self.d).for_each(|(miss, d)| *miss -= d);
        Ok((residual, size))
    }
}

/// The Euclidean norm, also where the squares are out of range.
pub fn norm(entries: impl Iterator<Item = f64> + Clone) -> f64 {
    let square: f64 = entries.clone().map(|entry| entry * entry).sum();
    if (1e-200..1e200).contains(&square) || square.is_nan() {
        return square.sqrt();
    }
    let most = entries.clone().fold(f64::MIN_POSITIVE, |most, entry| entry.abs().max(most));
    most * entries.map(|entry| (entry / most).powi(2)).sum::<f64>().sqrt()
}

/// The same, at the speed of memory.
pub fn length(v: &[f64]) -> f64 {
    let square = blocks::dot(v, v);
    if (1e-200..1e200).contains(&square) { square.sqrt() } else { norm(v.iter().copied()) }
}
