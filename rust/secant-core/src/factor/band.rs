//! A factor that fills a band of varying width. That takes no search for an order and no tree,
//! which on a small or thin matrix cost more than the factor itself.

use crate::Result;
use crate::costs::{self, Fill};
use crate::runtime::{Space, Vector};
use crate::sparse::CsrView;
use crate::sparse::graph::breadth_first;

/// A better order is searched for only if the band costs this many times the search.
const SEARCH_PAYBACK: f64 = 6.0;
/// A panel is about a third as wide as the band is high, which stores few zeros, and no wider than this.
const WIDEST_PANEL: usize = 64;

pub struct Band {
    pub order: Vector<u32>,
    /// Each panel's width, and the rows below its own.
    pub panels: Vec<(usize, usize)>,
    pub fill: Fill,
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
        let search = costs::band_ordering(matrix.size());
        if given.cost() - costs::band_factor(n, Fill::NONE).cost() < SEARCH_PAYBACK * search.cost() {
            return Ok(given);
        }
        let timer = search.start();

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
        timer.stop();
        Ok(if other.cost() < given.cost() { other } else { given })
    }

    /// No entry of a column lies at or after its end.
    fn of(order: Vector<u32>, ends: &[u32]) -> Self {
        let (mut band, mut first, mut end) = (Self { order, panels: Vec::new(), fill: Fill::NONE }, 0, 0);
        while first < ends.len() {
            let height = end.max(ends[first] as usize) - first;
            let width = (height / 3)
                .next_power_of_two()
                .clamp(if height <= 4 { 4 } else { 8 }, WIDEST_PANEL)
                .min(ends.len() - first);
            end = ends[first..first + width].iter().fold(end, |end, &own| end.max(own as usize));
            first += width;
            let (low, high) = ((end - first) as f64, (end - first + width) as f64);
            band.panels.push((width, end - first));
            band.fill.entries += width as f64 * high;
            band.fill.multiplications += (high.powi(3) - low.powi(3)) / 6.0;
        }
        band
    }

    pub fn cost(&self) -> f64 {
        costs::band_factor(self.order.len(), self.fill).cost()
    }
}
