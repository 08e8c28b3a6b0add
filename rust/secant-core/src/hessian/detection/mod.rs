//! The pattern of a Hessian on an unstructured mesh, from differences of the gradient alone.
//!
//! With a random step `hᵢ` for each node, `Aᵢⱼ = hᵢᵀHᵢⱼhⱼ` is a symmetric matrix of numbers. Two random [`Split`]s each put
//! an entry into a cell of its row. A cell with a single entry gives it. That entry and its mirror image are subtracted
//! from the cells of every split, which leaves others single, as in the peeling of an invertible Bloom lookup table
//! (Goodrich and Mitzenmacher 2011). The rows that stay open get further splits, until a few [`Guesses`] cover them.

mod guesses;
mod split;

use guesses::Guesses;
use split::{DEVIATIONS, Split, digits_for};

use super::Pattern;
use super::steps::Site;
use super::survey::Noise;
use crate::Result;
use crate::kernels::hash::uniform;
use crate::runtime::{Space, Vector};
use crate::saved::saved_fields;
use crate::sparse::graph::NONE;
use crate::sparse::probing::LARGEST_NODE;

/// Each of the first two splits has this many classes for each entry of a row. Peeling stalls below 0.33.
const CLASSES_FOR_EACH_ENTRY: f64 = 0.42;
/// Three classes part the most neighbours for their differences.
const LEAST_CLASSES: usize = 3;
/// Rows that are still open after these many splits are left so.
const MOST_SPLITS: usize = 7;
/// The search also ends if a split leaves this share of the rows that miss a strong entry.
const STALLED: f64 = 0.8;
/// The errors are taken to be at least these. A survey sees few rows, and the function may be nearly linear there.
const LEAST_NOISE: Noise = Noise { relative: 1e-7, absolute: 1e-9 };
/// A node moves about this way, which is at right angles to no bond of a simple lattice.
const NODE_DIRECTION: [f64; LARGEST_NODE] = [1.0, 1.37, 1.88, 1.21, 1.66, 2.27];
/// Each entry of that direction varies by this share, so that no bond is at right angles to it at both of its ends.
const JITTER: f64 = 0.12;

fn first_classes(row_length: f64) -> usize {
    ((CLASSES_FOR_EACH_ENTRY * row_length).ceil() as usize).max(LEAST_CLASSES)
}

/// About the differences of a search, for these many `nodes` with rows of this length.
pub(super) fn evaluations(nodes: usize, row_length: f64, noise: Noise) -> f64 {
    let classes = first_classes(row_length);
    (2 * (classes + LEAST_CLASSES) * (1 + digits_for(nodes.div_ceil(classes), noise).0)) as f64
}

#[derive(Default)]
pub(super) struct Detection {
    node_size: usize,
    seed: usize,
    noise: Noise,
    /// Each variable's step.
    moves: Vector<f64>,
    splits: Vec<Split>,
    /// The largest sum of each row.
    sizes: Vector<f64>,
    /// The row and the column of each entry that has been decoded, and then its value and its variance.
    found: (Vector<u32>, Vector<f64>),
    /// The rows that missed a strong entry before the latest split.
    strong: Option<usize>,
}

saved_fields!(Detection: node_size, seed, noise, moves, splits, sizes, found, strong);

pub(super) enum Progress {
    Displacement(Vector<f64>),
    /// Of the nodes, and not yet symmetric.
    Done(Pattern),
}

impl Detection {
    /// `row_length` counts nodes.
    pub fn new(
        site: Site,
        steps: &[f64],
        [node_size, seed]: [usize; 2],
        row_length: f64,
        noise: Noise,
    ) -> Result<Self> {
        let Site { space, .. } = site;
        let (relative, absolute) = (noise.relative.max(LEAST_NOISE.relative), noise.absolute.max(LEAST_NOISE.absolute));
        let (nodes, seed, noise) = (steps.len() / node_size, seed * MOST_SPLITS, Noise { relative, absolute });
        let (nothing, classes) = (Pattern::of_pairs(nodes, std::iter::empty()), first_classes(row_length));
        let split = |k| Split::new(space, (0..nodes as u32).collect(), &nothing, [classes, seed + k], noise);
        let direction = |j: usize| NODE_DIRECTION[j % node_size] * (1.0 + JITTER * uniform(seed + j));
        let step = |j: usize| site.step_of_node([j, j / node_size], steps[j] * direction(j), seed);
        let (moves, sizes) = (space.tabulate(steps.len(), step)?, Vector::filled(&space.budget, nodes, 0.0)?);
        Ok(Self { node_size, seed, noise, moves, splits: vec![split(0)?, split(1)?], sizes, ..Self::default() })
    }

