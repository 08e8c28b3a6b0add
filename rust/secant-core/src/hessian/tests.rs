//! The estimates of random symmetric matrices, against the matrices themselves.

use std::collections::BTreeMap;

use super::*;
use crate::kernels::hash::{split_mix, uniform};
use crate::runtime::{Budget, Space};

type Entries = BTreeMap<(usize, usize), f64>;

/// Each variable is joined to `links` others within this `reach`.
fn random_matrix(n: usize, links: usize, reach: usize, seed: usize) -> Entries {
    let mut entries = Entries::from_iter((0..n).map(|i| ((i, i), 4.0 + uniform(seed + i))));
    for k in 0..n * links {
        let (i, random) = (k / links, split_mix((seed * n * links + k) as u64) as usize);
        let (j, value) = ((i + 1 + random % reach) % n, -1.0 + uniform(random / 2) / 2.0);
        entries.extend([((i, j), value), ((j, i), value)]);
    }
    entries
}

fn pattern_of(n: usize, entries: &Entries) -> Pattern {
    Pattern::of_pairs(n, entries.keys().map(|&(i, j)| (i as u32, j as u32)))
}

fn product(entries: &Entries, v: &[f64]) -> Vector<f64> {
    let mut product = vec![0.0; v.len()];
    entries.iter().for_each(|(&(i, j), value)| product[i] += value * v[j]);
    product.into()
}

fn worst_error(estimate: &Csr<f64>, entries: &Entries) -> f64 {
    let view = estimate.view();
    let missed = entries.iter().map(|(&(i, j), value)| value - view.get(i, j).map_or(0.0, |entry| *entry));
    let stored = (0..view.starts.len() - 1).flat_map(|i| view.pairs(i).map(move |(j, &entry)| ((i, j), entry)));
    let invented = stored.filter(|(place, _)| !entries.contains_key(place)).map(|(_, entry)| entry);
    missed.chain(invented).fold(0.0, |worst, error| error.abs().max(worst))
}

#[test]
fn the_products_with_the_colours_give_the_matrix() -> Result<()> {
    for (seed, kind) in (0..40).zip([Colouring::Acyclic, Colouring::Star].into_iter().cycle()) {
        let n = 20 + 7 * seed;
        let (space, entries) = (Space::new(n, 1, Budget::unlimited()), random_matrix(n, 1 + seed % 5, n - 1, seed));
        let partition = Partition::new(&space, &pattern_of(n, &entries), |_| false, kind)?.expect("few colours");
        let (colour, moves) = (&partition.colour, Vec::from_iter((0..n).map(|j| 2.0 + uniform(j))));
        let class = |c: u32| Vec::from_iter((0..n).map(|j| if colour[j] == c { moves[j] } else { 0.0 }));
        let differences = (0..partition.count as u32).map(|c| product(&entries, &class(c))).collect();
        let recovered = partition.recover(&space, &moves, differences)?;
        assert!(worst_error(&recovered.matrix, &entries) < 1e-12 && recovered.misfit[1] < 1e-12, "seed {seed}");

        let is_alone = |i: usize, j: usize| {
            partition.pattern.row(i).iter().filter(|&&k| colour[k as usize] == colour[j]).count() == 1
        };
        let is_direct = entries.keys().all(|&(i, j)| is_alone(i, j) || is_alone(j, i));
        assert!(is_direct || kind == Colouring::Acyclic, "seed {seed}");
    }
    Ok(())
}

#[test]
fn a_pattern_without_a_stencil_is_found() -> Result<()> {
    for seed in 0..4 {
        let n = 3000 + 501 * seed;
        let (space, entries) = (Space::new(n, 1, Budget::unlimited()), random_matrix(n, 2 + seed, 1000, seed));
        let x = Vec::from_iter((0..n).map(|j| 2.0 + uniform(j)));
        let site = Site { space: &space, x: &x, g: &product(&entries, &x), room: &|_, _| f64::INFINITY };
        let (mut estimator, mut difference) = (Estimator::new(None), None);
        let estimate = loop {
            match estimator.next(site, difference.take())? {
                Next::Difference(displacement) => difference = Some(product(&entries, &displacement)),
                Next::Surveyed => {}
                Next::Hessian(estimate) => break estimate,
                Next::Failure(failure) => panic!("seed {seed}: {failure}"),
            }
        };
        assert!(worst_error(&estimate, &entries) < 1e-9, "seed {seed}");
    }
    Ok(())
}
