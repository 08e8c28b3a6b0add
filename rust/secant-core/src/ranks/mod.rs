//! Messages for what several ranks build and use together, such as a multigrid. Each rank owns some nodes, and
//! knows as ghosts those of the others that its rows reach.

mod communicator;
mod halo;
mod numbering;

pub use communicator::Communicator;
pub use halo::{Direction, Exchange, Halo, Lists};
pub use numbering::{GlobalId, LocalNumbering, global_id, owner_and_index};

use crate::{Error, Result};

/// The bytes that go to or come from each of some ranks, whose messages lie end to end.
pub type Sizes = [(usize, usize)];

/// Waits for an exchange, and copies out the bytes that have arrived.
pub type Pending<'a> = Box<dyn FnOnce(&mut [u8]) -> Result<()> + 'a>;

/// The messages between the processes.
pub trait Network: Send + Sync {
    fn rank(&self) -> usize;
    fn ranks(&self) -> usize;
    fn allreduce(&self, values: &mut [f64]) -> Result<()>;

    /// Sends each rank one number, and returns the one from each.
    fn alltoall(&self, counts: &[u64]) -> Result<Vec<u64>>;
    /// Posts the sends and the receives, and does not wait for them.
    fn start_exchange(&self, outgoing: &[u8], sends: &Sizes, receives: &Sizes) -> Result<Pending<'_>>;
    /// Every process calls this with its error, if it has one, and gets the one to end with.
    fn share(&self, error: Option<Error>) -> Error;
}
