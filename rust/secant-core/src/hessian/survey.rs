//! Two differences that move a few variables, and so show a few columns of the Hessian.
//!
//! The second moves each of them by another multiple of its first step. In a row that meets only one of them, the ratio of
//! the two differences names it, and the ratio's error is that of the differences.

use super::steps::{LONGEST_MULTIPLE, Site};
use super::{Partition, Pattern};
use crate::Result;
use crate::runtime::{Space, Vector};
use crate::saved::saved_fields;
use crate::sparse::probing::{LARGEST_NODE, sample};

/// The columns that are sampled.
const MOST_COLUMNS: usize = 32;
/// One column in these many is sampled at most, so that few rows meet two.
const ROWS_FOR_EACH_COLUMN: usize = 100;
/// A Hessian counts as dense if those columns reach this share of the rows.
const DENSE_SHARE: f64 = 0.7;
/// A ratio names a column if it is within this many times the median error.
const MATCH: f64 = 30.0;
/// The variables go by nodes if the columns fill this share of the nodes' rows that they reach.
const FULL_BLOCKS: f64 = 0.85;
/// They do so too if the columns reach only this share of the nodes that they would reach out of alignment.
const ALIGNED: f64 = 0.82;
/// A column is dominant if its other entries add up to less than this share of the diagonal one. Jacobi then gains a
/// digit in five iterations of CG.
const DOMINANT: f64 = 0.9;
/// This share of the columns need not be.
const MOST_NOT_DOMINANT: f64 = 0.1;
/// The columns may be those of a stencil if at most this share of their entries lie on a diagonal that only one reaches.
const MOST_ALONE: f64 = 0.1;
/// A stencil's rows may be this many times as long as the columns. Longer ones are a band around some other pattern.
const STENCIL_SLACK: f64 = 2.5;
/// A stencil is taken as one of full blocks if that makes its rows at most this many times as long.
const BLOCK_SLACK: f64 = 1.35;

pub(super) struct Survey {
    columns: Vec<usize>,
}

/// The error of an entry of a difference.
#[derive(Clone, Copy, Default)]
pub(super) struct Noise {
    /// Over that entry.
    pub relative: f64,
    /// Over the largest entry of its column.
    pub absolute: f64,
}

saved_fields!(Noise: relative, absolute);

/// What the two differences show.
pub(super) struct Findings {
    pub noise: Noise,
    /// `(row, column)`
    entries: Vec<(usize, usize)>,
    /// The number of those columns.
    columns: usize,
}

/// The multiple of the second difference for the `k`th column.
fn multiple(k: usize) -> f64 {
    LONGEST_MULTIPLE / 4.0 * (1.0 + k as f64 / MOST_COLUMNS as f64)
}

impl Survey {
    /// The first and the last column show the wrap of a periodic grid. Every other sample is where the gradient is large,
    /// since many entries vanish where a run has not yet moved. Those are also the likely places of a variable that
    /// every row depends on, so a survey that `is_random` does without them.
    pub fn new(site: Site, is_random: bool, may_move: impl Fn(usize) -> bool) -> Self {
        let (n, g) = (site.x.len(), site.g);
        let count = (n / ROWS_FOR_EACH_COLUMN).clamp(1, MOST_COLUMNS);
        let column = |(k, random): (usize, usize)| {
            let mut stretch = (k * n / count..(k + 1) * n / count).filter(|&j| may_move(j));
            match k {
                _ if is_random => Some(random).filter(|&j| may_move(j)),
                0 => stretch.next(),
                _ if k + 1 == count => stretch.next_back(),
                _ if k % 2 == 0 && may_move(random) => Some(random),
                _ => stretch.max_by(|&a, &b| g[a].abs().total_cmp(&g[b].abs())),
            }
        };
        Self { columns: sample(n, count).enumerate().filter_map(column).collect() }
    }

