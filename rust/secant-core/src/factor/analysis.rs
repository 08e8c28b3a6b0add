//! What depends on a matrix's pattern alone, in two stages: an ordering tells what the factor would cost,
//! and the structure is made only for a factor that is wanted.

use std::sync::Arc;

use super::Structure;
use super::band::Band;
use super::ordering::Ordering;
use crate::Result;
use crate::costs::{self, Fill};
use crate::layouts::Stored;
use crate::runtime::Space;
use crate::sparse::CsrView;
use crate::sparse::probing::may_be_thin;

#[derive(Clone)]
enum Stage {
    Dense,
    Banded(Arc<Band>),
    Ordered(Arc<Ordering>),
    Done(Arc<Structure>),
}

#[derive(Clone)]
pub struct Analysis {
    /// A digest; `None` for a dense matrix.
    pattern: Option<u64>,
    stage: Stage,
    pub rows: usize,
    pub fill: Fill,
    /// float32 has proved too rough for a matrix with this pattern.
    pub needs_double: bool,
    /// For a band: how much more than a sparser factor it may still cost, before a fill-reducing ordering would have
    /// paid.
    allowance: Option<f64>,
}

impl Analysis {
    fn new(pattern: Option<u64>, stage: Stage, rows: usize, fill: Fill) -> Self {
        Self { pattern, stage, rows, fill, needs_double: false, allowance: None }
    }

    pub fn dense(rows: usize) -> Self {
        let n = rows as f64;
        Self::new(None, Stage::Dense, rows, Fill { entries: n * n / 2.0, multiplications: n * n * n / 6.0 })
    }

    /// The analysis as a band, however wide that is. It takes a few passes over the matrix.
    pub fn band(space: &Space, matrix: CsrView<f64>) -> Result<Self> {
        let (band, rows) = (Band::new(space, matrix)?, matrix.rows());
        let fill = band.fill;
        let allowance = Some(costs::least_analysis(matrix.size()).cost());
        Ok(Self { allowance, ..Self::new(Some(matrix.pattern_digest()), Stage::Banded(Arc::new(band)), rows, fill) })
    }

    pub fn is_band(&self) -> bool {
        self.allowance.is_some()
    }

    /// Whether it is the one to use for a factor that serves these many right-hand sides.
    pub fn suits(&self, solves: f64) -> bool {
        self.allowance.is_none_or(|allowance| self.excess(solves) <= allowance)
    }

    fn excess(&self, solves: f64) -> f64 {
        costs::excess_of_band(self.rows, self.fill, solves)
    }

    /// Makes `known` an analysis of this matrix that suits `solves`, unless it already is one. Infinitely many
    /// get the sparsest factor.
    pub fn ensure<'a>(
        known: &'a mut Option<Self>,
        space: &Space,
        matrix: &Stored<f64>,
        solves: f64,
    ) -> Result<&'a mut Self> {
        let (rows, sparse) =
            (space.len(), if let Stored::Sparse(matrix) = matrix { Some(matrix.view()) } else { None });
        let pattern = sparse.map(|matrix| matrix.pattern_digest());
        let mut fitting = known.take().filter(|known| (known.rows, known.pattern) == (rows, pattern));
        if let Some(matrix) = sparse.filter(|matrix| fitting.is_none() && solves.is_finite() && may_be_thin(*matrix)) {
            fitting = Some(Self::band(space, matrix)?);
        }
        let fits = |known: &Self| !known.is_band() || 12.0 * known.fill.entries < space.budget.available() as f64;
        let analysis = match (fitting.filter(|known| known.suits(solves) && fits(known)), sparse) {
            (Some(fitting), _) => fitting,
            (None, None) => Self::dense(rows),
            (None, Some(matrix)) => {
                let ordering = Ordering::new(space, matrix)?;
                let fill = ordering.tree.fill;
                Self::new(pattern, Stage::Ordered(Arc::new(ordering)), rows, fill)
            }
        };
        let allowance = analysis.allowance.map(|allowance| allowance - analysis.excess(solves).max(0.0));
        Ok(known.insert(Self { allowance, ..analysis }))
    }

    /// The rows in their order of elimination, if that is by a fill-reducing ordering.
    pub fn order(&self) -> Option<Vec<u32>> {
        let Stage::Ordered(ordering) = &self.stage else { return None };
        Some(ordering.tree.order.iter().flat_map(|&v| ordering.groups.members(v as usize)).copied().collect())
    }

    pub fn structure(&mut self, space: &Space) -> Result<Arc<Structure>> {
        let structure = match &self.stage {
            Stage::Dense => Arc::new(Structure::dense(space, self.rows)?),
            Stage::Banded(band) => Arc::new(Structure::band(space, band)?),
            Stage::Ordered(ordering) => {
                // A factor that cannot fit is refused before its structure takes time.
                drop(space.budget.lease(4 * self.fill.entries as usize)?);
                Arc::new(Structure::sparse(space, ordering)?)
            }
            Stage::Done(structure) => structure.clone(),
        };
        self.stage = Stage::Done(structure.clone());
        Ok(structure)
    }
}
