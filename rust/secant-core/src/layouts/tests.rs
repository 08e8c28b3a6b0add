//! Every layout against the plain CSR product, on any number of threads.

use std::cell::Cell;
use std::collections::BTreeMap;

use super::block_sell::{BlockSell, Scaled};
use super::stencil::Stencil;
use super::*;
use crate::kernels::blocks;
use crate::kernels::interleaved::Block;
use crate::kernels::real::Real;
use crate::runtime::Budget;
use crate::sparse::{BlockCsr, Builder, Csr, RowBuffer, Shape};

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
        if n > 0 {
            check_early_send(&space, &*layout, &z, (&y, energy));
        }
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

const SIZES: [usize; 8] = [0, 1, 7, 100, 1153, 3001, 20_011, 70_003];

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
    for (n, spread) in SIZES[3..7].iter().flat_map(|&n| [(n, n / 20 + 1), (n, n)]) {
        // Nodes of 14 unknowns, which straddle the tiles, each joined to itself and to two others.
        let others = |i: usize| (0..2).map(move |k| 14 * (noise(i / 14 * 2 + k) * spread as f64 / 14.0) as usize);
        let distances = |i: usize| {
            others(i).chain([0]).flat_map(|node| (node + i % 14).saturating_sub(13)..=node + i % 14).collect()
        };
        let (matrix, half_bandwidth) = symmetric(n, distances);
        check(&matrix, |space| Tiles::build(space, matrix.view(), half_bandwidth, usize::MAX));
    }
}

fn spaces(n: usize) -> [Space; 3] {
    [1, 2, 7].map(|threads| Space::new(n, threads, Budget::unlimited()).for_work(usize::MAX))
}

fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len());
    assert!(found.iter().zip(expected).all(|(found, expected)| (found - expected).abs() <= tolerance));
}

#[test]
fn dense_products_match_a_double_loop() {
    for n in (0..42).chain([255, 256, 515]) {
        let a: Vec<f64> = (0..n * n).map(|at| noise((at / n).max(at % n) * n + (at / n).min(at % n))).collect();
        let x: Vec<f64> = (0..n).map(|i| noise(i) - 0.5).collect();
        let expected: Vec<f64> = (0..n).map(|i| (0..n).map(|j| a[i * n + j] * x[j]).sum()).collect();
        let products = spaces(n).map(|space| {
            let (mut whole, mut by_triangle) = (vec![f64::NAN; n], vec![f64::NAN; n]);
            dense::multiply(&space, &a, &x, &mut whole);
            dense::multiply_symmetric(&space, &a, &x, &mut by_triangle).unwrap();
            assert_close(&whole, &expected, 1e-12);
            assert_close(&by_triangle, &expected, 1e-12);
            (whole, by_triangle)
        });
        assert!(products.iter().all(|product| *product == products[0]));
    }
}

#[test]
fn csr_products_on_threads_and_on_blocks_match_single_rows() {
    for (n, width) in SIZES[..6].iter().flat_map(|&n| [(n, 8), (n, 16)]) {
        let (matrix, half_bandwidth) = symmetric(n, |i| (0..i % 4).map(|k| k * (n / 5)).collect());
        let (matrix, values) = (matrix.view(), (0..n * width).map(noise).collect::<Vec<_>>());
        for space in spaces(n) {
            let (mut out, mut single) = (vec![f64::NAN; n * width], vec![f64::NAN; n]);
            let columns = Block { values: &values, width, active: &[] };
            let energies = block::multiply(&space, (matrix, half_bandwidth), columns, &mut out);
            for j in 0..width {
                let column = |block: &[f64]| block.iter().skip(j).step_by(width).copied().collect::<Vec<_>>();
                let x = column(&values);
                let expected: Vec<f64> = (0..n).map(|i| matrix.pairs(i).map(|(k, value)| value * x[k]).sum()).collect();
                matrix.multiply(&space, &x, &mut single).unwrap();
                assert_close(&single, &expected, 1e-14);
                assert_close(&column(&out), &expected, 1e-14);
                assert_close(&energies[j..=j], &[blocks::dot(&x, &expected)], 1e-9);
            }
        }
    }
}

