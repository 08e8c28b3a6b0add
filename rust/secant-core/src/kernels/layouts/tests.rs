//! Every layout against the plain CSR product, on any number of threads.

use std::collections::BTreeMap;

use super::*;
use crate::kernels::csr::Csr;
use crate::kernels::{Budget, blocks};

fn noise(seed: usize) -> f64 {
    ((seed as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(29).wrapping_mul(0xD134_2543_DE82_EF95) >> 11)
        as f64
        / (1u64 << 53) as f64
}

/// A symmetric matrix with an entry `distances(i)` to the left of each diagonal entry.
fn symmetric(n: usize, distances: impl Fn(usize) -> Vec<usize>) -> (Csr<f64>, usize) {
    let (mut rows, mut reach) = (vec![BTreeMap::new(); n], 0);
    for i in 0..n {
        for distance in distances(i).into_iter().filter(|&distance| distance <= i) {
            let value = noise(i * 31 + distance) - 0.4;
            rows[i].insert(i - distance, value);
            rows[i - distance].insert(i, value);
            reach = reach.max(distance);
        }
    }
    let (mut starts, mut columns, mut values) = (vec![0], Vec::new(), Vec::new());
    for row in rows {
        columns.extend(row.keys().map(|&j| j as u32));
        values.extend(row.values());
        starts.push(columns.len() as u32);
    }
    (Csr::owned(starts, columns, values), reach)
}

fn check(matrix: &Csr<f64>, build: impl Fn(&Space) -> Option<Box<dyn Layout>>) {
    let n = matrix.view().rows();
    let z: Vec<f64> = (0..n).map(|i| noise(i) - 0.5).collect();
    let fresh: Vec<f64> = z.iter().map(|z| 0.5 - z).collect();
    let expected: Vec<f64> = (0..n).map(|i| matrix.view().row_times(i, &fresh)).collect();
    let mut first = None;
    for threads in [1, 2, 3, 7, 40] {
        let space = Space::new(n, threads, Budget::unlimited()).for_work(usize::MAX);
        let layout = build(&space).expect("the layout suits this matrix");
        let (mut x, mut p, mut y, mut plain) = (vec![0.0; n], vec![1.0; n], vec![f64::NAN; n], vec![f64::NAN; n]);
        let body =
            |rows: Range<usize>, x: &mut [f64], p: &mut [f64]| blocks::step_and_turn(x, p, &2.0, &0.5, None, &z[rows]);
        let input = Input::Stale(&mut p, Refresh { x: &mut x, body: &body });
        let energy = product(&space, &*layout, input, None, &mut y).unwrap();
        product(&space, &*layout, Input::Ready(&fresh), None, &mut plain).unwrap();

        assert!(p == fresh && x == vec![2.0; n] && y == plain);
        assert!(y.iter().zip(&expected).all(|(y, expected)| (y - expected).abs() < 1e-12));
        assert!((energy - blocks::dot(&fresh, &expected)).abs() < 1e-8);
        assert!(*first.get_or_insert((y.clone(), energy)) == (y, energy), "{threads} threads changed the bits");
    }
}

const SIZES: [usize; 7] = [1, 7, 100, 1153, 3001, 20_011, 70_003];

#[test]
fn diagonals_match_csr() {
    for n in SIZES {
        // The last row alone uses one diagonal, so the sample of rows misses it.
        let (matrix, _) = symmetric(n, |i| vec![0, 1, 2, 3, n / 9, n / 5, if i + 1 == n { 5 } else { 0 }]);
        check(&matrix, |space| Diagonals::build(space, matrix.view(), usize::MAX));
    }
}

#[test]
fn slices_match_csr() {
    for (n, spread) in SIZES.into_iter().flat_map(|n| [(n, n / 20 + 1), (n, n)]) {
        let distances = |i: usize| {
            (0..i % 6).map(|k| (noise(7 * i + k) * spread as f64) as usize).chain((i % 5 < 4).then_some(0)).collect()
        };
        let (matrix, reach) = symmetric(n, distances);
        check(&matrix, |space| Sliced::build(space, matrix.view(), reach, usize::MAX));
    }
}

#[test]
fn tiles_match_csr() {
    for (n, spread) in SIZES[2..6].iter().flat_map(|&n| [(n, n / 20 + 1), (n, n)]) {
        // Nodes of 14 unknowns, which straddle the tiles, each joined to itself and to two others.
        let others = |i: usize| (0..2).map(move |k| 14 * (noise(i / 14 * 2 + k) * spread as f64 / 14.0) as usize);
        let distances = |i: usize| {
            others(i).chain([0]).flat_map(|node| (node + i % 14).saturating_sub(13)..=node + i % 14).collect()
        };
        let (matrix, reach) = symmetric(n, distances);
        check(&matrix, |space| Tiles::build(space, matrix.view(), reach, usize::MAX));
    }
}
