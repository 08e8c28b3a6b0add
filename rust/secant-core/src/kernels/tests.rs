//! Each kernel beside a plain loop. Small whole numbers make every sum exact, in any order, so the two must be equal.

use std::ffi::c_char;
use std::iter::zip;

use ndarray::Array2;

use super::hash::split_mix;
use super::real::Real;
use super::simd::{LANES, Lanes, opaque, prefetch, prefetch_far};
use super::simd128::Pair;
use super::{blas, blocks, interleaved};
use crate::runtime::{Budget, Space};

fn numbers(len: usize, seed: usize) -> Vec<f64> {
    (0..len).map(|i| (split_mix((seed << 32 | i) as u64) % 19) as f64 - 9.0).collect()
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    zip(a, b).map(|(a, b)| a * b).sum()
}

/// Every remainder of two registers, and a whole chunk.
fn lengths() -> impl Iterator<Item = usize> {
    (0..=5 * LANES).chain([1279, 1280])
}

#[test]
fn inner_products() {
    for len in lengths() {
        let [a, b, c] = [1, 2, 3].map(|seed| numbers(len, seed));
        assert_eq!(blocks::dot(&a, &b), dot(&a, &b));
        let pairs = [(&a[..], &b[..]), (&b, &c), (&c, &c), (&c, &a)];
        assert_eq!(blocks::dots(pairs), pairs.map(|(a, b)| dot(a, b)));
        assert_eq!(blocks::squared_distance(&a, &b), dot(&a, &a) - 2.0 * dot(&a, &b) + dot(&b, &b));
    }
}

#[test]
fn the_gradients_update_and_its_norms() {
    for len in lengths() {
        let [g, h, d] = [1, 2, 3].map(|seed| numbers(len, seed));
        let new: Vec<f64> = zip(&g, &h).map(|(g, h)| g + 3.0 * h).collect();
        let weighted: Vec<f64> = zip(&d, &new).map(|(d, g)| d * g).collect();
        for (diagonal, z) in [(None, &new), (Some(&d[..]), &weighted)] {
            let mut g = g.clone();
            assert_eq!(blocks::add_and_norms(&mut g, &3.0, &h, diagonal), [dot(&new, &new), dot(&new, z)]);
            assert_eq!(g, new);
        }
    }
}

#[test]
fn unchecked_kernels_refuse_vectors_of_different_lengths() {
    let (long, short) = (numbers(40, 1), numbers(39, 2));
    assert!(std::panic::catch_unwind(|| blocks::dot(&long, &short)).is_err());
    assert!(std::panic::catch_unwind(|| blocks::add_and_norms(&mut long.clone(), &1.0, &short, None)).is_err());
    assert!(std::panic::catch_unwind(|| blocks::add_and_norms(&mut long.clone(), &1.0, &long, Some(&short))).is_err());
}

#[test]
fn registers() {
    let (a, b) = (numbers(LANES + 3, 1), numbers(LANES, 2));
    // SAFETY: `a` has three entries more than a register.
    assert_eq!(unsafe { Lanes::load_unchecked(&a, 3) }.0, a[3..]);
    let sum = Pair::new(a[0], a[1]).times(Pair::new(b[0], b[1])).plus(Pair::new(1.0, 2.0));
    assert_eq!(sum.split(), [a[0] * b[0] + 1.0, a[1] * b[1] + 2.0]);
    let (left, right) = (std::array::from_fn(|k| a[k] as f32), std::array::from_fn(|k| b[k] as f32));
    let mut sums = [0.5; LANES];
    f32::add_products(&mut sums, left, right);
    assert_eq!(sums, std::array::from_fn(|k| 0.5 + left[k] * right[k]));
    // A prefetch may be of any address.
    prefetch(std::ptr::null::<f64>());
    prefetch_far(a.as_ptr().wrapping_add(1 << 40));
    assert_eq!(opaque(77), 77);
}

