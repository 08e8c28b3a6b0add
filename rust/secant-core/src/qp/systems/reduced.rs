//! The matrix that is factored. The variables that are alone in their rows of `H` form a diagonal `D`, and most of them are
//! eliminated at once. With `E` for their columns of `A`, and `K` for the other columns, that leaves
//!
//! ```text
//! [ H + Σ    Kᵀ                 ]
//! [ K       -(E D⁻¹Eᵀ + Σ_rows) ]
//! ```
//!
//! If all are eliminated, its negative is taken: the normal equations.

use std::sync::Arc;

use crate::Result;
use crate::operator::Stored;
use crate::qp::Problem;
use crate::qp::sums::set;
use crate::runtime::{Lease, Space, Vector};
use crate::sparse::graph::NONE;
use crate::sparse::{ByLength, Csr, CsrView, too_large};

/// A column fills a square of its length, so a longer one is left to the ordering.
const LONGEST_COLUMN: usize = 40;
/// Each row shares one unit out among its variables. A variable that gets more than this is in many short rows, which an
/// ordering by degree would take first.
const MOST_SHARE: f64 = 1.5;
/// A dense `H` with fewer rows than this is factored as a sparse one, which has less overhead.
const LEAST_DENSE: usize = 48;

pub struct Reduced {
    /// The variables that stay, and each variable's place among them or `NONE`.
    pub kept: Vec<u32>,
    places: Vec<u32>,
    /// With the whole diagonal in its pattern.
    entries: Entries,
    /// `D⁻¹`, with 0 for the variables that stay.
    inverse: Vector<f64>,
    schur: Option<Schur>,
    /// The place of each entry of `E D⁻¹Eᵀ` above the diagonal, and then that of its mirror image. It is empty while one triangle is enough.
    mirrors: Vector<u32>,
}

/// The lower triangle of `-E D⁻¹Eᵀ` is a linear map of `D⁻¹`.
struct Schur {
    /// It has a row for each entry of the matrix below the variables that stay, with the products of two entries of `E`.
    map: Csr<f64>,
    order: ByLength,
    /// Which of those entries are on the diagonal.
    diagonal: Vec<u32>,
    _lease: Lease,
}

enum Entries {
    Dense(Stored<f64>),
    Sparse { starts: Vector<u32>, columns: Vector<u32>, values: Vector<f64> },
}

/// Whether a variable is worth eliminating at once.
pub fn is_eliminated(h: Option<&Stored<f64>>, [rows, columns]: [CsrView<f64>; 2], i: usize) -> bool {
    let is_alone = |h: &Stored<f64>| {
        h.rows(columns.rows()).row(i).pairs().all(|(j, value)| value == 0.0 || (j == i && value > 0.0))
    };
    let (within, share) = (columns.row(i).0, |&j: &u32| (rows.row(j as usize).0.len().max(2) as f64).recip());
    within.len() <= LONGEST_COLUMN && h.is_none_or(is_alone) && within.iter().map(share).sum::<f64>() <= MOST_SHARE
}

