//! What a coarsening decides: the coarse node, if any, that each fine one is or belongs to.

use super::gathering::coarse_names;
use crate::Result;
use crate::ranks::{Halo, Name, Names, Way};
use crate::runtime::{Space, Vector};

pub const FINE: u32 = u32::MAX;
/// For a time: it belongs to a coarse node that another rank knows.
pub const FOREIGN: u32 = FINE - 1;
const NAMELESS: Name = Name::MAX;

pub struct Labels {
    /// For each fine node and ghost, a place among `names`, or [`FINE`].
    pub of: Vector<u32>,
    pub names: Names,
    /// The coarse nodes of all the ranks.
    pub whole: usize,
}

impl Labels {
    /// `of` refers to `count` coarse nodes with `width` unknowns, which this rank has chosen.
    pub fn new(halo: &Halo, of: Vector<u32>, count: usize, width: usize) -> Result<Self> {
        let (names, whole) = coarse_names(&halo.peers, count, width)?;
        Ok(Self { of, names, whole })
    }

    /// Numbers the unknowns that are marked.
    pub fn numbering(space: &Space, halo: &Halo, is_coarse: &[u8]) -> Result<Self> {
        let (mut of, mut count) = (Vector::filled(&space.budget, halo.nodes(), 0u32)?, 0);
        for (label, &mark) in of[..halo.own].iter_mut().zip(is_coarse) {
            *label = if mark == 1 { count } else { FINE };
            count += u32::from(mark == 1);
        }
        let mut labels = Self::new(halo, of, count as usize, 1)?;
        labels.tell_ghosts(halo).map(|()| labels)
    }

    /// The coarse nodes that this rank knows.
    pub fn count(&self) -> usize {
        self.names.count()
    }

    fn name(&self, i: usize) -> Name {
        if self.of[i] < FOREIGN { self.names.of(self.of[i] as usize) } else { NAMELESS }
    }

    pub fn tell_ghosts(&mut self, halo: &Halo) -> Result<()> {
        for (i, name) in halo.send(Way::ToGhosts, |i| self.name(i))? {
            self.of[i] = if name == NAMELESS { FINE } else { self.names.place(name) };
        }
        Ok(())
    }

    /// Gives each node that is [`FOREIGN`] to the first rank that has claimed it.
    pub fn tell_owners(&mut self, halo: &Halo) -> Result<()> {
        for (i, name) in halo.send(Way::ToOwners, |i| self.name(i))? {
            if self.of[i] == FOREIGN && name != NAMELESS {
                self.of[i] = self.names.place(name);
            }
        }
        Ok(())
    }
}
