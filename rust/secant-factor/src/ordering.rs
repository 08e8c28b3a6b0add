//! Approximate minimum degree (Amestoy, Davis and Duff 1996).

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::amd;

/// The vertices of a graph in their order of elimination; `None` without the memory for it.
pub fn minimum_degree(starts: &[u32], edges: &[u32]) -> Option<Vec<u32>> {
    let n = starts.len() - 1;
    let (mut order, mut places) = (vec![0; n], vec![0; n]);
    let graph = SymbolicSparseColMatRef::new_unsorted_checked(n, n, starts, None, edges);
    let mut scratch = MemBuffer::try_new(amd::order_maybe_unsorted_scratch::<u32>(n, edges.len())).ok()?;
    amd::order_maybe_unsorted(&mut order, &mut places, graph, Default::default(), MemStack::new(&mut scratch)).ok()?;
    Some(order)
}
