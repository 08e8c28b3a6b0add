//! A factor that fills a band of varying width. That takes no search for an order and no tree,
//! which on a small or thin matrix cost more than the factor itself.

use super::costs;
use crate::Result;
use crate::runtime::{Space, Vector};
use crate::sparse::CsrView;
use crate::sparse::graph::breadth_first;

pub struct Band {
    pub order: Vector<u32>,
    /// Each panel's width, and the rows below its own.
    pub panels: Vec<(usize, usize)>,
    pub entries: f64,
    pub multiplications: f64,
}

impl Band {
    /// In the given order, or breadth first (Cuthill and McKee 1969) where that is narrower.
    pub fn new(space: &Space, matrix: CsrView<f64>) -> Result<Self> {
        let (n, _panels) = (matrix.rows(), space.budget.lease(4 * matrix.rows())?);
        let list = || Vector::filled(&space.budget, n, 0u32);
        let (mut order, mut ends) = (list()?, list()?);
        for (i, (place, end)) in (0..).zip(order.iter_mut().zip(ends.iter_mut())) {
            (*place, *end) = (i, matrix.row(i as usize).0.last().map_or(i, |&j| j.max(i)) + 1);
        }
        let given = Self::of(order, &ends);
        if given.cost() < 6.0 * costs::breadth_first(n, matrix.entries()) + costs::band(n, 0.0, 0.0) {
            return Ok(given);
        }

        // A vertex with few neighbours tends to lie at an end, and the last one reached from there at another.
        let first = (0..n).min_by_key(|&i| matrix.row(i).0.len()).unwrap_or(0);
        let mut last = None;
        breadth_first(space, matrix, 1, first, |place, reached| {
            last = last.or((place + 1 == reached.len()).then(|| reached[place] as usize));
        })?;
        let (ends, mut order) = (&mut ends[..], list()?);
        let queue =
            breadth_first(space, matrix, 1, last.unwrap_or(0), |place, reached| ends[place] = reached.len() as u32)?;
        order.copy_from_slice(&queue[..n]);
        let other = Self::of(order, ends);
        Ok(if other.cost() < given.cost() { other } else { given })
    }

    /// No entry of a column lies at or after its end.
    fn of(order: Vector<u32>, ends: &[u32]) -> Self {
        let (mut band, mut first, mut end) =
            (Self { order, panels: Vec::new(), entries: 0.0, multiplications: 0.0 }, 0, 0);
        while first < ends.len() {
            let height = end.max(ends[first] as usize) - first;
            let width =
                (height / 3).next_power_of_two().clamp(if height <= 4 { 4 } else { 8 }, 64).min(ends.len() - first);
            end = ends[first..first + width].iter().fold(end, |end, &own| end.max(own as usize));
            first += width;
            let (low, high) = ((end - first) as f64, (end - first + width) as f64);
            band.panels.push((width, end - first));
            band.entries += width as f64 * high;
            band.multiplications += (high.powi(3) - low.powi(3)) / 6.0;
        }
        band
    }

    pub fn cost(&self) -> f64 {
        costs::band(self.order.len(), self.entries, self.multiplications)
    }
}
