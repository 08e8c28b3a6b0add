//! The part of a null space that the graph shows: the constants on each connected part whose rows sum to zero.
//!
//! That covers Neumann problems, graph Laplacians and empty rows.

use std::sync::OnceLock;

use super::stored::Rows;
use crate::Result;
use crate::runtime::{Space, Vector};

const UNSEEN: u32 = 0;
/// In a part that is tied down somewhere.
const ANCHORED: u32 = 1;
const FIRST_PART: u32 = 2;

#[derive(Default)]
pub struct NullSpace {
    /// For each row, `ANCHORED` or `FIRST_PART` plus the number of its part; empty without any part.
    labels: Vector<u32>,
    /// For each part, its row with the largest diagonal entry, and its size.
    parts: Vec<(u32, u32)>,
}

impl NullSpace {
    /// Looks once, and returns what it found, if anything. `rounding` is the relative error of an entry.
    pub(super) fn kept_in<'a>(
        cell: &'a OnceLock<Self>,
        space: &Space,
        matrix: Rows,
        rounding: f64,
    ) -> Option<&'a Self> {
        Some(cell.get_or_init(|| Self::of(space, matrix, rounding).unwrap_or_default()))
            .filter(|found| found.dimension() > 0)
    }

    fn of(space: &Space, matrix: Rows, rounding: f64) -> Result<Self> {
        let n = space.len();
        let mut storage = Vector::filled(&space.budget, n, UNSEEN)?;
        let labels = &mut storage[..];
        // Two sweeps that look at one neighbour each settle most matrices that are not singular.
        let mut open = 0;
        for i in 0..n {
            let row = matrix.row(i);
            let is_anchored = row.first().is_some_and(|j| labels[j] == ANCHORED) || !sums_to_zero(row.values, rounding);
            labels[i] = u32::from(is_anchored);
            open += usize::from(!is_anchored);
        }
        for i in (0..if open < n { n } else { 0 }).rev().take_while(|_| open > 0) {
            if labels[i] == UNSEEN && matrix.row(i).last().is_some_and(|j| labels[j] == ANCHORED) {
                labels[i] = ANCHORED;
            }
        }
        if open == 0 || !labels.contains(&UNSEEN) {
            return Ok(Self::default());
        }
        let _parts = space.budget.lease(16 * open)?;
        let (mut queue, mut parts) = (Vector::filled(&space.budget, n, 0u32)?, Vec::new());
        for root in 0..n {
            if labels[root] == UNSEEN {
                parts.extend(explore(matrix, root, FIRST_PART + parts.len() as u32, labels, &mut queue));
            }
        }
        Ok(if parts.is_empty() { Self::default() } else { Self { labels: storage, parts } })
    }

    pub fn dimension(&self) -> usize {
        self.parts.len()
    }

    /// One row of each part. Adding to their diagonal entries makes the matrix definite, and leaves it
    /// a solution of every consistent system.
    pub fn grounds(&self) -> impl Iterator<Item = usize> {
        self.parts.iter().map(|&(row, _)| row as usize)
    }

    fn part(&self, row: usize) -> Option<usize> {
        self.labels[row].checked_sub(FIRST_PART).map(|part| part as usize)
    }

    /// The orthogonal projection of `v` on the range.
    pub fn in_range(&self, space: &Space, v: &[f64]) -> Result<Vector<f64>> {
        let (mut rest, mut sums) = (space.copy_of(v)?, Vector::filled(&space.budget, self.dimension(), 0.0)?);
        let (entries, sums) = (&mut rest[..], &mut sums[..]);
        // The second round removes the rounding errors of the first.
        for _ in 0..2 {
            sums.fill(0.0);
            let members = || (0..self.labels.len()).filter_map(|i| Some((i, self.part(i)?)));
            members().for_each(|(i, part)| sums[part] += entries[i]);
            sums.iter_mut().zip(&self.parts).for_each(|(sum, &(_, size))| *sum /= f64::from(size));
            members().for_each(|(i, part)| entries[i] -= sums[part]);
        }
        Ok(rest)
    }
}

fn sums_to_zero(values: &[f64], rounding: f64) -> bool {
    let (sum, size) = values.iter().fold((0.0, 0.0), |(sum, size), value| (sum + value, size + value.abs()));
    // Long sums gather errors, both in the matrix's assembly and here.
    sum.abs() <= size * (rounding + f64::EPSILON * (12.0 + (values.len() as f64).sqrt()))
}

/// Labels the rows that `root` reaches. Unless they prove to be anchored, returns their ground and their number.
fn explore(matrix: Rows, root: usize, label: u32, labels: &mut [u32], queue: &mut [u32]) -> Option<(u32, u32)> {
    let (mut head, mut tail, mut is_anchored, mut ground) = (0, 1, false, (root, 0.0));
    (queue[0], labels[root]) = (root as u32, label);
    while head < tail {
        let i = queue[head] as usize;
        head += 1;
        for (j, value) in matrix.row(i).pairs().filter(|&(_, value)| value != 0.0) {
            if labels[j] == UNSEEN {
                (queue[tail], labels[j]) = (j as u32, label);
                tail += 1;
            }
            is_anchored |= labels[j] == ANCHORED;
            if j == i && value > ground.1 {
                ground = (i, value);
            }
        }
    }
    if is_anchored {
        queue[..tail].iter().for_each(|&i| labels[i as usize] = ANCHORED);
    }
    (!is_anchored).then_some((ground.0 as u32, tail as u32))
}
