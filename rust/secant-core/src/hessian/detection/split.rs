//! Nodes in a few classes, and what moving each class shows.
//!
//! One difference moves a class, and gives each row the *cell* `Σ Aᵢⱼ` over that class. One or two more multiply each step
//! by a digit of the node's number. In a cell with a single entry, the ratios of those sums are the digits.

use crate::Result;
use crate::hessian::Pattern;
use crate::hessian::survey::Noise;
use crate::kernels::hash::split_mix;
use crate::runtime::{Space, Vector};
use crate::saved::saved_fields;
use crate::sparse::graph::NONE;

/// A cell is 0 within this many of its standard deviations.
pub(super) const DEVIATIONS: f64 = 5.0;
/// A cell is decoded if a cell of several entries would pass for a single one with at most this probability.
const MOST_CHANCE: f64 = 0.03;
/// A node's number has as many digits as it takes to decode entries of this share of their row.
const WEAK_ENTRY: f64 = 5e-4;
/// The entries that have been subtracted from a cell are about this share of their row, and leave their errors.
const SUBTRACTED: f64 = 0.1;
/// A digit has at most these many values, so that the steps stay exact.
const MOST_LEVELS: usize = 1024;
/// A number has at most these many digits.
const MOST_DIGITS: usize = 3;
/// A neighbour of a node's own class hides the diagonal entry too, so it counts as these many that share another class.
const OWN_CLASS_WEIGHT: usize = 4;

#[derive(Default)]
pub(super) struct Split {
    /// Of each node; `NONE` for one that is not moved.
    pub class: Vector<u32>,
    /// Each node's number within its class.
    number: Vector<u32>,
    /// The node with each number and class; `NONE` where there is none.
    nodes: Vector<u32>,
    pub classes: usize,
    digits: usize,
    /// The values of a digit, a power of two.
    levels: usize,
    /// For each row and class: the plain sum, the sum for each digit, and the variance of their error.
    cells: Vector<f64>,
    /// The differences that have been taken.
    taken: usize,
}

saved_fields!(Split: class, number, nodes, classes, digits, levels, cells, taken);

/// The digits that classes of this `size` need, and their levels.
pub(super) fn digits_for(size: usize, noise: Noise) -> (usize, usize) {
    let levels = |digits: usize| ((size as f64).powf((digits as f64).recip()).ceil() as usize).next_power_of_two();
    let error = DEVIATIONS * noise.absolute.max(SUBTRACTED * noise.relative) / WEAK_ENTRY;
    let suffice = |&digits: &usize| {
        levels(digits) <= MOST_LEVELS && (4.0 * error * levels(digits) as f64).powi(digits as i32) <= MOST_CHANCE
    };
    let digits = (1..MOST_DIGITS).find(suffice).unwrap_or(MOST_DIGITS);
    (digits, levels(digits))
}

impl Split {
    /// Deals the `moved` nodes out in a random order. Each joins the class that best parts it from its `neighbours`.
    pub fn new(
        space: &Space,
        mut moved: Vec<u32>,
        neighbours: &Pattern,
        [classes, seed]: [usize; 2],
        noise: Noise,
    ) -> Result<Self> {
        let n = neighbours.rows();
        (1..moved.len())
            .for_each(|k| moved.swap(k, (split_mix(((seed as u64) << 32) + k as u64) >> 8) as usize % (k + 1)));
        let (mut class, mut number, mut sizes, mut clashes) =
            (vec![NONE; n], vec![0; n], vec![0; classes], vec![0; classes]);
        for (k, &node) in moved.iter().enumerate() {
            let near = neighbours.row(node as usize).iter();
            let far = near.clone().flat_map(|&other| neighbours.row(other as usize)).map(|&other| (other, 1));
            for (other, weight) in near.map(|&other| (other, OWN_CLASS_WEIGHT)).chain(far) {
                clashes.get_mut(class[other as usize] as usize).into_iter().for_each(|clashes| *clashes += weight);
            }
            let own = (k..k + classes).map(|c| c % classes).min_by_key(|&c| clashes[c]).expect("there are classes");
            (class[node as usize], number[node as usize]) = (own as u32, sizes[own]);
            sizes[own] += 1;
            clashes.fill(0);
        }
        let size = sizes.into_iter().max().unwrap_or(0) as usize;
        let mut nodes = vec![NONE; size * classes];
        moved
            .iter()
            .for_each(|&node| nodes[number[node as usize] as usize * classes + class[node as usize] as usize] = node);
        let (digits, levels) = digits_for(size, noise);
        let cells = Vector::filled(&space.budget, n * classes * (digits + 2), 0.0)?;
        Ok(Self {
            class: class.into(),
            number: number.into(),
            nodes: nodes.into(),
            classes,
            digits,
            levels,
            cells,
            taken: 0,
        })
    }

