//! What a hierarchy leaves to the next matrix with its pattern: the order, and each level's interpolation and
//! restriction. A refresh then makes only the coarse matrices and the smoothers anew. It is for one process.

use crate::Result;
use crate::precond::multigrid::coarsening::CoarseMap;
use crate::precond::multigrid::grid::Grid;
use crate::precond::multigrid::prolongation::{galerkin, scalar};
use crate::precond::multigrid::strategy::{Coarsen, Coarsening, Elements, LastLevel, Step, Strategy, with_ell};
use crate::precond::multigrid::summary::LevelMethod;
use crate::ranks::LocalNumbering;
use crate::runtime::{Space, Vector};
use crate::sparse::{BlockCsr, Ell, Renumbering};

#[derive(Default)]
pub struct SavedTransfers {
    pub(in crate::precond::multigrid) order: Option<Renumbering>,
    /// The unknowns in all and those of a node, and whether the levels are in blocks.
    form: (usize, usize, bool, Elements),
    levels: Vec<Kept>,
}

enum Kept {
    /// An elimination is exact only with the new entries, so just its choice of unknowns is kept.
    Marks(Vector<u8>),
    Transfer(LevelMethod, [BlockCsr<f32>; 2]),
    End(LastLevel),
}

impl SavedTransfers {
    pub fn is_empty(&self) -> bool {
        self.levels.is_empty()
    }

    /// Coarsens `finest` as before if it can. If not, it follows `strategy`, and keeps what that does.
    pub(in crate::precond::multigrid) fn reusing(
        &mut self,
        finest: &Grid,
        strategy: Strategy,
    ) -> impl Coarsen + use<'_> {
        let form = (finest.len(), finest.matrix.shape.block[0], strategy.has_modes(), strategy.elements);
        if std::mem::replace(&mut self.form, form) != form {
            self.levels.clear();
        }
        Reusing { levels: &mut self.levels, depth: 0, strategy }
    }
}

struct Reusing<'a> {
    levels: &'a mut Vec<Kept>,
    depth: usize,
    strategy: Strategy,
}

impl Coarsen for Reusing<'_> {
    fn degree(&self, depth: usize) -> usize {
        self.strategy.degree(depth)
    }

    fn coarsen(&mut self, space: &Space, grid: &Grid, radius: &mut dyn FnMut() -> Result<f64>) -> Result<Step> {
        let is_new = self.depth == self.levels.len();
        self.depth += 1;
        if !is_new {
            return self.levels[self.depth - 1].on(space, grid, self.strategy.has_modes());
        }
        let step = self.strategy.coarsen(space, grid, radius)?;
        self.levels.push(match &step {
            Ok(Coarsening { eliminated: Some(marks), .. }) => Kept::Marks(marks.clone()),
            Ok(done) => Kept::Transfer(done.method, [done.interpolation.clone(), done.restriction.clone()]),
            Err(reason) => Kept::End(*reason),
        });
        Ok(step)
    }
}

impl Kept {
    fn on(&self, space: &Space, grid: &Grid, in_blocks: bool) -> Result<Step> {
        let done = match self {
            Self::End(reason) => return Ok(Err(*reason)),
            Self::Marks(marks) => {
                let mut stays = Vector::filled(&space.budget, marks.len(), 0u8)?;
                space.fill(&mut stays, |i| marks[i] ^ 1)?;
                let coarse_map = CoarseMap::from_marks(space, &grid.halo, &stays)?;
                let p = (scalar::exact(space, grid, &coarse_map)?, coarse_map.numbering);
                let done = with_ell(space, grid, LevelMethod::Elimination, p, usize::MAX)?;
                done.map(|coarsening| Coarsening { eliminated: Some(marks.clone()), ..coarsening })
            }
            Self::Transfer(method, transfers) => {
                let [interpolation, restriction] = transfers.clone();
                let numbering =
                    LocalNumbering::new(&grid.halo.comm, interpolation.shape.columns, interpolation.shape.block[1]);
                let product = match in_blocks {
                    true => galerkin::of_blocks(space, &restriction, grid, (&interpolation, numbering), usize::MAX)?,
                    false => {
                        let p = Ell { matrix: interpolation.clone() };
                        galerkin::of_scalars(space, &restriction, grid, (&p, numbering), usize::MAX)?
                    }
                };
                product.map(|product| Coarsening {
                    method: *method,
                    eliminated: None,
                    interpolation,
                    restriction,
                    product,
                })
            }
        };
        Ok(done.ok_or(LastLevel::Stalled))
    }
}
