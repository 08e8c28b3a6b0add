//! A tuned layout of a matrix in a better order. Vectors stay in the user's order, and are
//! brought into the other for each product, which reads far less out of order than the matrix would.

use std::sync::{Mutex, PoisonError};

use crate::Result;
use crate::layouts::{self, Input, Layout};
use crate::runtime::{Space, Vector};
use crate::sparse::probing::is_scattered;
use crate::sparse::{CsrView, Renumbering};

pub(super) struct Renumbered {
    order: Renumbering,
    layout: Box<dyn Layout>,
    vectors: Mutex<[Vector<f64>; 2]>,
}

impl Renumbered {
    /// `None` if no better order is found, or there is no room for it beside `spare` bytes.
    pub fn new(space: &Space, matrix: CsrView<f64>, spare: usize) -> Option<Self> {
        let space = &space.for_set_up();
        let _spare = space.budget.lease(spare).ok()?;
        let order = Renumbering::new(space, matrix, 1).ok()?;
        let copy = order.apply(space, matrix).ok().filter(|copy| !is_scattered(copy.view()))?;
        let (copy, vectors) = (copy.view(), [space.zeros().ok()?, space.zeros().ok()?]);
        let half_bandwidth =
            (0..copy.rows()).filter_map(|i| Some(i.abs_diff(*copy.row(i).0.first()? as usize))).max()?;
        let half_bandwidth = (0..copy.rows())
            .filter_map(|i| Some(i.abs_diff(*copy.row(i).0.last()? as usize)))
            .fold(half_bandwidth, usize::max);
        let layout = layouts::choose(space, copy, half_bandwidth, space.budget.available(), f64::INFINITY)?;
        Some(Self { order, layout, vectors: Mutex::new(vectors) })
    }

    /// `out = A v`; returns this process's part of `vᵀA v`.
    pub fn multiply(&self, space: &Space, v: &[f64], out: &mut [f64]) -> Result<f64> {
        let gather = |target: &mut [f64], source: &[f64], places: &[u32]| {
            space.each([target], |rows, [target]| {
                target.iter_mut().zip(&places[rows]).for_each(|(entry, &at)| *entry = source[at as usize])
            })
        };
        let [x, y] = &mut *self.vectors.lock().unwrap_or_else(PoisonError::into_inner);
        gather(x, v, &self.order.old);
        let energy = layouts::product(space, &*self.layout, Input::Ready(x), None, y)?;
        gather(out, y, &self.order.new);
        Ok(energy)
    }
}
