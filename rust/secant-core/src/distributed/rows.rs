//! A block of rows: a square part on the tuned kernels, and a few entries that reach other processes.

use std::cell::Cell;
use std::sync::Arc;

use super::floating;
use crate::layouts::{self, DirectionUpdate, EarlySend, Format, Input};
use crate::operator::{Coupling, NullSpace, OffDiagonal, Operator, Stored};
use crate::ranks::{Communicator, Exchange, Halo, Network};
use crate::runtime::Space;
use crate::{Error, Result};

/// Whether a product has the columns of Dirichlet rows.
#[derive(Clone, Copy)]
enum Entries {
    AsGiven,
    Symmetric,
}

pub struct DistributedCsr {
    square: Arc<dyn Operator<f64>>,
    network: Arc<dyn Network>,
    off_diagonal: OffDiagonal,
    null_space: NullSpace,
    halo: Halo,
    /// The rows whose values are sent, in rising order.
    exported: Vec<u32>,
    /// The places of Dirichlet unknowns among the values that arrive.
    dirichlet_ghosts: Vec<usize>,
}

impl DistributedCsr {
    /// Every rank calls this. `space` is its own.
    pub fn new(
        space: &Space,
        square: Arc<dyn Operator<f64>>,
        coupling: Coupling,
        network: Arc<dyn Network>,
    ) -> Result<Self> {
        let comm = Communicator::new(network.clone());
        let Some(Stored::Sparse(matrix)) = square.stored() else {
            return Err(Error::Invalid("a rank's rows must be sparse".into()));
        };
        let off_diagonal = comm.collectively(|| OffDiagonal::new(comm.clone(), coupling, matrix.view()))?;
        let (halo, _) = comm.collectively(|| off_diagonal.halo(space.len(), 1))?;
        let mut exported = halo.exported().to_vec();
        exported.sort_unstable();
        let is_dirichlet = &off_diagonal.coupling.is_dirichlet;
        let dirichlet_ghosts = (0..is_dirichlet.len()).filter(|&place| is_dirichlet[place]).collect();
        // As on one process, a run goes on without its null space if there is no room to find it.
        let found =
            comm.collectively(|| floating::null_space(&space.for_set_up(), matrix.view(), &off_diagonal, &halo));
        let null_space = crate::error::optional(found)?.unwrap_or_default();
        Ok(Self { square, network, off_diagonal, null_space, halo, exported, dirichlet_ghosts })
    }

    /// Adds the other processes' part of the product, and returns what that adds to `vᵀout`.
    fn receive(&self, exchange: Exchange<f64>, form: Entries, v: &[f64], out: &mut [f64]) -> Result<f64> {
        let coupling = &self.off_diagonal.coupling;
        let (mut incoming, entries) = (exchange.finish()?, coupling.entries.view());
        if let Entries::Symmetric = form {
            self.dirichlet_ghosts.iter().for_each(|&place| incoming[place] = 0.0);
        }
        let add = |(k, &i): (usize, &u32)| {
            let sum = entries.row_times(k, &incoming);
            out[i as usize] += sum;
            sum * v[i as usize]
        };
        Ok(coupling.rows.iter().enumerate().map(add).sum())
    }

    /// The messages travel while `multiply` does the square part.
    fn overlapped(
        &self,
        space: &Space,
        form: Entries,
        v: &[f64],
        out: &mut [f64],
        multiply: impl FnOnce(&mut [f64]) -> Result<()>,
    ) -> Result<()> {
        let exchange = self.halo.start_update(v)?;
        space.deferred(multiply(out))?;
        self.receive(exchange, form, v, out).map(drop)
    }
}

impl Operator<f64> for DistributedCsr {
    fn apply_as_given(&self, space: &Space, v: &[f64], out: &mut [f64]) -> Result<()> {
        self.overlapped(space, Entries::AsGiven, v, out, |out| self.square.apply_as_given(space, v, out))
    }

    fn apply(&self, space: &Space, v: &[f64], out: &mut [f64]) -> Result<()> {
        self.overlapped(space, Entries::Symmetric, v, out, |out| self.square.apply(space, v, out))
    }

    fn curvature(&self, space: &Space, update: DirectionUpdate<f64>, p: &mut [f64], hp: &mut [f64]) -> Result<f64> {
        let Some(layout) = self.square.tuned() else {
            return crate::operator::in_separate_sweeps(self, space, update, p, hp);
        };
        let exchange = Cell::new(None);
        let send = |p: &[f64]| self.halo.start_update(p).map(|started| exchange.set(Some(started)));
        let early_send = EarlySend { rows: &self.exported, send: &send };
        let own = layouts::product(space, &*layout, Input::Stale(p, update), Some(early_send), hp)?;
        let mut curvature = [own + self.receive(exchange.take().expect("a product sends"), Entries::Symmetric, p, hp)?];
        space.reduce(&mut curvature)?;
        Ok(curvature[0])
    }

    fn own_block(&self) -> Option<Stored<f64>> {
        self.square.stored()
    }

    fn off_diagonal(&self) -> Option<&OffDiagonal> {
        Some(&self.off_diagonal)
    }

    fn with_own_block(&self, space: &Space, block: Arc<dyn Operator<f64>>) -> Result<Option<Arc<dyn Operator<f64>>>> {
        let mut own = space.clone();
        own.reducer = None;
        Ok(Some(Arc::new(Self::new(&own, block, self.off_diagonal.coupling.clone(), self.network.clone())?)))
    }

    fn null_space(&self, _: &Space) -> Option<&NullSpace> {
        Some(&self.null_space).filter(|found| found.dimension() > 0)
    }

    delegate::delegate! {
        to self.square {
            fn entries(&self) -> usize;
            fn tune(&self, space: &Space, products: f64, spare_vectors: usize) -> bool;
            fn layout(&self) -> Format;
        }
    }
}
