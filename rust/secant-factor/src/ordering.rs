//! Approximate minimum degree (Amestoy, Davis and Duff 1996).

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::amd;

/// Only a vertex with this many times the mean degree may count as a hub.
const HUB_DEGREE: f64 = 10.0;

/// The vertices of a graph in their order of elimination; `None` without the memory for it.
pub fn minimum_degree(starts: &[u32], edges: &[u32]) -> Option<Vec<u32>> {
    let n = starts.len() - 1;
    let (mut order, mut places) = (vec![0; n], vec![0; n]);
    let graph = SymbolicSparseColMatRef::new_unsorted_checked(n, n, starts, None, edges);
    let mut scratch = MemBuffer::try_new(amd::order_maybe_unsorted_scratch::<u32>(n, edges.len())).ok()?;
    // A vertex costs the square of its degree, unless it has over `dense √n` neighbours and is simply put last.
    let dense = (HUB_DEGREE * edges.len() as f64 / (n.max(1) as f64).powf(1.5)).clamp(1.0, 10.0);
    let control = amd::Control { dense, ..Default::default() };
    amd::order_maybe_unsorted(&mut order, &mut places, graph, control, MemStack::new(&mut scratch)).ok()?;
    Some(order)
}
