//! The map between local and global numbers. A rank's own nodes come first, and then its ghosts, which are the nodes of
//! other ranks that its rows refer to.

use std::collections::HashMap;

use super::Communicator;

/// A node's owner in the high 32 bits, and its index there in the low ones. It is exact as a float.
pub type GlobalId = u64;

pub fn global_id(rank: usize, node: usize) -> GlobalId {
    (rank as u64) << 32 | node as u64
}

/// The owner, and the number there.
pub fn owner_and_index(global_id: GlobalId) -> (usize, usize) {
    ((global_id >> 32) as usize, global_id as u32 as usize)
}

#[derive(Clone)]
pub struct LocalNumbering {
    pub comm: Communicator,
    pub own: usize,
    /// The unknowns of a node.
    pub width: usize,
    pub(super) ghosts: Vec<GlobalId>,
    indices: HashMap<GlobalId, u32>,
}

impl LocalNumbering {
    pub fn new(comm: &Communicator, own: usize, width: usize) -> Self {
        Self { comm: comm.clone(), own, width, ghosts: Vec::new(), indices: HashMap::new() }
    }

    /// With the ghosts.
    pub fn count(&self) -> usize {
        self.own + self.ghosts.len()
    }

    pub fn global(&self, index: usize) -> GlobalId {
        index.checked_sub(self.own).map_or_else(|| global_id(self.comm.rank(), index), |ghost| self.ghosts[ghost])
    }

    /// The local index. A ghost that is new gets the next one.
    pub fn local(&mut self, global_id: GlobalId) -> u32 {
        let ((rank, node), next) = (owner_and_index(global_id), self.count() as u32);
        if rank == self.comm.rank() {
            return node as u32;
        }
        *self.indices.entry(global_id).or_insert_with(|| {
            self.ghosts.push(global_id);
            next
        })
    }
}