    pub fn is_complete(&self) -> bool {
        self.taken == self.classes * (1 + self.digits)
    }

    /// What a node's step is multiplied by: 1 in the plain difference 0, and else from 1 to 2 by that digit.
    fn code(&self, node: usize, digit: usize) -> f64 {
        let shifted = |digit: usize| self.number[node] as usize >> (self.levels.ilog2() as usize * digit);
        digit.checked_sub(1).map_or(1.0, |digit| 1.0 + (shifted(digit) & (self.levels - 1)) as f64 / self.levels as f64)
    }

    /// The same for the next difference, in which the nodes of the other classes have 0.
    pub fn next_code(&self, node: usize) -> f64 {
        let (class, digit) = (self.taken / (1 + self.digits), self.taken % (1 + self.digits));
        if self.class[node] == class as u32 { self.code(node, digit) } else { 0.0 }
    }

    /// Takes each row's sum in that difference, which has this `relative_error`.
    pub fn record(&mut self, sums: impl Iterator<Item = f64>, relative_error: f64) {
        let (class, digit, width) = (self.taken / (1 + self.digits), self.taken % (1 + self.digits), self.digits + 2);
        for (row, sum) in self.cells.chunks_mut(self.classes * width).zip(sums) {
            row[class * width + digit] += sum;
            row[(class + 1) * width - 1] += if digit == 0 { (relative_error * sum).powi(2) } else { 0.0 };
        }
        self.taken += 1;
    }

    fn cell(&self, row: usize, class: usize) -> &[f64] {
        &self.cells[(row * self.classes + class) * (self.digits + 2)..][..self.digits + 2]
    }

    /// A cell's plain sum, and the variance of that.
    pub fn sum(&self, row: usize, class: usize) -> [f64; 2] {
        let cell = self.cell(row, class);
        [cell[0], cell[self.digits + 1]]
    }

    /// Takes an entry out of its cell.
    pub fn subtract(&mut self, [row, column]: [usize; 2], [value, variance]: [f64; 2]) {
        if self.class[column] == NONE {
            return;
        }
        let first = (row * self.classes + self.class[column] as usize) * (self.digits + 2);
        for digit in 0..=self.digits {
            let term = value * self.code(column, digit);
            self.cells[first + digit] -= term;
        }
        self.cells[first + self.digits + 1] += variance;
    }

    /// The node that a cell names, if it stands clear of an error with this `variance`.
    pub fn decode(&self, row: usize, class: usize, variance: f64) -> Option<usize> {
        let (cell, levels) = (self.cell(row, class), self.levels as f64);
        let slack = 2.0 * DEVIATIONS * variance.sqrt() / cell[0].abs() * levels;
        if !(slack < 0.5 && (2.0 * slack).powi(self.digits as i32) <= MOST_CHANCE) {
            return None;
        }
        let number = cell[1..=self.digits].iter().rev().try_fold(0, |number, sum| {
            let digit = (sum / cell[0] - 1.0) * levels;
            let nearest = (digit + 0.5) as usize;
            (nearest < self.levels && (digit - nearest as f64).abs() <= slack).then(|| number * self.levels + nearest)
        })?;
        self.nodes.get(number * self.classes + class).filter(|&&node| node != NONE).map(|&node| node as usize)
    }
}
