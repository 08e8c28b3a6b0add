//! A block of rows: a square part on the tuned kernels, and a few entries that reach other processes.

use std::sync::Arc;

use super::Network;
use crate::Result;
use crate::layouts::csr::Csr;
use crate::layouts::{self, Halo, Input, Refresh};
use crate::operator::{Operator, Stored};
use crate::runtime::Space;

/// How this process's rows meet the others'.
pub struct Coupling {
    /// The rows with entries in other processes' columns.
    pub rows: Vec<u32>,
    /// Those entries. A column is a place among the values that arrive.
    pub entries: Csr<f64>,
    pub incoming: usize,
    /// The rows whose values leave, in the order that they do.
    pub outgoing: Vec<u32>,
}

pub struct Rows {
    square: Arc<dyn Operator<f64>>,
    coupling: Coupling,
    sorted_outgoing: Vec<u32>,
    network: Arc<dyn Network>,
}

impl Rows {
    pub fn new(square: Arc<dyn Operator<f64>>, coupling: Coupling, network: Arc<dyn Network>) -> Self {
        let mut sorted_outgoing = coupling.outgoing.clone();
        sorted_outgoing.sort_unstable();
        Self { square, coupling, sorted_outgoing, network }
    }

    fn send(&self, v: &[f64]) -> Result<()> {
        self.network.start_exchange(self.coupling.outgoing.iter().map(|&i| v[i as usize]).collect())
    }

    /// Adds the other processes' part of the product, and returns what that adds to `vᵀout`.
    fn receive(&self, v: &[f64], out: &mut [f64]) -> Result<f64> {
        let (mut incoming, entries) = (vec![0.0; self.coupling.incoming], self.coupling.entries.view());
        self.network.finish_exchange(&mut incoming)?;
        let add = |(k, &i): (usize, &u32)| {
            let sum = entries.row_times(k, &incoming);
            out[i as usize] += sum;
            sum * v[i as usize]
        };
        Ok(self.coupling.rows.iter().enumerate().map(add).sum())
    }

    /// The messages travel while `multiply` does the square part.
    fn overlapped(
        &self,
        space: &Space,
        v: &[f64],
        out: &mut [f64],
        multiply: impl FnOnce(&mut [f64]) -> Result<()>,
    ) -> Result<()> {
        self.send(v)?;
        space.deferred(multiply(out))?;
        self.receive(v, out).map(drop)
    }
}

impl Operator<f64> for Rows {
    fn apply_as_given(&self, space: &Space, v: &[f64], out: &mut [f64]) -> Result<()> {
        self.overlapped(space, v, out, |out| self.square.apply_as_given(space, v, out))
    }

    fn apply(&self, space: &Space, v: &[f64], out: &mut [f64]) -> Result<()> {
        self.overlapped(space, v, out, |out| self.square.apply(space, v, out))
    }

    fn curvature(&self, space: &Space, refresh: Refresh<f64>, p: &mut [f64], hp: &mut [f64]) -> Result<f64> {
        let Some(layout) = self.square.tuned() else {
            return crate::operator::in_separate_sweeps(self, space, refresh, p, hp);
        };
        let halo = Halo { rows: &self.sorted_outgoing, send: &|p| self.send(p) };
        let mut curvature =
            [layouts::product(space, layout, Input::Stale(p, refresh), Some(halo), hp)? + self.receive(p, hp)?];
        space.reduce(&mut curvature)?;
        Ok(curvature[0])
    }

    fn own_block(&self) -> Option<Stored<f64>> {
        self.square.stored()
    }

    fn entries(&self) -> usize {
        self.square.entries()
    }

    fn tune(&self, space: &Space, products: f64, spare_vectors: usize) -> bool {
        self.square.tune(space, products, spare_vectors)
    }

    fn layout(&self) -> &'static str {
        self.square.layout()
    }
}
