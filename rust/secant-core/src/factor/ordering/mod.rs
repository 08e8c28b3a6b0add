//! The order of elimination, which decides what a factor costs.

mod dissection;

mod minimum_degree;
mod refinement;
mod separator;
mod tree;

use std::sync::Arc;

pub use tree::Tree;

use super::costs;
use crate::runtime::{Lease, Space};
use crate::sparse::CsrView;
use crate::sparse::graph::{Graph, Groups};
use crate::{Error, Result};

pub struct Ordering {
    pub graph: Arc<Graph>,
    /// The rows that each vertex stands for.
    pub groups: Groups,
    pub tree: Tree,
    _lease: Lease,
}

impl Ordering {
    /// By minimum degree or nested dissection, whichever is predicted to be done sooner.
    pub fn new(space: &Space, matrix: CsrView<f64>) -> Result<Self> {
        let rough = space.budget.lease(4 * matrix.entries() + 32 * matrix.rows())?;
        let (graph, groups) = Graph::of(matrix);
        drop(rough);
        space.poll()?;
        let (n, edges, graph) = (graph.len(), graph.edges.len(), Arc::new(graph));
        let (lease, _scratch) = space.budget.lease_both(4 * edges + 24 * n + 8 * matrix.rows(), 16 * edges + 48 * n)?;
        let longest = (0..n).map(|v| graph.span(v).len()).max().unwrap_or(0);
        let is_mesh = edges > 3 * n && longest * n < 20 * edges;
        let dissected = || Tree::new(space, &graph, dissection::order(&space.for_work(20 * edges), &graph)?);
        let tree = if is_mesh && costs::minimum_degree(n, edges) > costs::LONG_BY_DEGREE {
            dissected()?
        } else {
            let tree = Tree::new(space, &graph, by_degree(space, &graph)?)?;
            // Dissection can be expected to save half of the work.
            let other = (tree.cost() > 2.0 * costs::dissection(n, edges)).then(dissected).transpose()?;
            other.filter(|other| other.cost() < tree.cost()).unwrap_or(tree)
        };
        Ok(Self { graph, groups, tree, _lease: lease })
    }
}

fn by_degree(space: &Space, graph: &Arc<Graph>) -> Result<Vec<u32>> {
    let (cost, graph) = (costs::minimum_degree(graph.len(), graph.edges.len()), graph.clone());
    let needed = 4 * graph.edges.len();
    space
        .interruptibly(cost, move || secant_factor::minimum_degree(&graph.starts, &graph.edges))?
        .ok_or(Error::Memory { needed, limit: None })
}