    pub fn displacement(&self, site: Site, steps: &[f64], is_second: bool) -> Result<Vector<f64>> {
        let mut displacement = site.space.zeros()?;
        for (k, &j) in self.columns.iter().enumerate() {
            displacement[j] = site.random_step(j, steps[j], 0) * if is_second { multiple(k) } else { 1.0 };
        }
        Ok(displacement)
    }

    /// The mean entries of a row with full blocks of this `size`, by the first difference; `None` if the Hessian is dense,
    /// or the gradient random.
    pub fn row_length(&self, first: &[f64], size: usize) -> Option<f64> {
        let reached = first.chunks(size).filter(|node| node.iter().any(|&entry| entry != 0.0)).count();
        let share = (reached * size) as f64 / first.len() as f64;
        (share < DENSE_SHARE).then(|| -(1.0 - share).ln() * first.len() as f64 / self.columns.len().max(1) as f64)
    }

    /// The rows that the columns reach in a symmetric `pattern`.
    pub fn rows_in(&self, pattern: &Pattern) -> Vec<usize> {
        self.columns.iter().flat_map(|&j| pattern.row(j)).map(|&i| i as usize).collect()
    }

    /// Of the rows that a `given` pattern keeps out of a difference: the share that has changed all the same, and their
    /// share of the sum of all the changes.
    pub fn outside(&self, site: Site, given: &Partition, difference: &[f64]) -> [f64; 2] {
        let (inside, counts) = (self.rows_in(&given.pattern), |i: usize| !(given.is_long(i) || site.is_fixed(i)));
        let mut is_outside = Vec::from_iter((0..difference.len()).map(counts));
        inside.iter().for_each(|&i| is_outside[i] = false);
        let outside = Vec::from_iter((0..difference.len()).filter(|&i| is_outside[i]).map(|i| difference[i].abs()));
        let (changed, sum) = (outside.iter().filter(|&&change| change != 0.0).count(), outside.iter().sum::<f64>());
        let whole = sum + inside.iter().map(|&i| difference[i].abs()).sum::<f64>();
        [changed as f64 / outside.len().max(1) as f64, sum / whole]
    }

    /// Whether the diagonal entry outweighs the rest of nearly every column, so that the Hessian is well conditioned.
    pub fn is_dominant(&self, pattern: &Pattern, difference: &[f64]) -> bool {
        let beside =
            |j: usize| pattern.row(j).iter().map(|&i| difference[i as usize].abs()).sum::<f64>() - difference[j].abs();
        let weak = self.columns.iter().filter(|&&j| beside(j) > DOMINANT * difference[j].abs()).count();
        weak as f64 <= MOST_NOT_DOMINANT * self.columns.len() as f64
    }

    /// It looks at these `rows` of the differences.
    pub fn findings(&self, rows: &[usize], [first, second]: [&[f64]; 2]) -> Findings {
        let named = rows.iter().copied().filter(|&i| second[i] != 0.0).map(|i| {
            let ratio = second[i] / first[i];
            let nearest = ((ratio / multiple(0) - 1.0) * MOST_COLUMNS as f64).round() as usize;
            let k = nearest.min(self.columns.len().saturating_sub(1));
            (i, k, (ratio / multiple(k) - 1.0).abs().min(1.0))
        });
        let mut named = Vec::from_iter(named);
        let median = |mut errors: Vec<f64>| {
            errors.sort_by(f64::total_cmp);
            errors.get(errors.len() / 2).map_or(1.0, |middle| middle.max(f64::EPSILON))
        };
        let relative = median(named.iter().map(|&(.., error)| error).collect());
        named.retain(|&(_, k, error)| k < self.columns.len() && error <= MATCH * relative.max(f64::EPSILON.sqrt()));
        let mut largest = [0.0f64; MOST_COLUMNS];
        named.iter().for_each(|&(i, k, _)| largest[k] = largest[k].max(second[i].abs()));
        let absolute = median(named.iter().map(|&(i, k, error)| error * second[i].abs() / largest[k]).collect());
        Findings {
            noise: Noise { relative, absolute },
            entries: named.iter().map(|&(i, k, _)| (i, self.columns[k])).collect(),
            columns: self.columns.len(),
        }
    }
}

