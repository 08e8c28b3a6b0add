//! The data of a quadratic problem, and its products.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::sums::{clamp, length, set};
use super::{Quadratic, scaling};
use crate::kernels::blocks;
use crate::kernels::hash::uniform;
use crate::operator::Operator;
use crate::runtime::{Lease, Space, Vector};
use crate::sparse::{ByLength, Csr, CsrView};
use crate::{Result, Status};

pub struct Problem<'a> {
    /// That of `x`, and that of `[x, y]`.
    pub space: &'a Space,
    pub whole: Space,
    pub n: usize,
    pub m: usize,
    pub h: &'a Arc<dyn Operator<f64>>,
    pub c: &'a [f64],
    /// The bounds of `[x, A x]`.
    pub lower: Vector<f64>,
    pub upper: Vector<f64>,
    /// `A` and `Aᵀ`
    pub rows: CsrView<'a, f64>,
    pub columns: Csr<f64>,
    /// For their products.
    orders: [ByLength; 2],
    /// That of `H`; for an operator, an estimate of its mean.
    pub diagonal: Vector<f64>,
    /// With `w` for these, `z √w` and `residual / √w` are on one scale. For a variable it is at least `|hᵢᵢ|`.
    pub weights: Vector<f64>,
    pub roots: Vector<f64>,
    pub inverse_roots: Vector<f64>,
    /// The largest scaled distance from 0 to the interval of a row, or to that of a variable in a row.
    pub size_of_data: f64,
    /// A variable that has only a linear term, and no bound that stops it.
    pub runaway: Option<usize>,
    /// The data were rounded to float32.
    pub single: bool,
    products: AtomicUsize,
    _transpose: Lease,
}

impl<'a> Problem<'a> {
    pub fn new(space: &'a Space, Quadratic { h, c, bounds, constraints }: Quadratic<'a>, single: bool) -> Result<Self> {
        let (n, m, rows) = (space.len(), constraints.low.len(), constraints.matrix.view());
        let columns = rows.transposed(n);
        let side = |k: usize, none: f64, of_rows: &[f64]| {
            let mut ends = Vector::filled(&space.budget, n + m, none)?;
            bounds.iter().for_each(|both| ends[..n].copy_from_slice(both[k]));
            ends[n..].copy_from_slice(of_rows);
            Result::Ok(ends)
        };
        let mut problem = Self {
            space,
            whole: space.with_len(n + m),
            n,
            m,
            h,
            c,
            lower: side(0, f64::NEG_INFINITY, &constraints.low)?,
            upper: side(1, f64::INFINITY, &constraints.high)?,
            _transpose: space.budget.lease(12 * rows.entries() + 4 * n)?,
            orders: [ByLength::new(space, rows.starts)?, ByLength::new(space, columns.view().starts)?],
            columns,
            rows,
            diagonal: Vector::default(),
            weights: Vector::default(),
            roots: Vector::default(),
            inverse_roots: Vector::default(),
            size_of_data: 0.0,
            runaway: None,
            single,
            products: 0.into(),
        };
        problem.diagonal = h.stored().map_or_else(|| problem.mean_diagonal(), |stored| stored.diagonal(space))?;
        problem.weights = scaling::weights(&problem)?;
        let (weights, columns) = (&problem.weights[..], problem.columns.view());
        problem.roots = problem.map([weights], |[weight]| weight.sqrt())?;
        problem.inverse_roots = problem.map([&problem.roots], |[root]| root.recip())?;
        let scaled = |i: usize| problem.nearest(i, 0.0).abs() * problem.scale(i);
        problem.size_of_data =
            (0..n + m).filter(|&i| i >= n || !columns.row(i).0.is_empty()).map(scaled).fold(0.0, f64::max);
        problem.fix_linear_variables();
        Ok(problem)
    }

    /// What takes entry `i` of `[x, A x]` to the common scale. Its force is divided by the same.
    #[inline]
    pub fn scale(&self, i: usize) -> f64 {
        if i < self.n { self.roots[i] } else { self.inverse_roots[i] }
    }

    /// The number nearest to `value` that entry `i` of `[x, A x]` may have.
    #[inline]
    pub fn nearest(&self, i: usize, value: f64) -> f64 {
        clamp(value, self.lower[i], self.upper[i])
    }

    /// Hutchinson's estimate, from one product.
    fn mean_diagonal(&self) -> Result<Vector<f64>> {
        let (signs, mut image) = (self.space.tabulate(self.n, |i| uniform(i).signum())?, self.space.zeros()?);
        self.count_products(1);
        self.h.apply(self.space, &signs, &mut image)?;
        let mean = self.space.dot(&signs, &image)? / self.n as f64;
        Vector::filled(&self.space.budget, self.n, if mean.is_finite() { mean } else { 1.0 })
    }

