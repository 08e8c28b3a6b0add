//! Every layout against the plain CSR product, on any number of threads.

use std::cell::Cell;
use std::collections::BTreeMap;

use super::*;
use crate::kernels::blocks;
use crate::runtime::Budget;
use crate::sparse::Csr;

fn noise(seed: usize) -> f64 {
    ((seed as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(29).wrapping_mul(0xD134_2543_DE82_EF95) >> 11)
        as f64
        / (1u64 << 53) as f64
}

/// A symmetric matrix with an entry `distances(i)` to the left of each diagonal entry.
fn symmetric(n: usize, distances: impl Fn(usize) -> Vec<usize>) -> (Csr<f64>, usize) {
    let (mut rows, mut half_bandwidth) = (vec![BTreeMap::new(); n], 0);
    for i in 0..n {
        for distance in distances(i).into_iter().filter(|&distance| distance <= i) {
            let value = noise(i * 31 + distance) - 0.4;
            rows[i].insert(i - distance, value);
            rows[i - distance].insert(i, value);
            half_bandwidth = half_bandwidth.max(distance);
        }
    }
    let (mut starts, mut columns, mut values) = (vec![0], Vec::new(), Vec::new());
    for row in rows {
        columns.extend(row.keys().map(|&j| j as u32));
        values.extend(row.values());
        starts.push(columns.len() as u32);
    }
    (Csr::owned(starts, columns, values), half_bandwidth)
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
            |rows: Range<usize>, x: &mut [f64], p: &mut [f64]| blocks::update_x_and_p(x, p, &2.0, &0.5, None, &z[rows]);
        let input = Input::Stale(&mut p, DirectionUpdate { x: &mut x, body: &body });
        let energy = product(&space, &*layout, input, None, &mut y).unwrap();
        product(&space, &*layout, Input::Ready(&fresh), None, &mut plain).unwrap();

        assert!(p == fresh && x == vec![2.0; n] && y == plain);
        assert!(y.iter().zip(&expected).all(|(y, expected)| (y - expected).abs() < 1e-12));
        assert!((energy - blocks::dot(&fresh, &expected)).abs() < 1e-8);
        check_early_send(&space, &*layout, &z, (&y, energy));
        check_sweeps(&space, &*layout, &z);
        assert!(*first.get_or_insert((y.clone(), energy)) == (y, energy), "{threads} threads changed the bits");
    }
}

/// The entries that leave are fresh when they do, and nothing else changes.
fn check_early_send(space: &Space, layout: &dyn Layout, z: &[f64], expected: (&[f64], f64)) {
    let n = z.len();
    let (mut x, mut p, mut y) = (vec![0.0; n], vec![1.0; n], vec![f64::NAN; n]);
    let body =
        |rows: Range<usize>, x: &mut [f64], p: &mut [f64]| blocks::update_x_and_p(x, p, &2.0, &0.5, None, &z[rows]);
    let (rows, sent) = ([0, n / 7, n / 3, n - 1 - n / 40].map(|row| row as u32), Cell::new([0.0; 4]));
    let send = |p: &[f64]| {
        sent.set(rows.map(|row| p[row as usize]));
        Ok(())
    };
    let (input, early_send) =
        (Input::Stale(&mut p, DirectionUpdate { x: &mut x, body: &body }), EarlySend { rows: &rows, send: &send });
    let energy = product(space, layout, input, Some(early_send), &mut y).unwrap();
    assert!((&y[..], energy) == expected && sent.get() == rows.map(|row| 0.5 - z[row as usize]));
}

/// Sweeps that are set up once give the bits of single ones.
fn check_sweeps(space: &Space, layout: &dyn Layout, z: &[f64]) {
    let diagonal: Vec<f64> = z.iter().map(|z| 1.0 + z).collect();
    let start = || [vec![0.0; z.len()], vec![1.0; z.len()], z.to_vec(), vec![f64::NAN; z.len()]];
    let (mut vectors, [mut x, mut p, mut g, mut hp]) = (start(), start());
    CgSweeps::with(space, layout, vectors.each_mut().map(|vector| &mut vector[..]), Some(&diagonal), |sweeps| {
        for alpha in [0.3, -0.7, 0.1] {
            let body = |rows: Range<usize>, x: &mut [f64], p: &mut [f64]| {
                blocks::update_x_and_p(x, p, &alpha, &0.5, Some(&diagonal[rows.clone()]), &g[rows]);
            };
            let input = Input::Stale(&mut p, DirectionUpdate { x: &mut x, body: &body });
            assert_eq!(sweeps.update_and_multiply(alpha, 0.5), product(space, layout, input, None, &mut hp).unwrap());
            let sums = space.local_sweep([&mut g], |rows, [g]| {
                blocks::add_and_norms(g, &alpha, &hp[rows.clone()], Some(&diagonal[rows]))
            });
            assert_eq!(sweeps.update_gradient(alpha), sums);
        }
    });
    assert!(vectors == [x, p, g, hp]);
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
fn few_diagonals_match_csr_wherever_they_end() {
    for n in (2..70).chain([500, 1152, 1161, 2560, 2567, 11_523]) {
        for distances in
            [vec![0], vec![0, 1], vec![0, n / 2], vec![0, 1, n / 3], vec![0, 1, n / 9, n / 2], vec![0, 2, n - 1]]
        {
            let (matrix, _) = symmetric(n, |_| distances.clone());
            check(&matrix, |space| Diagonals::build(space, matrix.view(), usize::MAX));
        }
    }
}

#[test]
fn slices_match_csr() {
    for (n, spread) in SIZES.into_iter().flat_map(|n| [(n, n / 20 + 1), (n, n)]) {
        let distances = |i: usize| {
            (0..i % 6).map(|k| (noise(7 * i + k) * spread as f64) as usize).chain((i % 5 < 4).then_some(0)).collect()
        };
        let (matrix, half_bandwidth) = symmetric(n, distances);
        check(&matrix, |space| Sliced::build(space, matrix.view(), half_bandwidth, usize::MAX));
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
        let (matrix, half_bandwidth) = symmetric(n, distances);
        check(&matrix, |space| Tiles::build(space, matrix.view(), half_bandwidth, usize::MAX));
    }
}
