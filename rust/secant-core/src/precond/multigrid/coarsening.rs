//! Which coarsening suits a level. None serves every kind of matrix:
//!
//! | Level | Coarsening |
//! |---|---|
//! | with modes, as a solid has | aggregates that keep them |
//! | many unknowns with few neighbours | exact elimination |
//! | the first, if its coefficients vary mildly | aggregates, which shrink it fastest |
//! | any other | a splitting, whose interpolation follows jumps and anisotropy |
//!
//! Where the coarse matrix would fill up, as with hubs, each unknown takes its value from one coarse one.

use super::galerkin::Product;
use super::grid::Grid;
use super::labels::Labels;
use super::modes::{self, Modes};
use super::strength::{Graph, Strength};
use super::{aggregation, elimination, galerkin, interpolation, splitting};
use crate::Result;
use crate::layouts::nodes::sample;
use crate::layouts::ragged::{NARROW, Narrow, Ragged};
use crate::ranks::Names;
use crate::runtime::{Space, Vector};

pub struct Coarsening {
    pub method: &'static str,
    /// After an exact elimination, 1 for each unknown that went.
    pub eliminated: Option<Vector<u8>>,
    pub interpolation: Ragged<f32>,
    pub restriction: Ragged<f32>,
    pub product: Product,
}

/// Why a level is the last.
#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    /// Its diagonal dominates, so the smoother is enough.
    Dominant,
    Stalled,
}

pub type Step = std::result::Result<Coarsening, Ending>;

/// Makes each level from the one above, in turn.
pub trait Coarsen {
    /// Of the smoother's polynomial.
    fn degree(&self) -> usize;

    /// `radius` finds the largest eigenvalue of `D⁻¹A`.
    fn coarsen(&mut self, space: &Space, grid: &Grid, radius: &mut dyn FnMut() -> Result<f64>) -> Result<Step>;
}

/// A coarse matrix may have this many times the entries of the fine one.
const MOST_FILL: f64 = 1.6;

pub struct Strategy {
    /// `None` for a scalar problem, whose mode is the constant.
    modes: Option<Modes>,
    is_first: bool,
    /// A level has filled up, so the next will too.
    is_crowded: bool,
}

fn stalls(grid: &Grid, labels: &Labels) -> Option<Ending> {
    match labels.whole {
        0 => Some(Ending::Dominant),
        count => (10 * count > 9 * (grid.whole.unknowns / grid.halo.width)).then_some(Ending::Stalled),
    }
}

/// Whether few strong neighbours have much larger diagonal entries. An aggregate could join two stiff regions through such a row.
fn is_mild(graph: Graph, Grid { diagonal, halo, .. }: &Grid) -> Result<bool> {
    let rows = sample(graph.len(), 4000);
    let jumps = rows
        .clone()
        .filter(|&i| graph.neighbours(i).iter().any(|&j| diagonal[j as usize] > 10.0 * diagonal[i]))
        .count();
    let [jumps, tried] = halo.peers.total([jumps, rows.count()])?;
    Ok(100 * jumps < tried)
}

/// `None` if the coarse matrix would have over `most` entries.
pub fn with_narrow(
    space: &Space,
    grid: &Grid,
    method: &'static str,
    (p, names): (Narrow, Names),
    most: usize,
) -> Result<Option<Coarsening>> {
    let restriction = p.matrix.transposed(space)?;
    let product = galerkin::of_scalars(space, &restriction, grid, (&p, names), most)?;
    Ok(product.map(|product| Coarsening { method, eliminated: None, interpolation: p.matrix, restriction, product }))
}

impl Coarsen for Strategy {
    fn degree(&self) -> usize {
        if self.has_modes() { 2 } else { 1 }
    }

    fn coarsen(&mut self, space: &Space, grid: &Grid, radius: &mut dyn FnMut() -> Result<f64>) -> Result<Step> {
        let most = (MOST_FILL * grid.whole.entries as f64) as usize;
        match self.modes.take() {
            Some(modes) => self.with_modes(space, grid, &modes, radius()?, most),
            None => {
                self.eliminate(space, grid)?.map_or_else(|| self.of_scalars(space, grid, most), |done| Ok(Ok(done)))
            }
        }
    }
}

