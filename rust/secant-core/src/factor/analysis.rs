//! What depends on a matrix's pattern alone, in two stages: an ordering tells what the factor would cost,
//! and the structure is made only for a factor that is wanted.

use std::sync::Arc;

use super::ordering::Ordering;
use super::{Rows, Structure};
use crate::Result;
use crate::runtime::Space;

#[derive(Clone)]
enum Stage {
    Dense,
    Ordered(Arc<Ordering>),
    Done(Arc<Structure>),
}

#[derive(Clone)]
pub struct Analysis {
    /// A digest; `None` for a dense matrix.
    pattern: Option<u64>,
    stage: Stage,
    pub rows: usize,
    pub entries: f64,
    pub multiplications: f64,
    /// float32 has proved too rough for a matrix with this pattern.
    pub needs_double: bool,
}

impl Analysis {
    pub fn dense(rows: usize) -> Self {
        let n = rows as f64;
        Self {
            pattern: None,
            stage: Stage::Dense,
            rows,
            entries: n * n / 2.0,
            multiplications: n * n * n / 6.0,
            needs_double: false,
        }
    }

    /// Makes `known` the analysis of this matrix, unless it already is.
    pub fn ensure<'a>(known: &'a mut Option<Self>, space: &Space, matrix: Rows) -> Result<&'a mut Self> {
        let (rows, sparse) = (space.len(), if let Rows::Sparse(matrix) = matrix { Some(matrix) } else { None });
        let pattern = sparse.map(|matrix| matrix.pattern_digest());
        let fitting = known.take().filter(|known| (known.rows, known.pattern) == (rows, pattern));
        Ok(known.insert(match (fitting, sparse) {
            (Some(fitting), _) => fitting,
            (None, None) => Self::dense(rows),
            (None, Some(matrix)) => {
                let ordering = Ordering::new(space, matrix)?;
                let (entries, multiplications) = (ordering.tree.entries, ordering.tree.multiplications);
                Self {
                    pattern,
                    stage: Stage::Ordered(Arc::new(ordering)),
                    rows,
                    entries,
                    multiplications,
                    needs_double: false,
                }
            }
        }))
    }

    pub fn structure(&mut self, space: &Space) -> Result<Arc<Structure>> {
        let structure = match &self.stage {
            Stage::Dense => Arc::new(Structure::dense(space, self.rows)?),
            Stage::Ordered(ordering) => {
                // A factor that cannot fit is refused before its structure takes time.
                drop(space.budget.lease(4 * self.entries as usize)?);
                Arc::new(Structure::sparse(space, ordering)?)
            }
            Stage::Done(structure) => structure.clone(),
        };
        self.stage = Stage::Done(structure.clone());
        Ok(structure)
    }
}
