//! Messages for what several ranks build and use together, such as a multigrid. Each rank owns some nodes, and
//! knows as ghosts those of the others that its rows reach.

mod communicator;
mod halo;
mod numbering;

pub use communicator::Communicator;
pub use halo::{Direction, Halo, Lists};
pub use numbering::{GlobalId, LocalNumbering, global_id, owner_and_index};

use crate::{Error, Result};

/// The bytes that go to or come from each of some ranks, whose messages lie end to end.
pub type Sizes = [(usize, usize)];

/// The messages between the processes.
pub trait Network: Send + Sync {
    fn rank(&self) -> usize;
    fn ranks(&self) -> usize;
    fn allreduce(&self, values: &mut [f64]) -> Result<()>;
    /// Starts to send the entries that the neighbours need, and to receive theirs.
    fn start_exchange(&self, outgoing: Vec<f64>) -> Result<()>;
    fn finish_exchange(&self, incoming: &mut [f64]) -> Result<()>;
    /// Sends each rank one number, and returns the one from each.
    fn alltoall(&self, counts: &[u64]) -> Result<Vec<u64>>;
    fn trade(&self, outgoing: (&[u8], &Sizes), incoming: (&mut [u8], &Sizes)) -> Result<()>;
    /// Every process calls this with its error, if it has one, and gets the one to end with.
    fn share(&self, error: Option<Error>) -> Error;
}
