//! A dense part of low rank beside the pattern, such as the penalty on an integral adds.
//!
//! A difference moves a whole colour, so it would add that part to each of its rows many times over. A few sparse probes
//! give the part's range, and the colours then move at right angles to that. The rule's updates learn the part itself.

use super::Partition;
use super::steps::{LONGEST_MULTIPLE, Site};
use crate::Result;
use crate::kernels::blocks::dot;
use crate::kernels::hash::split_mix;
use crate::lowrank::eliminate;
use crate::runtime::Vector;

/// The highest rank that is looked for. Each costs an evaluation for every Hessian.
pub(super) const MOST_RANK: usize = 6;
/// A probe moves these many variables, since the dense part may not depend on every one.
const MOVED: usize = 4;
/// A probe adds nothing to the range if less than this share of its length lies outside.
const DEPENDENT: f64 = 1e-3;
/// The projection may change a variable's step by at most this share.
const MOST_CHANGE: f64 = 0.75;

fn moved(n: usize, probe: usize) -> impl Iterator<Item = usize> {
    (0..MOVED).map(move |k| (split_mix((probe * MOVED + k) as u64) % n as u64) as usize)
}

pub(super) fn displacement(site: Site, partition: &Partition, steps: &[f64], probe: usize) -> Result<Vector<f64>> {
    let mut displacement = site.space.zeros()?;
    for j in moved(steps.len(), probe).filter(|&j| !partition.is_long(j)) {
        displacement[j] = LONGEST_MULTIPLE / 2.0 * site.random_step(j, steps[j], probe);
    }
    Ok(displacement)
}

/// The multiples of the `basis` that come nearest to `v`.
fn least_squares(basis: &[Vec<f64>], v: &[f64]) -> Option<Vec<f64>> {
    let equation = |a: &Vec<f64>| basis.iter().map(|b| dot(a, b)).chain([dot(a, v)]).collect();
    Some(eliminate(basis.iter().map(equation).collect())?.concat())
}

fn remainder(basis: &[Vec<f64>], multiples: &[f64], v: &[f64]) -> Vec<f64> {
    (0..v.len()).map(|i| v[i] - basis.iter().zip(multiples).map(|(a, c)| c * a[i]).sum::<f64>()).collect()
}

/// A basis of the range, once the last of the probes' `differences` adds nothing to the others.
pub(super) fn range(partition: &Partition, differences: &[Vector<f64>]) -> Option<Vec<Vector<f64>>> {
    let (n, rank) = (partition.pattern.rows(), differences.len().checked_sub(1)?);
    // In these rows of a probe, the sparse part hides the dense one.
    let hidden = |probe: usize| moved(n, probe).flat_map(|j| partition.pattern.row(j)).map(|&i| i as usize);
    let mut clean = Vec::from_iter(differences.iter().map(|difference| difference.to_vec()));
    for i in (0..=rank).flat_map(hidden).chain((0..n).filter(|&i| partition.is_long(i))) {
        clean.iter_mut().for_each(|difference| difference[i] = 0.0);
    }
    let last = clean.pop()?;
    let multiples = least_squares(&clean, &last)?;
    let rest = remainder(&clean, &multiples, &last);
    if dot(&rest, &rest) > DEPENDENT * DEPENDENT * dot(&last, &last) {
        return None;
    }
    // The same relation gives a probe's hidden rows from the other probes.
    let mut basis = differences[..rank].to_vec();
    for (probe, column) in basis.iter_mut().enumerate().filter(|(probe, _)| multiples[*probe] != 0.0) {
        for i in hidden(probe) {
            let others = (0..rank).filter(|&k| k != probe).map(|k| multiples[k] * differences[k][i]).sum::<f64>();
            column[i] = (differences[rank][i] - others) / multiples[probe];
        }
    }
    Some(basis)
}

/// Changes the `moves` of each colour a little, so that they are orthogonal to the `range`.
pub(super) fn project(partition: &Partition, range: &[Vector<f64>], moves: &mut [f64]) {
    let mut colours = vec![Vec::new(); partition.count];
    partition.colour.iter().enumerate().for_each(|(j, &c)| colours[c as usize].push(j));
    for members in colours {
        let basis = Vec::from_iter(range.iter().map(|column| members.iter().map(|&j| column[j] * moves[j]).collect()));
        let ones = vec![1.0; members.len()];
        let Some(multiples) = least_squares(&basis, &ones) else { continue };
        let factors = remainder(&basis, &multiples, &ones);
        if factors.iter().all(|factor| (factor - 1.0).abs() <= MOST_CHANGE) {
            members.iter().zip(factors).for_each(|(&j, factor)| moves[j] *= factor);
        }
    }
}