impl Strategy {
    pub fn new(modes: Option<Modes>) -> Self {
        Self { modes, is_first: true, is_crowded: false }
    }

    pub fn has_modes(&self) -> bool {
        self.modes.is_some()
    }

    fn eliminate(&mut self, space: &Space, grid: &Grid) -> Result<Option<Coarsening>> {
        // Four neighbours become six links, which pays only on a grid, where two unknowns share each.
        for (degree, share) in [(3, 0.25), (NARROW, 0.48)] {
            if let Some(labels) = elimination::choose(space, grid, degree, share)? {
                self.is_first &= degree == NARROW;
                let (p, eliminated) =
                    (elimination::interpolation(space, grid, &labels)?, Some(elimination::marks(space, &labels)?));
                drop(labels.of);
                let done = with_narrow(space, grid, "elimination", (p, labels.names), usize::MAX)?;
                return Ok(done.map(|coarsening| Coarsening { eliminated, ..coarsening }));
            }
        }
        Ok(None)
    }

    fn with_modes(&mut self, space: &Space, grid: &Grid, modes: &Modes, radius: f64, most: usize) -> Result<Step> {
        let labels =
            aggregation::aggregate(space, Strength::of_blocks(space, grid, 0.1)?.graph(), &grid.halo, modes.count)?;
        if let Some(ending) = stalls(grid, &labels) {
            return Ok(Err(ending));
        }
        for (method, radius) in [("aggregation", Some(radius)), ("plain aggregation", None)] {
            let (interpolation, coarse) = modes::interpolation(space, grid, &labels, modes, radius)?;
            let restriction = interpolation.transposed(space)?;
            let p = (&interpolation, labels.names.clone());
            if let Some(product) = galerkin::of_blocks(space, &restriction, grid, p, most / modes.count.pow(2))? {
                self.modes = Some(coarse);
                return Ok(Ok(Coarsening { method, eliminated: None, interpolation, restriction, product }));
            }
        }
        Ok(Err(Ending::Stalled))
    }

    fn of_scalars(&mut self, space: &Space, grid: &Grid, most: usize) -> Result<Step> {
        let halo = &grid.halo;
        self.is_crowded |= grid.matrix.has_hubs(&halo.peers)?;
        self.is_first &= !self.is_crowded;
        loop {
            let strength = Strength::of_scalars(space, grid, 0.25)?;
            let graph = strength.graph();
            let may_aggregate = std::mem::take(&mut self.is_first) && is_mild(graph, grid)?;
            let aggregates = may_aggregate.then(|| aggregation::aggregate(space, graph, halo, 1)).transpose()?;
            // Small ones come of anisotropy.
            let aggregates = aggregates.filter(|labels| 5 * labels.whole < grid.whole.unknowns);
            let is_split = aggregates.is_none();
            let mut labels = aggregates.map_or_else(|| splitting::split(space, graph, halo), Ok)?;
            if let Some(ending) = stalls(grid, &labels) {
                return Ok(Err(ending));
            }
            let (method, p) = match (is_split, self.is_crowded) {
                (false, _) => ("aggregation", interpolation::smoothed(space, graph, &labels, NARROW)?),
                (true, false) => ("splitting", interpolation::extended(space, graph, grid, &mut labels, 3)?),
                (true, true) => ("plain splitting", interpolation::extended(space, graph, grid, &mut labels, 1)?),
            };
            // The product is the peak of the set-up's memory.
            drop((strength, labels.of));
            if let Some(coarsening) = with_narrow(space, grid, method, (p, labels.names), most)? {
                self.is_crowded &= 2 * halo.peers.total([coarsening.product.matrix.entries()])?[0] > grid.whole.entries;
                return Ok(Ok(coarsening));
            }
            if std::mem::replace(&mut self.is_crowded, true) {
                return Ok(Err(Ending::Stalled));
            }
        }
    }
}