impl Reduced {
    /// From `A` and `Aᵀ`. Without `h`, only the diagonal of the first block is there.
    pub fn new(
        space: &Space,
        h: Option<&Stored<f64>>,
        [rows, columns]: [CsrView<f64>; 2],
        is_eliminated: impl Fn(usize) -> bool,
    ) -> Result<Self> {
        let (n, m, inverse, mirrors) = (columns.rows(), rows.rows(), Vector::default(), Vector::default());
        if let Some(Stored::Dense(values)) = h.filter(|_| n >= LEAST_DENSE && m <= n) {
            let values = (**values).as_ref();
            // Mostly zeros, as with slack variables, it is better taken as sparse.
            if 4 * values.iter().filter(|&&value| value != 0.0).count() + 8 * rows.entries() >= (n + m).pow(2) {
                let matrix =
                    if m == 0 { h.expect("matched").clone() } else { bordered(space, values, [rows, columns])? };
                let all = Vec::from_iter(0..n as u32);
                return Ok(Self {
                    kept: all.clone(),
                    places: all,
                    entries: Entries::Dense(matrix),
                    inverse,
                    schur: None,
                    mirrors,
                });
            }
        }
        let (kept, mut places) = (Vec::from_iter((0..n as u32).filter(|&i| !is_eliminated(i as usize))), vec![NONE; n]);
        (0..).zip(&kept).for_each(|(place, &i)| places[i as usize] = place);
        let (first, mut terms) = (kept.len() as u32, vec![0u32; m]);
        let (mut starts, mut others, mut values) = (vec![0], Vec::new(), Vec::new());
        let mut end_row = |count: usize| {
            starts.push(u32::try_from(count).map_err(|_| too_large())?);
            Result::Ok(())
        };
        for (place, &i) in (0..).zip(&kept) {
            let mut has_diagonal = false;
            let of_h =
                h.into_iter().flat_map(|h| h.rows(n).row(i as usize).pairs()).map(|(j, value)| (places[j], value));
            let of_rows = columns.pairs(i as usize).map(|(j, &value)| (first + j as u32, value));
            of_h.filter(|&(j, value)| j != NONE && value != 0.0).chain(of_rows).chain([(NONE, 0.0)]).for_each(
                |(j, value)| {
                    if j > place && !has_diagonal {
                        others.push(place);
                        values.push(0.0);
                    }
                    has_diagonal |= j >= place;
                    if j != NONE {
                        others.push(j);
                        values.push(value);
                    }
                },
            );
            end_row(others.len())?;
        }
        let eliminated = (0..n).filter(|&i| places[i] == NONE).map(|i| columns.row(i).0.len());
        let count = u32::try_from(eliminated.map(|length| length * (length + 1) / 2).sum::<usize>())
            .map_err(|_| too_large())? as usize;
        let (lease, skipped, sign) =
            (space.budget.lease(12 * count + 4 * m)?, others.len(), if kept.is_empty() { 1.0 } else { -1.0 });
        let (mut term_starts, mut variables, mut products, mut diagonal) =
            (vec![0u32], vec![0; count], vec![0.0; count], Vec::with_capacity(m));
        for j in 0..m as u32 {
            let row = others.len();
            for (i, &value) in rows.pairs(j as usize).filter(|&(i, _)| places[i] != NONE) {
                others.push(places[i]);
                values.push(value);
            }
            let (own, eliminated) = (others.len(), || rows.pairs(j as usize).filter(|&(i, _)| places[i] == NONE));
            others.push(first + j);
            terms[j as usize] = 1;
            for &k in eliminated().flat_map(|(i, _)| columns.row(i).0) {
                if terms[k as usize] == 0 {
                    others.push(first + k);
                }
                terms[k as usize] += 1;
            }
            terms[j as usize] -= 1;
            others[own..].sort_unstable();
            // The count of each entry's terms turns into the place of its next term.
            let mut total = term_starts[row - skipped];
            term_starts.resize(own - skipped + 1, total);
            for (at, k) in (own..).zip(others[own..].iter().map(|k| k - first)) {
                total += std::mem::replace(&mut terms[k as usize], total) * u32::from(k <= j);
                term_starts.push(total);
                diagonal.extend((k == j).then_some((at - skipped) as u32));
            }
            for (i, entry) in eliminated() {
                for (k, other) in columns.pairs(i).take_while(|&(k, _)| k <= j as usize) {
                    (variables[terms[k] as usize], products[terms[k] as usize]) = (i as u32, sign * entry * other);
                    terms[k] += 1;
                }
            }
            others[own..].iter().for_each(|k| terms[(k - first) as usize] = 0);
            values.resize(others.len(), 0.0);
            end_row(others.len())?;
        }
        let order = ByLength::new(space, &term_starts)?;
        let schur = (kept.len() < n).then(|| Schur {
            map: Csr::owned(term_starts, variables, products),
            order,
            diagonal,
            _lease: lease,
        });
        let charged = |list: &[u32]| space.tabulate(list.len(), |k| list[k]);
        let entries = Entries::Sparse {
            starts: charged(&starts)?,
            columns: charged(&others)?,
            values: space.tabulate(values.len(), |k| values[k])?,
        };
        Ok(Self { kept, places, entries, inverse, schur, mirrors })
    }

    pub fn matrix(&self) -> Stored<f64> {
        match &self.entries {
            Entries::Dense(matrix) => matrix.clone(),
            Entries::Sparse { starts, columns, values } => {
                Stored::Sparse(Csr::new(Arc::new(starts.clone()), Arc::new(columns.clone()), Arc::new(values.clone())))
            }
        }
    }