fn check_block_sell<T: Real>(shape: Shape, threads: usize, tolerance: f64) {
    let (space, Shape { rows, columns: width, block: [high, wide] }) =
        (Space::new(1, threads, Budget::unlimited()).for_work(usize::MAX), shape);
    // Runs, scattered columns up to the last, empty rows and one long row.
    let row = |_: &mut (), i: usize, out: &mut RowBuffer<f64>| {
        let count = if i == 77 {
            50
        } else if i < 40 {
            3
        } else {
            i % 6
        };
        let column = |k: usize| if i < 40 { i + k } else { width - 1 - (i * 7919 * k + k * (width / 50)) % width };
        out.columns.extend((0..count).map(|k| column(k) as u32));
        out.values.extend((0..count * shape.area()).map(|k| noise(i + 31 * k)));
    };
    let matrix = Builder::new(&space, shape, || Ok(()), row).build().unwrap();
    let (left, right) = (vec![2.0; rows * high], vec![0.25; width * wide]);
    let source = Scaled { matrix: matrix.view(), left: &left, right: &right, omits_diagonal: false };
    let (x, mut y): (Vec<T>, _) =
        ((0..right.len()).map(|j| T::of(noise(j))).collect(), vec![T::of(f64::NAN); left.len()]);
    let layout = BlockSell::<T>::new(&space, source, matrix.blocks).unwrap();
    layout.multiply(&space, &x, &mut y, &|_, sums, y| y.copy_from_slice(sums));

    let (mut expected, transposed) = (vec![0.0; y.len()], matrix.transposed(&space).unwrap());
    // By the transpose, which is thereby checked too.
    for j in 0..width {
        for (i, block) in transposed.view().blocks(j, high * wide) {
            (0..high * wide)
                .for_each(|at| expected[i * high + at % high] += 0.5 * block[at] * x[j * wide + at / high].wide());
        }
    }
    assert_close(&y.iter().map(|y| y.wide()).collect::<Vec<_>>(), &expected, tolerance);
}

#[test]
fn block_sell_matches_block_csr_for_any_shape() {
    for (block, columns, threads) in
        [([1, 1], 200_000, 1), ([1, 1], 300, 3), ([3, 3], 51, 2), ([3, 6], 90, 8), ([5, 2], 50, 2), ([24, 24], 50, 2)]
    {
        for rows in [0, 1, 9, 150, 1031] {
            check_block_sell::<f64>(Shape { rows, columns, block }, threads, 1e-11);
            check_block_sell::<f32>(Shape { rows, columns, block }, threads, 1e-3);
        }
    }
}

#[test]
fn a_stencil_matches_csr_or_is_refused() {
    let stencil = |space: &Space, matrix: &Csr<f64>, scale: &[f64]| {
        let blocks = BlockCsr::of(matrix, scale.len());
        let source = Scaled { matrix: blocks.view(), left: scale, right: scale, omits_diagonal: true };
        Stencil::<f64>::new(space, source, blocks.blocks).unwrap()
    };
    for (n, distances) in [(9, vec![0, 1]), (2048, vec![0, 1, 45]), (70_001, vec![0, 1, 2, 300, 2048, 5000])] {
        let (matrix, scale): (_, Vec<f64>) = (symmetric(n, |_| distances.clone()).0, (0..n).map(noise).collect());
        let x: Vec<f64> = (n..2 * n).map(noise).collect();
        let term = |i: usize, (j, value): (usize, &f64)| if i == j { 0.0 } else { scale[i] * value * scale[j] * x[j] };
        let expected: Vec<f64> = (0..n).map(|i| matrix.view().pairs(i).map(|entry| term(i, entry)).sum()).collect();
        let products = spaces(n).map(|space| {
            let (stencil, mut found) = (stencil(&space, &matrix, &scale).unwrap(), vec![0.0; n]);
            stencil.multiply(&space, &x, &mut found, &|_, sums, out| out.copy_from_slice(sums));
            found
        });
        assert_close(&products[0], &expected, 1e-13);
        assert!(products.iter().all(|found| *found == products[0]));
    }
    // One entry lies on a diagonal of its own, where a sample is unlikely to find it.
    let (stray, _) = symmetric(50_000, |i| if i == 30_001 { vec![0, 1, 77] } else { vec![0, 1] });
    assert!(stencil(&spaces(50_000)[0], &stray, &vec![1.0; 50_000]).is_none());
}
