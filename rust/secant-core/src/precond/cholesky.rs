//! `B₀ = L Lᵀ`: the Cholesky factorisation of `H`, or of a matrix like it.

use std::sync::Arc;

use secant_factor::{DenseFactor, Ordering, Panel, SparseFactor, Symbolic};

use super::lower::Lower;
use super::{Entries, Metric, Preconditioner};
use crate::kernels::triangular;
use crate::operator::Stored;
use crate::runtime::{Lease, Shared, Space, Vector, zeroed};
use crate::{Error, Result, Status};

/// Multiples of the diagonal that are added in turn, so that a semidefinite matrix gets a factor too.
const SHIFTS: [f64; 3] = [0.0, 1e-12, 1e-7];

/// Costs are in nanoseconds of one core, estimated from counts alone so that choices repeat.
pub fn analysis_cost(n: usize, entries: usize) -> f64 {
    20e3 + 800.0 * n as f64 + 45.0 * entries as f64
}

pub fn sparse_cost(n: usize, factor_entries: f64, multiplications: f64) -> f64 {
    150.0 * n as f64 + 35.0 * factor_entries + 0.1 * multiplications
}

pub fn dense_cost(n: usize) -> f64 {
    let n = n as f64;
    6.0 * n * n + 0.07 * n * n * n / 6.0
}

fn too_large() -> Error {
    Error::Invalid("the Cholesky factor would have over 2³¹ entries; use ichol or jacobi".into())
}

fn indefinite() -> Error {
    Status::NotPositiveDefinite.because("the matrix is not positive definite: its Cholesky factorisation breaks down")
}

/// What depends on the sparsity pattern alone.
pub struct Analysis {
    pattern: Arc<Lower>,
    ordering: Arc<Ordering>,
    symbolic: Option<(Arc<Symbolic>, Arc<Lease>)>,
    size: usize,
    _lease: Lease,
}

impl Analysis {
    fn new(space: &Space, lower: &Arc<Lower>) -> Result<Self> {
        let (scratch, matrix, size) =
            (space.budget.lease(Ordering::bytes(&lower.pattern))?, lower.clone(), space.len());
        let ordering = space.interruptibly(analysis_cost(size, 2 * lower.values.len()), move || {
            let _scratch = scratch;
            Ordering::new(&matrix.pattern)
        })?;
        Ok(Self {
            pattern: lower.clone(),
            ordering: Arc::new(ordering.ok_or_else(too_large)?),
            symbolic: None,
            size,
            _lease: space.budget.lease(8 * size)?,
        })
    }

    /// Makes `known` the analysis of this pattern, unless it already is.
    pub fn ensure<'a>(known: &'a mut Option<Self>, space: &Space, lower: &Arc<Lower>) -> Result<&'a mut Self> {
        let fitting =
            known.take().filter(|known| Arc::ptr_eq(&known.pattern, lower) || known.pattern.pattern == lower.pattern);
        let analysis = known.insert(fitting.map_or_else(|| Self::new(space, lower), Ok)?);
        analysis.pattern = lower.clone();
        Ok(analysis)
    }

    pub fn factor_cost(&self) -> f64 {
        sparse_cost(self.size, self.ordering.entries, self.ordering.multiplications)
    }

    pub fn solve_cost(&self) -> f64 {
        2.5 * self.ordering.entries + 40.0 * self.size as f64
    }

    fn symbolic(&mut self, space: &Space, lower: &Arc<Lower>) -> Result<(Arc<Symbolic>, Arc<Lease>)> {
        if let Some(known) = &self.symbolic {
            return Ok(known.clone());
        }
        let (ordering, matrix, entries) = (self.ordering.clone(), lower.clone(), self.ordering.entries as usize);
        // The values are not made yet, so their room covers this stage's scratch memory too.
        drop(space.budget.lease(12 * entries + 8 * lower.values.len() + 80 * self.size)?);
        let lease = space.budget.lease(4 * entries.min(40 * self.size) + 32 * self.size)?;
        let symbolic = space.interruptibly(10.0 * entries as f64, move || Symbolic::new(&matrix.pattern, &ordering))?;
        Ok(self.symbolic.insert((Arc::new(symbolic.ok_or_else(too_large)?), Arc::new(lease))).clone())
    }

    /// The job that factors `lower`, with its memory already set aside.
    pub fn job(
        &mut self,
        space: &Space,
        lower: &Arc<Lower>,
    ) -> Result<impl FnOnce() -> Result<Cholesky> + Send + use<>> {
        let ((symbolic, structure), lower) = (self.symbolic(space, lower)?, lower.clone());
        let (kept, scratch) = symbolic.bytes();
        let (lease, scratch) = space.budget.lease_both(kept + 8 * self.size, scratch + 8 * lower.values.len())?;
        Ok(move || {
            let _scratch = scratch;
            let factor = |entries: &[f64]| {
                Ok(SparseFactor::new(symbolic.clone(), &lower.pattern, entries, zeroed(kept / 8)?).map(Factor::Sparse))
            };
            let attempt = |shift: f64| if shift == 0.0 { factor(&lower.values) } else { factor(&lower.shifted(shift)) };
            Cholesky::from_attempts(attempt, |i| lower.diagonal(i), (lease, Some(structure)))
        })
    }
}

enum Factor {
    Sparse(SparseFactor),
    Dense(DenseFactor),
}

pub struct Cholesky {
    factor: Factor,
    /// The matrix is singular to working precision, so this `M` blows up whatever of `b` lies outside its range.
    pub is_singular: bool,
    _leases: (Lease, Option<Arc<Lease>>),
}

