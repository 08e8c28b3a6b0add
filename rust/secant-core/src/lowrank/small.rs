//! Algebra on matrices whose size is the rank, in any scalar.

use ndarray::Array2;

use crate::scalar::Scalar;

pub fn dot<S: Scalar>(a: &[S], b: &[S]) -> S {
    S::sum_products(std::iter::zip(a, b))
}

pub fn times<S: Scalar>(matrix: &Array2<S>, v: &[S]) -> Vec<S> {
    matrix.rows().into_iter().map(|row| S::sum_products(row.into_iter().zip(v))).collect()
}

/// `(shift + C G)⁻¹ C`, the small matrix of Woodbury's identity; `None` if there is no inverse.
pub fn woodbury_core<S: Scalar>(shift: &S, core: &Array2<S>, gram: &Array2<S>) -> Option<Array2<S>> {
    let k = core.nrows();
    let equation = |i: usize| {
        let entry = |j: usize| S::sum_products(core.row(i).into_iter().zip(gram.column(j)));
        let mut row: Vec<S> = (0..k).map(entry).chain(core.row(i).iter().cloned()).collect();
        row[i] += shift.clone();
        row
    };
    let solution = eliminate((0..k).map(equation).collect())?;
    Some(Array2::from_shape_fn((k, k), |(i, j)| solution[i][j].clone()))
}

/// The rows of `K⁻¹R`, given those of `[K R]`, by Gauss-Jordan elimination with partial pivoting.
pub fn eliminate<S: Scalar>(mut rows: Vec<Vec<S>>) -> Option<Vec<Vec<S>>> {
    let k = rows.len();
    for j in 0..k {
        let largest = (j..k).fold(j, |best, i| if rows[i][j].abs() > rows[best][j].abs() { i } else { best });
        rows.swap(j, largest);
        let pivot = std::mem::take(&mut rows[j]);
        if pivot[j].is_zero() {
            return None;
        }
        for row in rows.iter_mut().filter(|row| !row.is_empty() && !row[j].is_zero()) {
            let factor = row[j].over(&pivot[j]);
            std::iter::zip(&mut row[j + 1..], &pivot[j + 1..]).for_each(|(entry, above)| *entry -= factor.times(above));
        }
        rows[j] = pivot;
    }
    Some(rows.iter().enumerate().map(|(i, row)| row[k..].iter().map(|entry| entry.over(&row[i])).collect()).collect())
}