    pub fn next(&mut self, space: &Space) -> Result<Progress> {
        if self.splits.iter().all(Split::is_complete) {
            self.peel(space)?;
            let (nodes, decoded) = (self.sizes.len(), self.found.0.as_chunks::<2>().0);
            let Guesses { nearby, anywhere, open, strong, mean_cells } = self.guesses();
            let is_complete = anywhere.is_some();
            let has_stalled = self.strong.replace(strong).is_some_and(|before| strong as f64 > STALLED * before as f64);
            if is_complete || has_stalled || self.splits.len() == MOST_SPLITS {
                let guesses = nearby.iter().chain(anywhere.iter().flatten()).copied();
                return Ok(Progress::Done(Pattern::of_pairs(
                    nodes,
                    decoded.iter().map(|&[i, j]| (i, j)).chain(guesses),
                )));
            }
            let neighbours = Pattern::of_pairs(nodes, nearby.iter().flat_map(|&(i, j)| [(i, j), (j, i)]));
            let choices = [(mean_cells.ceil() as usize).max(LEAST_CLASSES), self.seed + self.splits.len()];
            let mut split = Split::new(space, open, &neighbours, choices, self.noise)?;
            for (ends, entry) in decoded.iter().zip(self.found.1.as_chunks::<2>().0) {
                mirrored(ends.map(|end| end as usize)).for_each(|ends| split.subtract(ends, *entry));
            }
            self.splits.push(split);
        }
        let split = self.splits.iter().find(|split| !split.is_complete()).expect("one was just added");
        space
            .tabulate(self.moves.len(), |j| self.moves[j] * split.next_code(j / self.node_size))
            .map(Progress::Displacement)
    }

    pub fn record(&mut self, difference: &[f64]) {
        let nodes = difference.chunks(self.node_size).zip(self.moves.chunks(self.node_size));
        let sums = nodes.zip(&mut *self.sizes).map(|((difference, moves), size)| {
            let sum = difference.iter().zip(moves).map(|(y, h)| y * h).sum::<f64>();
            *size = size.max(sum.abs());
            sum
        });
        if let Some(split) = self.splits.iter_mut().find(|split| !split.is_complete()) {
            split.record(sums, self.noise.relative);
        }
    }

    /// A cell's sum, and the variance of that.
    fn sum(&self, split: &Split, row: usize, class: usize) -> [f64; 2] {
        let [sum, variance] = split.sum(row, class);
        [sum, variance + (self.noise.absolute * self.sizes[row]).powi(2)]
    }

    /// The square of a cell's sum, and the most that noise explains of that. The cell is *open* if the first is larger.
    fn cell(&self, split: &Split, row: usize, class: usize) -> (f64, f64) {
        let [sum, variance] = self.sum(split, row, class);
        (sum * sum, DEVIATIONS * DEVIATIONS * variance)
    }

    /// Whether the cells that would hold this entry allow it: one is open, and the entry could hide in any that is not.
    fn allows(&self, i: usize, j: usize) -> bool {
        let (mut least_open, mut least_closed) = (f64::INFINITY, f64::INFINITY);
        for [row, column] in mirrored([i, j]) {
            for split in self.splits.iter().filter(|split| split.class[column] != NONE) {
                match self.cell(split, row, split.class[column] as usize) {
                    (sum, noise) if sum > noise => least_open = least_open.min(sum),
                    (_, noise) => least_closed = least_closed.min(noise),
                }
            }
        }
        least_open.is_finite() && least_open <= least_closed
    }

    /// Decodes cells until none with a single entry is left. Going by generations keeps the chains of errors short.
    fn peel(&mut self, space: &Space) -> Result<()> {
        let (nodes, mut ends, mut entries) = (self.sizes.len(), self.found.0.to_vec(), self.found.1.to_vec());
        let mut has_changed = vec![true; nodes];
        // A wrong entry leaves its opposite behind, so the number of entries is bounded to make sure of an end.
        let most = ends.len() + 2 * nodes * self.splits.iter().map(|split| split.classes).sum::<usize>();
        while has_changed.contains(&true) && ends.len() < most {
            space.poll()?;
            let mut single = Vec::new();
            for row in (0..nodes).filter(|&row| std::mem::take(&mut has_changed[row])) {
                for (k, split) in self.splits.iter().enumerate() {
                    single.extend((0..split.classes).filter_map(|class| {
                        let entry = self.sum(split, row, class);
                        Some((k, [row, split.decode(row, class, entry[1])?], entry))
                    }));
                }
            }
            // An entry is best taken from the cell with the least error. The exponent of that tells enough.
            single.sort_by_key(|(.., [_, variance])| variance.to_bits() >> 54);
            for (k, [row, column], entry) in single {
                let split = &self.splits[k];
                // Another cell may have given the same entry since.
                if split.sum(row, split.class[column] as usize)[0] == entry[0] && self.allows(row, column) {
                    for split in &mut self.splits {
                        mirrored([row, column]).for_each(|ends| split.subtract(ends, entry));
                    }
                    (has_changed[row], has_changed[column]) = (true, true);
                    ends.extend([row as u32, column as u32]);
                    entries.extend(entry);
                }
            }
        }
        self.found = (ends.into(), entries.into());
        Ok(())
    }
}

/// An entry's row and column, and those of its mirror image unless it is on the diagonal.
fn mirrored([row, column]: [usize; 2]) -> impl Iterator<Item = [usize; 2]> {
    [[row, column], [column, row]].into_iter().take(1 + usize::from(row != column))
}
