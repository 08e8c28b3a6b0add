//! Process agglomeration. A rank owns the coarse nodes that it chose, until too few are left to repay its messages.
//! Then consecutive ranks hand theirs to the first of them, and keep them as ghosts.

use crate::Result;
use crate::ranks::{Communicator, LocalNumbering, global_id};

/// The unknowns that a rank should have at least. A level that is small enough to factor is thus on one.
const LEAST_UNKNOWNS: usize = 2_000;

/// Numbers this rank's `count` new nodes, which keep their local indices. Also returns how many all the ranks have.
pub fn coarse_numbering(comm: &Communicator, count: usize, width: usize) -> Result<(LocalNumbering, usize)> {
    let counts: Vec<usize> = comm.allgather(count as f64)?.into_iter().map(|count| count as usize).collect();
    let (rank, total) = (comm.rank(), counts.iter().sum::<usize>());
    let groups = (total * width / LEAST_UNKNOWNS).max(1);
    if count == 0 || groups >= counts.iter().filter(|&&count| count > 0).count() {
        return Ok((LocalNumbering::new(comm, count, width), total));
    }
    let mut before = 0;
    let group: Vec<usize> = counts
        .iter()
        .map(|&count| {
            before += count;
            (before - count) * groups / total
        })
        .collect();
    let members = || (0..counts.len()).filter(|&other| group[other] == group[rank] && counts[other] > 0);
    let leader = members().next().expect("this rank is one");
    let held = |ranks: usize| members().filter(|&other| other < ranks).map(|other| counts[other]).sum::<usize>();
    let mut numbering = LocalNumbering::new(comm, if leader == rank { held(counts.len()) } else { 0 }, width);
    let first = held(rank);
    for node in first..first + count {
        numbering.local(global_id(leader, node));
    }
    Ok((numbering, total))
}
