//! Aggregates (Vaněk, Mandel and Brezina 1996): a node and its strong neighbours, where all of those are
//! free. The nodes that are left over join the aggregate that they are tied to most strongly.

use super::splitting::{FINE, Labels};
use super::strength::Graph;
use crate::Result;
use crate::runtime::{Space, Vector};

/// A node without strong neighbours stays outside all of them.
pub fn aggregate(space: &Space, graph: Graph) -> Result<Labels> {
    let (n, mut count) = (graph.len(), 0);
    let cores = &mut Vector::filled(&space.budget, n, FINE)?[..];
    for i in 0..n {
        if i % (1 << 16) == 0 {
            space.poll()?;
        }
        if cores[i] != FINE {
            continue;
        }
        let neighbours = graph.neighbours(i);
        if !neighbours.is_empty() && neighbours.iter().all(|&j| cores[j as usize] == FINE) {
            neighbours.iter().for_each(|&j| cores[j as usize] = count);
            (cores[i], count) = (count, count + 1);
        }
    }
    let mut of = Vector::filled(&space.budget, n, 0u32)?;
    space.fill(&mut of, |i| {
        let ties = || graph.weights(i).filter(|&(j, _)| cores[j] != FINE);
        let strongest =
            || ties().fold((FINE, 0.0), |best, (j, weight)| if weight > best.1 { (cores[j], weight) } else { best }).0;
        if cores[i] == FINE { strongest() } else { cores[i] }
    })?;
    Ok(Labels { of, count: count as usize })
}
