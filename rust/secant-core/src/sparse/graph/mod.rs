//! The graph of a symmetric matrix, with weighted vertices and edges.

mod balance;
mod breadth_first;
mod colouring;
pub mod union_find;

use std::ops::Range;

pub use balance::balancing_signs;
pub use breadth_first::{Separators, breadth_first, separators};
pub use colouring::{Colouring, colours};

use crate::Result;
use crate::kernels::hash::quick_mix;
use crate::runtime::Space;
use crate::sparse::CsrView;
use crate::sparse::probing::{block_size, is_scattered};

pub const NONE: u32 = u32::MAX;

#[derive(Default)]
pub struct Graph {
    pub starts: Vec<u32>,
    pub edges: Vec<u32>,
    /// Of the edges; empty if all are 1.
    pub edge_weights: Vec<u32>,
    pub weights: Vec<u32>,
}

/// Vertices in groups.
pub struct Groups {
    pub of: Vec<u32>,
    pub starts: Vec<u32>,
    pub members: Vec<u32>,
}

impl Groups {
    pub fn new(of: Vec<u32>, count: usize) -> Self {
        let (mut starts, mut members) = (vec![0u32; count + 2], vec![0; of.len()]);
        of.iter().for_each(|&group| starts[group as usize + 2] += 1);
        (0..count).for_each(|group| starts[group + 2] += starts[group + 1]);
        for (v, &group) in of.iter().enumerate() {
            let next = &mut starts[group as usize + 1];
            (members[*next as usize], *next) = (v as u32, *next + 1);
        }
        starts.pop();
        Self { of, starts, members }
    }

    pub fn count(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline(always)]
    pub fn members(&self, group: usize) -> &[u32] {
        &self.members[self.starts[group] as usize..self.starts[group + 1] as usize]
    }
}

/// The supervariables: the unknowns of a node of this `size`, or else rows with the same columns. Any ordering would
/// keep them together. Those of a scattered matrix are numbered breadth first, so that neighbours lie near in memory.
fn supervariables(space: &Space, matrix: CsrView<f64>, size: usize) -> Result<Groups> {
    let n = matrix.rows();
    let firsts = if size > 1 {
        space.tabulate(n, |i| (i / size * size) as u32)?
    } else {
        let keys = &space.tabulate(n, |i| matrix.row(i).0.iter().fold(0u32, |sum, &j| sum.wrapping_add(j)))?[..];
        space.tabulate(n, |i| {
            let row = matrix.row(i).0;
            let is_identical = |&&j: &&u32| keys[j as usize] == keys[i] && matrix.row(j as usize).0 == row;
            row.iter().take_while(|&&j| (j as usize) < i).find(is_identical).map_or(i as u32, |&j| j)
        })?
    };
    let reached = is_scattered(matrix).then(|| breadth_first(space, matrix, size, 0, |_, _| {})).transpose()?;
    let (mut of, mut count) = (vec![NONE; n], 0);
    for k in 0..n / size {
        let first = firsts[size * reached.as_ref().map_or(k, |reached| reached[k] as usize)] as usize;
        if of[first] == NONE {
            (of[first], count) = (count, count + 1);
        }
    }
    (0..n).for_each(|i| of[i] = of[firsts[i] as usize]);
    Ok(Groups::new(of, count as usize))
}

/// An even share of `0..count` for each thread.
fn shares(space: &Space, count: usize) -> Vec<Range<usize>> {
    let parts = space.threads();
    (0..parts).map(|part| count * part / parts..count * (part + 1) / parts).collect()
}

impl Graph {
    /// With a vertex for each group of rows.
    pub fn of(space: &Space, matrix: CsrView<f64>) -> Result<(Self, Groups)> {
        let (space, size) = (&space.for_work(matrix.entries()), block_size(matrix));
        let groups = supervariables(space, matrix, size)?;
        let count = groups.count();
        // Of rows with the same columns, one will do.
        let rows = |group: usize| &groups.members(group)[..size];
        let edges = (matrix.starts, &matrix.columns[..matrix.entries()], &[][..]);
        let mut graph = contracted::<false, _>(space, edges, &groups, rows);
        graph.weights = (0..count).map(|group| groups.members(group).len() as u32).collect();
        let signed = |v: usize, u: u32| {
            let hash = quick_mix(u64::from(u.min(v as u32)) << 32 | u64::from(u.max(v as u32)));
            if (u as usize) < v { hash } else { hash.wrapping_neg() }
        };
        let of_vertex = |v: usize| graph.neighbours(v).iter().fold(0u64, |sum, &u| sum.wrapping_add(signed(v, u)));
        let sums = space.map(shares(space, count), |range| range.map(of_vertex).fold(0, u64::wrapping_add));
        // A stored zero need not have its mirror image.
        if sums.into_iter().fold(0, u64::wrapping_add) != 0 {
            graph = graph.mirrored();
        }
        Ok((graph, groups))
    }

    fn followed_by(mut self, later: Self) -> Self {
        self.starts.extend(later.starts[1..].iter().map(|start| start + self.edges.len() as u32));
        self.edges.extend_from_slice(&later.edges);
        self.edge_weights.extend_from_slice(&later.edge_weights);
        self
    }

