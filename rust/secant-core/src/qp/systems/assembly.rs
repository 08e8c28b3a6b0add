//! The entries of `[H Cᵀ; C 0]`, with the whole diagonal in its pattern.

use std::sync::Arc;

use crate::operator::Stored;
use crate::runtime::{Budget, Vector};
use crate::sparse::{Csr, CsrView};
use crate::{Error, Result};

/// From `C` and `Cᵀ`. Without `h`, the first block is 0 too.
pub fn assemble(budget: &Budget, h: Option<&Stored<f64>>, [rows, columns]: [CsrView<f64>; 2]) -> Result<Stored<f64>> {
    let (n, m) = (columns.rows(), rows.rows());
    let size = n + m;
    if let Some(Stored::Dense(values)) = h {
        let values = (**values).as_ref();
        // Mostly zeros, as with slack variables, it is better taken as sparse.
        if 4 * values.iter().filter(|&&value| value != 0.0).count() + 8 * rows.entries() >= size * size {
            return if m == 0 { Ok(h.expect("matched").clone()) } else { bordered(budget, values, [rows, columns]) };
        }
    }
    let each_entry = |i: usize, visit: &mut dyn FnMut(usize, f64)| {
        let mut has_diagonal = false;
        let mut visit = |j: usize, value: f64| {
            if j > i && !has_diagonal {
                visit(i, 0.0);
            }
            has_diagonal |= j >= i;
            if j < size && (value != 0.0 || j == i) {
                visit(j, value);
            }
        };
        if i < n {
            h.iter().for_each(|h| h.rows(n).row(i).pairs().for_each(|(j, value)| visit(j, value)));
            columns.pairs(i).for_each(|(j, &value)| visit(n + j, value));
        } else {
            rows.pairs(i - n).for_each(|(j, &value)| visit(j, value));
        }
        visit(size, 0.0);
    };
    let (mut starts, mut count) = (Vector::filled(budget, size + 1, 0u32)?, 0usize);
    for (i, start) in starts[1..].iter_mut().enumerate() {
        each_entry(i, &mut |_, _| count += 1);
        *start = u32::try_from(count).map_err(|_| Error::Invalid("H and C together have over 2³² entries".into()))?;
    }
    let (mut places, mut values) = (Vector::filled(budget, count, 0u32)?, Vector::filled(budget, count, 0.0)?);
    let mut slots = places.iter_mut().zip(values.iter_mut());
    for i in 0..size {
        each_entry(i, &mut |j, value| slots.next().into_iter().for_each(|slot| (*slot.0, *slot.1) = (j as u32, value)));
    }
    Ok(Stored::Sparse(Csr::new(Arc::new(starts), Arc::new(places), Arc::new(values))))
}

fn bordered(budget: &Budget, h: &[f64], [rows, columns]: [CsrView<f64>; 2]) -> Result<Stored<f64>> {
    let (n, size) = (columns.rows(), columns.rows() + rows.rows());
    let mut values = Vector::filled(budget, size * size, 0.0)?;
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
