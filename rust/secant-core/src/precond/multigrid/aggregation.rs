//! Aggregates (Vaněk, Mandel and Brezina 1996): a node and its strong neighbours, where all of those are
//! free. The nodes that are left over join the aggregate that they are tied to most strongly.

use super::labels::{FINE, FOREIGN, Labels};
use super::strength::Graph;
use crate::Result;
use crate::ranks::{Halo, Way};
use crate::runtime::{Space, Vector};

/// Each aggregate will have `width` unknowns. A node without strong neighbours stays outside all of them.
pub fn aggregate(space: &Space, graph: Graph, halo: &Halo, width: usize) -> Result<Labels> {
    let (mut cores, mut count) = (Vector::filled(&space.budget, halo.nodes(), FINE)?, 0);
    for is_own_turn in halo.peers.turns() {
        if is_own_turn {
            count = claim(space, graph, &mut cores)?;
        }
        for way in [Way::ToOwners, Way::ToGhosts] {
            for (i, is_taken) in halo.send(way, |i| u8::from(cores[i] != FINE))? {
                cores[i] = cores[i].min(if is_taken == 1 { FOREIGN } else { FINE });
            }
        }
    }
    let mut labels = Labels::new(halo, cores, count, width)?;
    labels.tell_owners(halo)?;
    labels.tell_ghosts(halo)?;
    let cores = &std::mem::replace(&mut labels.of, Vector::filled(&space.budget, halo.nodes(), 0u32)?)[..];
    space.fill(&mut labels.of[..halo.own], |i| {
        let ties = || graph.weights(i).filter(|&(j, _)| cores[j] != FINE);
        let strongest =
            || ties().fold((FINE, 0.0), |best, (j, weight)| if weight > best.1 { (cores[j], weight) } else { best }).0;
        if cores[i] == FINE { strongest() } else { cores[i] }
    })?;
    labels.tell_ghosts(halo).map(|()| labels)
}

/// Makes the aggregates around this rank's nodes, and returns how many.
fn claim(space: &Space, graph: Graph, cores: &mut [u32]) -> Result<usize> {
    let mut count = 0;
    for i in 0..graph.len() {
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
    Ok(count as usize)
}