    fn mirrored(self) -> Self {
        let pairs = (0..self.len() as u32)
            .flat_map(|v| self.neighbours(v as usize).iter().flat_map(move |&u| [(v, u), (u, v)]));
        let mut pairs: Vec<_> = pairs.collect();
        pairs.sort_unstable();
        pairs.dedup();
        let starts = (0..=self.len() as u32).map(|v| pairs.partition_point(|pair| pair.0 < v) as u32).collect();
        Self { starts, edges: pairs.into_iter().map(|pair| pair.1).collect(), ..self }
    }

    #[allow(clippy::len_without_is_empty)]
    pub fn len(&self) -> usize {
        self.weights.len()
    }

    #[inline(always)]
    pub fn span(&self, v: usize) -> Range<usize> {
        self.starts[v] as usize..self.starts[v + 1] as usize
    }

    #[inline(always)]
    pub fn neighbours(&self, v: usize) -> &[u32] {
        &self.edges[self.span(v)]
    }

    pub fn contracted(&self, space: &Space, groups: &Groups) -> Self {
        let edges = (&self.starts[..], &self.edges[..], &self.edge_weights[..]);
        let coarse = contracted::<true, _>(space, edges, groups, |group| groups.members(group));
        Self { weights: self.weights_of(groups), ..coarse }
    }

    pub fn weights_of(&self, groups: &Groups) -> Vec<u32> {
        (0..groups.count()).map(|group| groups.members(group).iter().map(|&v| self.weights[v as usize]).sum()).collect()
    }

    /// The graph on the vertices that are `chosen`. `places` is `NONE` for all others that they touch.
    pub fn part(&self, chosen: &[u32], places: &[u32]) -> Self {
        let (mut starts, mut count) = (Vec::with_capacity(chosen.len() + 1), 0);
        let mut edges = vec![0; chosen.iter().map(|&v| self.span(v as usize).len()).sum()];
        starts.push(0);
        for &v in chosen {
            let (row, neighbours) = (&mut edges[count..], self.neighbours(v as usize));
            let mut is_whole = true;
            for (slot, &u) in row.iter_mut().zip(neighbours) {
                *slot = places[u as usize];
                is_whole &= *slot != NONE;
            }
            if is_whole {
                count += neighbours.len();
            } else {
                let kept = neighbours.iter().map(|&u| places[u as usize]).filter(|&place| place != NONE);
                count += row.iter_mut().zip(kept).map(|(slot, place)| *slot = place).count();
            }
            starts.push(count as u32);
        }
        edges.truncate(count);
        let mut edge_weights = Vec::new();
        if !self.edge_weights.is_empty() {
            let kept = chosen
                .iter()
                .flat_map(|&v| self.span(v as usize))
                .filter(|&at| places[self.edges[at] as usize] != NONE);
            edge_weights.reserve_exact(count);
            edge_weights.extend(kept.map(|at| self.edge_weights[at]));
        }
        Self { starts, edges, edge_weights, weights: chosen.iter().map(|&v| self.weights[v as usize]).collect() }
    }
}

/// The edges of the groups, which are those of their `members`. With `WEIGHS`, an edge is as strong as all that it
/// stands for.
fn contracted<'a, const WEIGHS: bool, F: Fn(usize) -> &'a [u32] + Sync>(
    space: &Space,
    edges: (&[u32], &[u32], &[u32]),
    groups: &Groups,
    members: F,
) -> Graph {
    let piece = |range| contracted_range::<WEIGHS, _>(edges, groups, range, &members);
    space.map(shares(space, groups.count()), piece).into_iter().reduce(Graph::followed_by).unwrap_or_default()
}

fn contracted_range<'a, const WEIGHS: bool, F: Fn(usize) -> &'a [u32]>(
    (starts, edges, edge_weights): (&[u32], &[u32], &[u32]),
    groups: &Groups,
    range: Range<usize>,
    members: F,
) -> Graph {
    let (count, of) = (groups.count(), &groups.of[..]);
    let mut coarse = Graph { starts: Vec::with_capacity(range.len() + 1), ..Graph::default() };
    coarse.starts.push(0);
    coarse.edges.reserve(edges.len() * range.len() / of.len().max(1));
    let (mut sums, mut found) = (vec![0u32; count], Vec::new());
    for group in range {
        let mut new = 0;
        sums[group] = 1;
        for &v in members(group) {
            let span = starts[v as usize] as usize..starts[v as usize + 1] as usize;
            if found.len() <= new + span.len() {
                found.resize(2 * (new + span.len()) + 1, 0);
            }
            let (found, edge_weights) = (&mut found[..], edge_weights.get(span.clone()).unwrap_or_default());
            for (at, &u) in edges[span].iter().enumerate() {
                let other = of[u as usize];
                let sum = &mut sums[other as usize];
                found[new] = other;
                new += usize::from(*sum == 0);
                *sum += edge_weights.get(at).map_or(1, |&edge_weight| edge_weight);
            }
        }
        sums[group] = 0;
        coarse.edges.extend_from_slice(&found[..new]);
        let totals = found[..new].iter().map(|&other| std::mem::take(&mut sums[other as usize]));
        if WEIGHS {
            coarse.edge_weights.extend(totals)
        } else {
            totals.for_each(drop)
        }
        coarse.starts.push(coarse.edges.len() as u32);
    }
    coarse
}