/// The variables of a node, by the rows that a difference has changed. Those fill the nodes that they reach, or at least
/// reach fewer of them than they would if each node began a row later.
pub(super) fn node_size(difference: &[f64]) -> usize {
    let reached = |skipped: usize, size: usize| {
        difference[skipped..].chunks(size).filter(|node| node.iter().any(|&entry| entry != 0.0)).count() as f64
    };
    let sizes = (2..=LARGEST_NODE).filter(|&size| difference.len().is_multiple_of(size));
    let judged =
        sizes.map(|size| (size, reached(0, size) / reached(1, size), reached(0, 1) / (reached(0, size) * size as f64)));
    let likely = judged.filter(|&(_, alignment, fill)| alignment <= ALIGNED || fill >= FULL_BLOCKS);
    likely.min_by(|a, b| a.1.total_cmp(&b.1)).map_or(1, |(size, ..)| size)
}

/// Diagonals of nodes that hold the sampled columns.
struct Stencil {
    node_size: usize,
    distances: Vec<usize>,
    /// The mean entries of a row that has them all.
    row_length: f64,
    /// The same for the blocks that the columns have.
    sampled_length: f64,
}

impl Findings {
    /// A diagonal that only one column reaches is left out. `None` if there are many such.
    fn diagonals(&self, n: usize, size: usize) -> Option<Stencil> {
        let mut blocks =
            Vec::from_iter(self.entries.iter().map(|&(i, j)| ((i / size).abs_diff(j / size), j, i / size)));
        blocks.sort_unstable();
        blocks.dedup();
        let shared =
            Vec::from_iter(blocks.chunk_by(|a, b| a.0 == b.0).filter(|same| same[0].1 != same[same.len() - 1].1));
        let distances = Vec::from_iter(shared.iter().map(|same| same[0].0).filter(|&distance| distance > 0));
        let beside = distances.iter().map(|distance| 2.0 * (n - distance * size) as f64 / n as f64).sum::<f64>();
        let covered = shared.iter().map(|same| same.len()).sum::<usize>() as f64;
        let (row_length, sampled_length) =
            (size as f64 * (1.0 + beside), (size * blocks.len()) as f64 / self.columns as f64);
        (covered >= (1.0 - MOST_ALONE) * blocks.len() as f64).then_some(Stencil {
            node_size: size,
            distances,
            row_length,
            sampled_length,
        })
    }

    /// The pattern of nodes and their size, if the columns lie on a few diagonals, as those of a structured grid do.
    pub fn stencil(&self, space: &Space) -> Result<Option<(Pattern, usize)>> {
        let n = space.len();
        let sizes = (1..=LARGEST_NODE).rev().filter(|&size| n.is_multiple_of(size));
        let stencils = Vec::from_iter(sizes.filter_map(|size| self.diagonals(n, size)));
        let shortest = stencils.iter().map(|stencil| stencil.row_length).fold(f64::INFINITY, f64::min);
        let best = stencils.into_iter().find(|stencil| stencil.row_length <= BLOCK_SLACK * shortest);
        let Some(Stencil { node_size, distances, .. }) =
            best.filter(|best| best.row_length <= STENCIL_SLACK * best.sampled_length)
        else {
            return Ok(None);
        };
        let fill = |i: usize, row: &mut Vec<u32>| {
            let (before, after) =
                (distances.iter().rev().filter_map(|d| i.checked_sub(*d)), distances.iter().map(|d| i + d));
            row.extend(before.chain([i]).chain(after).filter(|&j| j < n / node_size).map(|j| j as u32));
        };
        Ok(Some((Pattern::from_rows(space, n / node_size, fill)?, node_size)))
    }
}