impl Factor {
    /// The least share of a diagonal entry that is left as its pivot, and the size of the matrix.
    fn least_pivot(&self, diagonal: impl Fn(usize) -> f64) -> (f64, usize) {
        let least = |panel: Panel, row: &dyn Fn(usize) -> usize| {
            let pivots = panel.values.iter().step_by(panel.width + panel.below.len() + 1).take(panel.width);
            (panel.start..).zip(pivots).fold(1.0, |least: f64, (j, root)| least.min(root * root / diagonal(row(j))))
        };
        match self {
            Self::Dense(factor) => (least(factor.panel(), &|j| j), factor.panel().width),
            Self::Sparse(factor) => {
                let order = factor.order();
                (
                    (0..factor.panels()).map(|k| least(factor.panel(k), &|j| order[j] as usize)).fold(1.0, f64::min),
                    order.len(),
                )
            }
        }
    }
}

impl Cholesky {
    fn from_attempts(
        attempt: impl Fn(f64) -> Result<Option<Factor>>,
        diagonal: impl Fn(usize) -> f64,
        leases: (Lease, Option<Arc<Lease>>),
    ) -> Result<Self> {
        let (shift, factor) =
            SHIFTS.into_iter().find_map(|shift| Some((shift, attempt(shift).transpose()?))).ok_or_else(indefinite)?;
        let factor = factor?;
        let (least, n) = factor.least_pivot(diagonal);
        Ok(Self { is_singular: shift > 0.0 || least < 16.0 * n as f64 * f64::EPSILON, factor, _leases: leases })
    }

    /// The job that factors a dense matrix, with its memory already set aside.
    pub fn dense_job(
        space: &Space,
        values: &Shared<f64>,
        diagonal: Vector<f64>,
    ) -> Result<impl FnOnce() -> Result<Self> + Send + use<>> {
        let (n, values) = (space.len(), values.clone());
        let lease = space.budget.lease(8 * n * n)?;
        Ok(move || {
            let attempt = |shift: f64| {
                let (mut copy, source) = (zeroed(n * n)?, (*values).as_ref());
                for i in 0..n {
                    copy[i * (n + 1)..(i + 1) * n].copy_from_slice(&source[i * (n + 1)..(i + 1) * n]);
                    copy[i * (n + 1)] = diagonal[i] * (1.0 + shift);
                }
                Ok(DenseFactor::new(n, copy).map(Factor::Dense))
            };
            Self::from_attempts(attempt, |i| diagonal[i], (lease, None))
        })
    }

    pub fn solve_in_place(&self, x: &mut [f64]) -> Result<()> {
        match &self.factor {
            Factor::Dense(factor) => triangular::solve_in_place(usize::from(!x.is_empty()), |_| factor.panel(), x),
            Factor::Sparse(factor) => {
                let mut ordered = zeroed(x.len())?;
                std::iter::zip(&mut ordered, factor.order()).for_each(|(value, &i)| *value = x[i as usize]);
                triangular::solve_in_place(
                    factor.panels(),
                    #[inline(always)]
                    |k| factor.panel(k),
                    &mut ordered,
                );
                std::iter::zip(factor.order(), ordered).for_each(|(&i, value)| x[i as usize] = value);
            }
        }
        Ok(())
    }
}

/// The factorisation of `matrix`. `is_own` says that it is the problem's matrix, not another one.
pub fn cholesky(space: &Space, entries: &Entries, is_own: bool, known: &mut Option<Analysis>) -> Result<Metric<f64>> {
    let matrix = &entries.matrix;
    let mut factor = || match matrix {
        Stored::Dense(values) => space
            .interruptibly(dense_cost(space.len()), Cholesky::dense_job(space, values, entries.diagonal(space)?)?)?,
        Stored::Sparse(matrix) => {
            let lower = Arc::new(Lower::new(space, matrix, &entries.diagonal(space)?)?);
            let analysis = Analysis::ensure(known, space, &lower)?;
            space.interruptibly(analysis.factor_cost(), analysis.job(space, &lower)?)?
        }
    };
    match factor() {
        Err(Error::Halt(_, cause)) if !is_own => Err(Status::BadPreconditioner.because(format!("in M, {cause}"))),
        factor => {
            let matrix = entries.null_space.is_none().then(|| matrix.clone());
            Ok(Metric::new(Factored { factor: Arc::new(factor?), matrix, scaling: None }))
        }
    }
}

/// `M = D (L Lᵀ)⁻¹ D`
pub struct Factored {
    pub factor: Arc<Cholesky>,
    /// `B₀`, where it is at hand.
    pub matrix: Option<Stored<f64>>,
    /// `D`, unless it is the identity.
    pub scaling: Option<Vector<f64>>,
}

impl Preconditioner<f64> for Factored {
    fn apply(&self, space: &Space, g: &[f64], z: &mut [f64]) -> Result<()> {
        let rescale =
            |z: &mut [f64]| self.scaling.iter().for_each(|d| z.iter_mut().zip(&**d).for_each(|(z, d)| *z *= d));
        space.copy(z, g);
        rescale(z);
        self.factor.solve_in_place(z)?;
        rescale(z);
        Ok(())
    }

    fn unapply(&self, space: &Space, v: &[f64], out: &mut [f64]) -> Result<bool> {
        self.matrix.as_ref().map(|matrix| matrix.multiply(space, v, out)).transpose().map(|done| done.is_some())
    }

    fn is_direct(&self) -> bool {
        true
    }
}