#[test]
fn interleaved_columns_match_single_ones() {
    for (n, count, threads) in [(0, 3, 1), (1, 1, 2), (37, 8, 1), (1153, 9, 3), (4001, 16, 7)] {
        let (space, width) =
            (Space::new(n, threads, Budget::unlimited()).for_work(usize::MAX), interleaved::width_for(count));
        let columns = |seed: usize| (0..count).map(|j| numbers(n, seed + j)).collect::<Vec<_>>();
        let block = |columns: &[Vec<f64>]| {
            let mut block = vec![0.0; n * width];
            interleaved::interleave(
                &space,
                &columns.iter().map(|column| Some(&column[..])).collect::<Vec<_>>(),
                1.0,
                &mut block,
            );
            block
        };
        let ([mut x, mut p, mut g], d) = ([0, 20, 40].map(columns), numbers(n, 60));
        let ([mut xs, mut ps, mut gs], alpha, beta) =
            ([&x, &p, &g].map(|all| block(all)), numbers(width, 61), numbers(width, 62));
        interleaved::update_x_and_p(&space, [&mut xs, &mut ps], [&alpha, &beta], Some(&d), &gs);
        let (slopes, norms) = (
            interleaved::dots(&space, width, &gs, &ps),
            interleaved::add_and_norms(&space, &mut gs, &alpha, &ps, Some(&d)),
        );
        for j in 0..count {
            for i in 0..n {
                (x[j][i], p[j][i]) = (x[j][i] + alpha[j] * p[j][i], beta[j] * p[j][i] - d[i] * g[j][i]);
            }
            assert_eq!(slopes[j], dot(&g[j], &p[j]));
            zip(&mut g[j], &p[j]).for_each(|(g, p)| *g += alpha[j] * p);
            assert_eq!([norms[0][j], norms[1][j]], [dot(&g[j], &g[j]), zip(&g[j], &d).map(|(g, d)| g * d * g).sum()]);
        }
        for (block, expected) in [(xs, x), (ps, p), (gs, g)] {
            let mut found = vec![vec![f64::NAN; n]; count];
            interleaved::separate(&space, &block, found.iter_mut().map(|column| &mut column[..]).collect());
            assert_eq!(found, expected);
        }
    }
}

/// The reference `dgemm`, for `α = 1` and `β = 0`.
#[allow(clippy::too_many_arguments)]
unsafe extern "C" fn plain_dgemm(
    op_a: *const c_char,
    op_b: *const c_char,
    m: *const i64,
    n: *const i64,
    k: *const i64,
    _: *const f64,
    a: *const f64,
    lead_a: *const i64,
    b: *const f64,
    lead_b: *const i64,
    _: *const f64,
    c: *mut f64,
    lead_c: *const i64,
) {
    // SAFETY: the arguments follow the BLAS standard, which is what the test is to show.
    unsafe {
        let entry = |op: c_char, values: *const f64, lead: i64, i: i64, j: i64| {
            *values.offset(if op == b'N' as c_char { i + j * lead } else { j + i * lead } as isize)
        };
        for (i, j) in (0..*m).flat_map(|i| (0..*n).map(move |j| (i, j))) {
            let terms = (0..*k).map(|l| entry(*op_a, a, *lead_a, i, l) * entry(*op_b, b, *lead_b, l, j));
            *c.offset((i + j * *lead_c) as isize) = terms.sum();
        }
    }
}

#[test]
fn dgemm_is_given_the_right_transposes_and_strides() {
    let matrix = |rows: usize, columns: usize, by_columns: bool| {
        let shape = if by_columns { (columns, rows) } else { (rows, columns) };
        let stored = Array2::from_shape_vec(shape, numbers(rows * columns, rows)).unwrap();
        if by_columns { stored.reversed_axes() } else { stored }
    };
    for [m, k, n] in [[3, 5, 7], [1, 4, 1], [6, 1, 2], [0, 3, 2], [2, 0, 3]] {
        for orders in 0..4 {
            let (a, b) = (matrix(m, k, orders & 1 == 1), matrix(k, n, orders & 2 == 2));
            assert_eq!(blas::with_dgemm(plain_dgemm, a.view(), b.view()), Some(a.dot(&b)));
        }
    }
}
