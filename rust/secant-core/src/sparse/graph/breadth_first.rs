//! Breadth-first search in the graph of a matrix, which gives Cuthill and McKee's (1969) order.

use crate::Result;
use crate::runtime::{Space, Vector};
use crate::sparse::CsrView;

/// The columns of the row this far ahead in the queue are prefetched.
const AHEAD: usize = 8;

/// Lists the nodes of `block` rows in the order that the search reaches them, with one spare place at the end.
///
/// It starts at `root`, and takes any other connected parts in turn. `visit` is called after each node, with that
/// node's place in the list and the list so far.
#[inline]
pub fn breadth_first(
    space: &Space,
    matrix: CsrView<f64>,
    block: usize,
    root: usize,
    mut visit: impl FnMut(usize, &[u32]),
) -> Result<Vector<u32>> {
    let (count, mut head, mut tail) = (matrix.rows() / block, 0, 0);
    let mut order = Vector::filled(&space.budget, count + 1, 0u32)?;
    let (queue, seen) = (&mut order[..], &mut Vector::filled(&space.budget, count, 0u8)?[..]);
    for root in (root..count).chain(0..root) {
        // A node is always written and only counted if it is new, which saves a branch that cannot be predicted.
        queue[tail] = root as u32;
        tail += usize::from(std::mem::replace(&mut seen[root], 1) == 0);
        while head < tail {
            if head % (1 << 14) == 0 {
                space.poll()?;
            }
            if head + AHEAD < tail {
                matrix.prefetch_columns(queue[head + AHEAD] as usize * block);
            }
            for &j in matrix.row(queue[head] as usize * block).0 {
                let j = if block == 1 { j } else { j / block as u32 };
                queue[tail] = j;
                tail += usize::from(std::mem::replace(&mut seen[j as usize], 1) == 0);
            }
            visit(head, &queue[..tail]);
            head += 1;
        }
    }
    Ok(order)
}

/// The most vertices at one distance from the root. Each such level separates the graph.
pub fn widest_level(space: &Space, matrix: CsrView<f64>) -> Result<usize> {
    let (mut widest, mut level_end) = (matrix.rows().min(1), 0);
    breadth_first(space, matrix, 1, 0, |place, reached| {
        if place + 1 >= level_end {
            (widest, level_end) = (widest.max(reached.len() - place - 1), reached.len());
        }
    })?;
    Ok(widest)
}
