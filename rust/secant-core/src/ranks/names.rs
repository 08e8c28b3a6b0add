//! How a rank numbers nodes: its own come first, and then the ghosts, which are those of other ranks that it has met.

use std::collections::HashMap;

use super::Peers;

/// A node's owner above its number there. It is exact as a float.
pub type Name = u64;

pub fn name(rank: usize, node: usize) -> Name {
    (rank as u64) << 32 | node as u64
}

/// The owner, and the number there.
pub fn address(name: Name) -> (usize, usize) {
    ((name >> 32) as usize, name as u32 as usize)
}

#[derive(Clone)]
pub struct Names {
    pub peers: Peers,
    pub own: usize,
    /// The unknowns of a node.
    pub width: usize,
    pub(super) ghosts: Vec<Name>,
    places: HashMap<Name, u32>,
}

impl Names {
    pub fn new(peers: &Peers, own: usize, width: usize) -> Self {
        Self { peers: peers.clone(), own, width, ghosts: Vec::new(), places: HashMap::new() }
    }

    /// With the ghosts.
    pub fn count(&self) -> usize {
        self.own + self.ghosts.len()
    }

    pub fn of(&self, place: usize) -> Name {
        place.checked_sub(self.own).map_or_else(|| name(self.peers.rank(), place), |ghost| self.ghosts[ghost])
    }

    /// A ghost that is new gets the next place.
    pub fn place(&mut self, name: Name) -> u32 {
        let ((rank, node), next) = (address(name), self.count() as u32);
        if rank == self.peers.rank() {
            return node as u32;
        }
        *self.places.entry(name).or_insert_with(|| {
            self.ghosts.push(name);
            next
        })
    }
}