    pub fn sparse(&self) -> Option<CsrView<'_, f64>> {
        let Entries::Sparse { starts, columns, values } = &self.entries else { return None };
        Some(CsrView { starts, columns, values })
    }

    /// What the matrix is multiplied by.
    fn sign(&self) -> f64 {
        if self.kept.is_empty() { -1.0 } else { 1.0 }
    }

    pub fn is_kept(&self, i: usize) -> bool {
        self.places[i] != NONE
    }

    /// From now on, `set` fills the upper triangle too.
    pub fn fill_both_triangles(&mut self, space: &Space) -> Result<()> {
        let (Some(matrix), Some(_), first) = (self.sparse(), &self.schur, self.kept.len()) else { return Ok(()) };
        let (mut mirrors, mut next) = (Vec::new(), matrix.starts.to_vec());
        drop(space.budget.lease(4 * matrix.entries())?);
        for j in first..matrix.rows() {
            let before =
                |column: usize| matrix.starts[j] + matrix.row(j).0.partition_point(|&k| (k as usize) < column) as u32;
            for at in before(first)..before(j) {
                let above = &mut next[matrix.columns[at as usize] as usize];
                mirrors.extend([*above, at]);
                *above += 1;
            }
            next[j] = before(j + 1);
        }
        self.mirrors = mirrors.into();
        Ok(())
    }

    /// Takes the diagonal of the whole system, and returns that of this matrix.
    pub fn set(&mut self, problem: &Problem, diagonal: Vector<f64>) -> Result<Vector<f64>> {
        let (&Problem { n, m, space, .. }, first, sign) = (problem, self.kept.len(), self.sign());
        let (Entries::Sparse { starts, values, .. }, Some(schur)) = (&mut self.entries, &self.schur) else {
            return Ok(diagonal);
        };
        self.inverse = problem.map([&diagonal[..n]], |[entry]| entry.recip())?;
        let (mut reduced, inverse, values) =
            (Vector::new_or_used(&space.budget, first + m, 0.0)?.0, &mut self.inverse[..], &mut values[..]);
        let (top, bottom) = reduced.split_at_mut(first);
        self.kept.iter().zip(top).for_each(|(&i, entry)| (*entry, inverse[i as usize]) = (diagonal[i as usize], 0.0));
        let (map, below) = (schur.map.view(), &mut values[starts[first] as usize..]);
        // The entries without terms are those of `K`, or lie above the diagonal.
        schur.order.multiply_filled(space, (map, inverse), below)?;
        bottom
            .iter_mut()
            .zip(&schur.diagonal)
            .zip(&diagonal[n..])
            .for_each(|((entry, &at), own)| *entry = below[at as usize] + sign * own);
        self.mirrors.as_chunks::<2>().0.iter().for_each(|&[at, mirror]| values[at as usize] = values[mirror as usize]);
        Ok(reduced)
    }

    /// Solves the whole system. `by_factor` solves with this matrix, in place.
    pub fn solve(
        &self,
        problem: &Problem,
        right: &[f64],
        by_factor: impl Fn(&mut Vector<f64>) -> Result<()>,
    ) -> Result<Vector<f64>> {
        let (&Problem { n, m, space, .. }, first, sign) = (problem, self.kept.len(), self.sign());
        let (inverse, kept, (top, bottom)) = (&self.inverse[..], &self.kept[..], right.split_at(n));
        let mut z = Vector::new_or_used(&space.budget, n + m, 0.0)?.0;
        if first == n {
            z.copy_from_slice(right);
            return by_factor(&mut z).map(|()| z);
        }
        let ((x, y), mut reduced) = (z.split_at_mut(n), Vector::new_or_used(&space.budget, first + m, 0.0)?.0);
        set(x, [inverse, top], |[inverse, right]| inverse * right);
        kept.iter().zip(&mut reduced[..]).for_each(|(&i, entry)| *entry = top[i as usize]);
        problem.with_rows(x, &mut reduced[first..], |j, product, out| *out = sign * (bottom[j] - product))?;
        by_factor(&mut reduced)?;
        y.copy_from_slice(&reduced[first..]);
        problem.with_columns(y, x, |i, product, x| *x = inverse[i] * (top[i] - product))?;
        kept.iter().zip(&reduced[..]).for_each(|(&i, &entry)| x[i as usize] = entry);
        Ok(z)
    }
}

fn bordered(space: &Space, h: &[f64], [rows, columns]: [CsrView<f64>; 2]) -> Result<Stored<f64>> {
    let (n, size) = (columns.rows(), columns.rows() + rows.rows());
    let mut values = Vector::filled(&space.budget, size * size, 0.0)?;
    for (i, row) in values.chunks_mut(size).enumerate() {
        if i < n {
            row[..n].copy_from_slice(&h[i * n..][..n]);
            columns.pairs(i).for_each(|(j, &value)| row[n + j] = value);
        } else {
            rows.pairs(i - n).for_each(|(j, &value)| row[j] = value);
        }
    }
    Ok(Stored::Dense(Arc::new(values)))
}
