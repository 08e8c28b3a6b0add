//! What a coarsening decides: the coarse node, if any, that each fine one is or belongs to.

use super::agglomeration::coarse_numbering;
use crate::Result;
use crate::ranks::{Direction, GlobalId, Halo, LocalNumbering};
use crate::runtime::{Space, Vector};

pub const FINE: u32 = u32::MAX;
/// Marks a node whose coarse node another rank has chosen, until that rank has said which.
pub const REMOTE: u32 = FINE - 1;
const NO_ID: GlobalId = GlobalId::MAX;

pub struct CoarseMap {
    /// For each fine node and ghost, a place among `numbering`, or [`FINE`].
    pub of: Vector<u32>,
    pub numbering: LocalNumbering,
    /// The coarse nodes of all the ranks.
    pub global: usize,
}

impl CoarseMap {
    /// `of` refers to `count` coarse nodes with `width` unknowns, which this rank has chosen.
    pub fn new(halo: &Halo, of: Vector<u32>, count: usize, width: usize) -> Result<Self> {
        let (numbering, global) = coarse_numbering(&halo.comm, count, width)?;
        Ok(Self { of, numbering, global })
    }

    /// Numbers the unknowns that are marked.
    pub fn from_marks(space: &Space, halo: &Halo, is_coarse: &[u8]) -> Result<Self> {
        let (mut of, mut count) = (Vector::filled(&space.budget, halo.nodes(), 0u32)?, 0);
        for (label, &mark) in of[..halo.own].iter_mut().zip(is_coarse) {
            *label = if mark == 1 { count } else { FINE };
            count += u32::from(mark == 1);
        }
        let mut coarse_map = Self::new(halo, of, count as usize, 1)?;
        coarse_map.update_ghosts(halo).map(|()| coarse_map)
    }

    /// The coarse nodes that this rank knows.
    pub fn count(&self) -> usize {
        self.numbering.count()
    }

    fn id_of(&self, i: usize) -> GlobalId {
        if self.of[i] < REMOTE { self.numbering.global(self.of[i] as usize) } else { NO_ID }
    }

    pub fn update_ghosts(&mut self, halo: &Halo) -> Result<()> {
        for (i, global_id) in halo.send(Direction::ToGhosts, |i| self.id_of(i))? {
            self.of[i] = if global_id == NO_ID { FINE } else { self.numbering.local(global_id) };
        }
        Ok(())
    }

    /// Gives each node that is [`REMOTE`] to the first rank that has claimed it.
    pub fn resolve_remote(&mut self, halo: &Halo) -> Result<()> {
        for (i, global_id) in halo.send(Direction::ToOwners, |i| self.id_of(i))? {
            if self.of[i] == REMOTE && global_id != NO_ID {
                self.of[i] = self.numbering.local(global_id);
            }
        }
        Ok(())
    }
}
