//! A rank's off-diagonal block: the entries of its rows that lie in other ranks' columns.

use std::sync::Arc;

use crate::Result;
use crate::costs::Size;
use crate::ranks::{Communicator, GlobalId, Halo, LocalNumbering, global_id, owner_and_index};
use crate::runtime::{Space, Vector};
use crate::sparse::{Csr, CsrView, too_large};

#[derive(Clone)]
pub struct Coupling {
    /// The rows with entries in other ranks' columns, in rising order.
    pub rows: Vec<u32>,
    /// Those entries. A column is a place among the values that arrive.
    pub entries: Csr<f64>,
    /// The unknowns whose values arrive, in rising order.
    pub incoming: Vec<GlobalId>,
    /// For each of them, whether it has a Dirichlet row. Its column is then no part of the symmetric matrix.
    pub is_dirichlet: Vec<bool>,

    /// The entries were rounded to float32.
    pub single: bool,
}

pub struct OffDiagonal {
    pub comm: Communicator,
    pub coupling: Coupling,
    /// The most unknowns and the most entries that a rank has. All take their decisions from these.
    pub largest_block: Size,
}

impl OffDiagonal {
    pub(crate) fn new(comm: Communicator, coupling: Coupling, square: CsrView<f64>) -> Result<Self> {
        let most = |own: usize| comm.allgather(own as f64).map(|all| all.into_iter().fold(0.0, f64::max) as usize);
        let largest_block =
            Size { rows: most(square.rows())?, entries: most(square.entries() + coupling.entries.view().entries())? };
        Ok(Self { comm, coupling, largest_block })
    }

    /// The entries of a row that lie in other ranks' columns.
    pub fn outside(&self, row: usize) -> (&[u32], &[f64]) {
        let Coupling { rows, entries, .. } = &self.coupling;
        rows.binary_search(&(row as u32)).map_or((&[], &[]), |k| entries.view().row(k))
    }

    /// The halo of nodes with `width` unknowns, and the column there of each unknown that arrives.
    pub fn halo(&self, unknowns: usize, width: usize) -> Result<(Halo, Vec<u32>)> {
        let mut numbering = LocalNumbering::new(&self.comm, unknowns / width, width);
        let column = |&unknown: &GlobalId| {
            let (rank, row) = owner_and_index(unknown);
            numbering.local(global_id(rank, row / width)) * width as u32 + (row % width) as u32
        };
        let columns = self.coupling.incoming.iter().map(column).collect();
        Ok((Halo::new(&numbering)?, columns))
    }

    /// This rank's whole rows, sorted, with the ghosts' columns after its own.
    pub fn widened(&self, space: &Space, square: CsrView<f64>, width: usize) -> Result<(Csr<f64>, Halo)> {
        let (Coupling { rows, entries, is_dirichlet, .. }, n) = (&self.coupling, square.rows());
        let (halo, ghost_columns) = self.halo(n, width)?;
        let most = u32::try_from(square.entries() + entries.view().entries()).map_err(|_| too_large())? as usize;
        let mut starts = Vector::filled(&space.budget, n + 1, 0u32)?;
        let mut storage = (Vector::filled(&space.budget, most, 0u32)?, Vector::filled(&space.budget, most, 0.0)?);
        let (columns, values) = (&mut storage.0[..], &mut storage.1[..]);
        let (mut coupled, mut end) = (rows.iter().enumerate().peekable(), 0);
        for (i, next) in starts[1..].iter_mut().enumerate() {
            let own = square.row(i);
            columns[end..][..own.0.len()].copy_from_slice(own.0);
            values[end..][..own.1.len()].copy_from_slice(own.1);
            end += own.0.len();
            if let Some((k, _)) = coupled.next_if(|&(_, &row)| row as usize == i) {
                for (place, &value) in entries.view().pairs(k).filter(|&(place, _)| !is_dirichlet[place]) {
                    (columns[end], values[end], end) = (ghost_columns[place], value, end + 1);
                }
            }
            *next = end as u32;
        }
        Ok((Csr::new(Arc::new(starts), Arc::new(storage.0), Arc::new(storage.1)), halo))
    }
}
