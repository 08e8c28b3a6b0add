//! The normal equations. Where the first block is a diagonal `D`, its variables are eliminated at once:
//!
//! ```text
//! (C D⁻¹Cᵀ + δ V) λ = C D⁻¹r - s,    x = D⁻¹(r - Cᵀλ)
//! ```

use std::sync::Arc;

use crate::Result;
use crate::qp::Problem;
use crate::runtime::{Scratch, Vector};
use crate::sparse::Csr;

/// A column of `C` fills a square of its length, so a longer one is left to the ordering.
const LONGEST_COLUMN: usize = 64;
/// A thread takes rows with about these many entries of `C` at a time.
const STRETCH: usize = 4096;

pub struct Normal {
    /// `C D⁻¹Cᵀ`
    pub matrix: Csr<f64>,
    /// For each entry, the place of the one across the diagonal.
    mirrors: Vector<u32>,
    /// `D⁻¹`
    inverse: Vector<f64>,
}

impl Normal {
    /// `None` if they would have more entries than `C`, when the augmented system is as quick to factor.
    pub fn new(problem: &Problem) -> Result<Option<Self>> {
        let (Problem { n, m, space, .. }, [rows, columns]) = (problem, problem.constraints());
        if (0..*n).any(|i| columns.row(i).0.len() > LONGEST_COLUMN) {
            return Ok(None);
        }
        let (mut starts, mut places, mut latest) = (vec![0u32], Vec::new(), vec![usize::MAX; *m]);
        for j in 0..*m {
            let coupled = rows.row(j).0.iter().flat_map(|&i| columns.row(i as usize).0).copied().chain([j as u32]);
            places.extend(coupled.filter(|&k| std::mem::replace(&mut latest[k as usize], j) != j));
            places[starts[j] as usize..].sort_unstable();
            if places.len() > rows.entries() + m {
                return Ok(None);
            }
            starts.push(places.len() as u32);
        }
        let (mut mirrors, mut next) = (Vector::filled(&space.budget, places.len(), 0u32)?, starts.clone());
        for (mirror, &k) in mirrors.iter_mut().zip(&places) {
            *mirror = next[k as usize];
            next[k as usize] += 1;
        }
        let (places, values) =
            (space.tabulate(places.len(), |k| places[k])?, Vector::filled(&space.budget, places.len(), 0.0)?);
        let matrix = Csr::new(Arc::new(starts), Arc::new(places), Arc::new(values));
        Ok(Some(Self { matrix, mirrors, inverse: Vector::default() }))
    }

    /// Takes `D` and `-δ V` in one vector, and returns the diagonal of the normal equations.
    pub fn set(&mut self, problem: &Problem, diagonal: &[f64]) -> Result<Vector<f64>> {
        let (&Problem { n, m, .. }, [rows, columns]) = (problem, problem.constraints());
        let (space, pattern) = (problem.whole.for_work(4 * rows.entries()), self.matrix.view());
        self.inverse = space.tabulate(n, |i| diagonal[i].recip())?;
        let (inverse, mut values) = (&self.inverse[..], Vector::filled(&space.budget, pattern.entries(), 0.0)?);
        let (mut rest, count) = (&mut values[..], (STRETCH * m / (rows.entries() + 1)).max(1));
        let stretches = (0..m).step_by(count).map(|first| {
            let end = m.min(first + count);
            (
                first..end,
                rest.split_off_mut(..(pattern.starts[end] - pattern.starts[first]) as usize).expect("its entries"),
            )
        });
        let scratch = Scratch::new(|| Vector::filled(&space.budget, m, 0.0));
        space.parallel_for(stretches, |(stretch, out)| {
            scratch.with(|sums| {
                let (sums, mut slots) = (&mut sums[..], out.iter_mut());
                for j in stretch {
                    for (i, entry) in rows.pairs(j) {
                        let weight = entry * inverse[i];
                        columns.pairs(i).take_while(|&(k, _)| k <= j).for_each(|(k, other)| sums[k] += weight * other);
                    }
                    pattern
                        .row(j)
                        .0
                        .iter()
                        .zip(&mut slots)
                        .for_each(|(&k, slot)| *slot = std::mem::take(&mut sums[k as usize]));
                }
                Ok(())
            })
        })?;
        let entries = &mut values[..];
        for (at, &mirror) in self.mirrors.iter().enumerate().filter(|&(at, &mirror)| mirror as usize > at) {
            entries[at] = entries[mirror as usize];
        }
        self.matrix.values = Arc::new(values);
        let matrix = self.matrix.view();
        space.tabulate(m, |j| matrix.get(j, j).expect("it is in the pattern") - diagonal[n + j])
    }

    /// `by_factor` solves the normal equations.
    pub fn solve(
        &self,
        problem: &Problem,
        right: &[f64],
        by_factor: impl Fn(&[f64], &mut [f64]) -> Result<()>,
    ) -> Result<Vector<f64>> {
        let (&Problem { n, m, .. }, [rows, columns], inverse) = (problem, problem.constraints(), &self.inverse[..]);
        let space = problem.whole.for_work(rows.entries() + n);
        let mut z = space.zeros()?;
        let (x, multipliers) = z.split_at_mut(n);
        crate::kernels::blocks::set_product(x, inverse, &right[..n]);
        by_factor(&space.tabulate(m, |j| rows.row_times(j, x) - right[n + j])?, multipliers)?;
        space.fill(x, |i| inverse[i] * (right[i] - columns.row_times(i, multipliers)))?;
        Ok(z)
    }
}
