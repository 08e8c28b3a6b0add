//! Incomplete Cholesky without fill, on `H + shift · diag(H)` where `H` itself breaks down
//! (Meijerink and van der Vorst 1977; the shift is Manteuffel's, 1980).

use std::iter::zip;

use super::lower::Lower;
use super::{Apply, Assembled, Built, Demand, Entry, Estimate, Input, Method, Preconditioner};
use crate::operator::Stored;
use crate::runtime::{Lease, Space};
use crate::sparse::{Csr, CsrView};
use crate::{Result, Status};

/// The first shift that is tried after 0.
const FIRST_SHIFT: f64 = 1e-3;
/// A pivot below this share of its diagonal entry would make `M` nearly singular.
const LEAST_PIVOT: f64 = 1e-8;

struct Incomplete {
    /// Each row holds a column of `L`, from the diagonal down.
    columns: Csr<f64>,
    _lease: Lease,
}

/// `L` by rows, in the pattern of `lower`; `None` on breakdown.
fn attempt(space: &Space, lower: &Lower, shift: f64) -> Result<Option<Vec<f64>>> {
    let (mut values, columns) = (lower.shifted(shift), &lower.columns);
    // The finished part of the current row, spread out.
    let mut spread = vec![0.0; space.len()];
    for i in 0..space.len() {
        if i % 256 == 0 {
            space.poll()?;
        }
        let (row, mut squares) = (lower.row(i), 0.0);
        for at in row.start..row.end - 1 {
            let (j, earlier) = (columns[at] as usize, lower.row(columns[at] as usize));
            let overlap: f64 = (earlier.start..earlier.end - 1).map(|k| values[k] * spread[columns[k] as usize]).sum();
            values[at] = (values[at] - overlap) / values[earlier.end - 1];
            spread[j] = values[at];
            squares += values[at] * values[at];
        }
        let pivot = values[row.end - 1] - squares;
        if pivot.is_nan() || pivot <= LEAST_PIVOT * lower.diagonal(i) {
            return Ok(None);
        }
        values[row.end - 1] = pivot.sqrt();
        columns[row].iter().for_each(|&j| spread[j as usize] = 0.0);
    }
    Ok(Some(values))
}

pub const ENTRY: Entry =
    Entry { name: "ichol", noun: "incomplete factor", spans_ranks: false, new: || Box::new(NoFill) };

/// The planner takes it as a last resort, after these many iterations with no room for anything better.
const LONG_RUN: usize = 2_000;

struct NoFill;

impl Method for NoFill {
    fn estimate(&mut self, Input { space, .. }: Input, demand: &Demand) -> Result<Option<Estimate>> {
        let is_long = demand.iteration >= LONG_RUN.min(2 * space.len());
        Ok((demand.lacks_room && demand.is_jacobi && is_long).then_some(Estimate::FREE))
    }

    fn build(&mut self, input: Input, demand: &Demand) -> Result<Option<Built>> {
        // The run is under way, and has all its vectors but `M g` and one for its checks.
        let _reserve = input.space.budget.lease(if input.settings.is_named { 0 } else { 16 * input.space.len() })?;
        let first = input.settings.parameter("shift").unwrap_or(0.0);
        let (preconditioner, shift) = factor(input.space, &input.assembled(ENTRY.name)?, first, demand.solves)?;
        let note = (shift > first).then(|| format!("ichol broke down, so {shift} times the diagonal was added for it"));
        let reason =
            format!("moved to ichol at iteration {}, as memory_limit leaves no room for Cholesky", demand.iteration);
        Ok(Some(Built { reason, notes: Vec::from_iter(note), ..Built::new(ENTRY.name, preconditioner) }))
    }
}

/// Starts from `shift`, and doubles it until the factorisation goes through. Also returns the shift used.
fn factor(space: &Space, entries: &Assembled, mut shift: f64, solves: f64) -> Result<(Preconditioner<f64>, f64)> {
    let Stored::Sparse(matrix) = &entries.matrix else {
        // A dense pattern leaves nothing to drop.
        return Ok((super::cholesky::of_dense(space, entries, solves)?, 0.0));
    };
    let lower = Lower::new(space, matrix, &entries.diagonal(space)?)?;
    let bytes = 12 * lower.values.len() + 12 * space.len();
    let (_scratch, lease) = space.budget.lease_both(bytes, bytes)?;
    // Any positive definite matrix is diagonally dominant with a shift of n.
    let most = shift.max(4.0 * space.len() as f64 + 1.0);
    while shift <= most {
        if let Some(values) = attempt(space, &lower, shift)? {
            let rows = CsrView { starts: &lower.starts, columns: &lower.columns, values: &values };
            return Ok((
                Preconditioner::new(Incomplete { columns: rows.transposed(rows.rows()), _lease: lease }),
                shift,
            ));
        }
        shift = FIRST_SHIFT.max(2.0 * shift);
    }
    Err(Status::NotPositiveDefinite
        .because("the matrix is not positive definite: no shift gives it an incomplete factor"))
}

impl Apply<f64> for Incomplete {
    fn apply(&self, space: &Space, g: &[f64], z: &mut [f64]) -> Result<()> {
        let columns = self.columns.view();
        space.copy(z, g);
        for j in 0..z.len() {
            let (rows, values) = columns.row(j);
            let known = z[j] / values[0];
            z[j] = known;
            zip(&rows[1..], &values[1..]).for_each(|(&i, entry)| z[i as usize] -= entry * known);
        }
        for j in (0..z.len()).rev() {
            let (rows, values) = columns.row(j);
            let sum = zip(&rows[1..], &values[1..]).rev().fold(0.0, |sum, (&i, entry)| sum + entry * z[i as usize]);
            z[j] = (z[j] - sum) / values[0];
        }
        Ok(())
    }
}