    /// A variable that is in neither `H` nor `A` goes to the bound that its cost points to.
    fn fix_linear_variables(&mut self) {
        let Some(stored) = self.h.stored() else {
            return;
        };
        let columns = self.columns.view();
        for i in (0..self.n).filter(|&i| self.diagonal[i] == 0.0 && columns.row(i).0.is_empty()) {
            if stored.rows(self.n).row(i).values.iter().all(|&value| value == 0.0) {
                let aim = if self.c[i] == 0.0 { 0.0 } else { -self.c[i] * f64::INFINITY };
                let end = aim.clamp(self.lower[i], self.upper[i]);
                match end.is_finite() {
                    true => (self.lower[i], self.upper[i]) = (end, end),
                    false => self.runaway = Some(i),
                }
            }
        }
    }

    /// `A` and `Aᵀ`
    pub fn constraints(&self) -> [CsrView<'_, f64>; 2] {
        [self.rows, self.columns.view()]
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

    #[inline]
    pub fn is_bounded(&self, i: usize) -> bool {
        self.lower[i].is_finite() || self.upper[i].is_finite()
    }

    /// The shift of a system in which only fixed variables are held, and only equalities count.
    pub fn loose_shift(&self) -> Result<Vector<f64>> {
        let (n, lower, upper) = (self.n, &self.lower[..], &self.upper[..]);
        self.whole.tabulate(n + self.m, |i| if (lower[i] < upper[i]) == (i < n) { 0.0 } else { f64::INFINITY })
    }

    /// Takes `x` into its bounds, and drops each multiplier that pushes against an infinite end.
    pub fn clip(&self, z: &mut [f64]) {
        let (mut ends, (x, y)) = (self.lower.iter().zip(&self.upper[..]), z.split_at_mut(self.n));
        x.iter_mut().zip(&mut ends).for_each(|(x, (l, u))| *x = clamp(*x, *l, *u));
        y.iter_mut()
            .zip(ends)
            .for_each(|(y, (l, u))| *y = if (if *y > 0.0 { u } else { l }).is_finite() { *y } else { 0.0 });
    }

    /// `[H x, A x]`
    pub fn images(&self, x: &[f64]) -> Result<Vector<f64>> {
        let (mut out, x) = (Vector::new_or_used(&self.whole.budget, self.n + self.m, 0.0)?.0, &x[..self.n]);
        let (top, bottom) = out.split_at_mut(self.n);
        self.count_products(1);
        self.h.apply_as_given(self.space, x, top)?;
        self.with_rows(x, bottom, |_, product, out| *out = product).map(|()| out)
    }

    /// Has `store` put each entry of `A x` into `out`.
    #[inline(always)]
    pub fn with_rows(&self, x: &[f64], out: &mut [f64], store: impl Fn(usize, f64, &mut f64) + Sync) -> Result<()> {
        self.orders[0].multiply(self.space, (self.rows, x), out, store)
    }

    /// The same for `Aᵀy`.
    #[inline(always)]
    pub fn with_columns(&self, y: &[f64], out: &mut [f64], store: impl Fn(usize, f64, &mut f64) + Sync) -> Result<()> {
        self.orders[1].multiply(self.space, (self.columns.view(), y), out, store)
    }

    /// A new vector, entry by entry from others of the length of the first.
    #[inline(always)]
    pub fn map<const V: usize>(&self, vectors: [&[f64]; V], entry: impl Fn([f64; V]) -> f64) -> Result<Vector<f64>> {
        let mut out = Vector::new_or_used(&self.space.budget, vectors[0].len(), 0.0)?.0;
        set(&mut out, vectors, entry);
        Ok(out)
    }

    /// `top += Aᵀy`
    pub fn add_reactions(&self, y: &[f64], top: &mut [f64]) -> Result<()> {
        if self.m > 0 { self.with_columns(y, top, |_, product, top| *top += product) } else { Ok(()) }
    }

    pub fn evaluate(&self, z: &[f64]) -> Result<Evaluation> {
        let mut values = self.images(z)?;
        let top = &mut values[..self.n];
        let (image, curvature) = (length(top), blocks::dot(top, &z[..self.n]));
        if !image.is_finite() {
            return Err(Status::NonFinite.because("a product with H holds NaN or infinity"));
        }
        blocks::add_scaled(top, &1.0, self.c);
        self.add_reactions(&z[self.n..], top)?;
        Ok(Evaluation { values, image, curvature })
    }
}

/// The products at a point.
#[derive(Clone, Default)]
pub struct Evaluation {
    /// `[H x + c + Aᵀy, A x]`
    pub values: Vector<f64>,
    /// `‖H x‖`
    pub image: f64,
    /// `xᵀH x`
    pub curvature: f64,
}
