//! Which coarsening suits a level. None serves every kind of matrix:
//!
//! | Level | Coarsening |
//! |---|---|
//! | the first, of a lattice of slender struts | aggregates that keep all their soft motions, and then a sparse factor |
//! | with modes, as a solid has | aggregates that keep them |
//! | the first, of discontinuous elements | aggregates of the unknowns at one point |
//! | many unknowns with few neighbours | exact elimination |
//! | the first, if its coefficients vary mildly | aggregates, which shrink it fastest |
//! | any other | a splitting, whose interpolation follows jumps and anisotropy |
//!
//! Where the coarse matrix would fill up, as with hubs, each unknown takes its value from one coarse one.

use super::coarsening::{CoarseMap, Graph, Strength, aggregation, conforming, elimination, matching, splitting};
use super::grid::Grid;
use super::near_null_space::Modes;
use super::prolongation::galerkin::Product;
use super::prolongation::{block, galerkin, scalar, spectral};
use super::summary::LevelMethod;
use crate::Result;
use crate::ranks::LocalNumbering;
use crate::runtime::{Space, Vector};
use crate::sparse::probing::{has_hubs, sample};
use crate::sparse::{BlockCsr, ELL_WIDTH, Ell};

/// A coarsening that keeps more of the nodes than this has stalled.
const MOST_COARSE_SHARE: f64 = 0.9;
/// The strength threshold `θ`: Ruge and Stüben's usual value for scalars, and a lower one for blocks, whose norms vary
/// less.
const SCALAR_THRESHOLD: f64 = 0.25;
const BLOCK_THRESHOLD: f32 = 0.1;
/// Coefficients are smooth if under one row in `ROWS_FOR_EACH_JUMP` has a strong neighbour whose diagonal entry is
/// this many times its own.
const JUMP: f64 = 10.0;
const ROWS_FOR_EACH_JUMP: usize = 100;
const ROWS_SEARCHED_FOR_JUMPS: usize = 4_000;
/// Aggregates with fewer unknowns than this, in the mean, are a sign of anisotropy, which a splitting follows better.
const LEAST_AGGREGATE: usize = 5;
/// The entries in a row of the interpolation from a splitting.
const SPLITTING_WIDTH: usize = 3;
/// The most neighbours of an eliminated unknown, and the share of the unknowns that must go for that to pay. Four
/// neighbours become six links, which pays only on a five-point grid, where half go and two unknowns share each link.
const ELIMINATIONS: [(usize, f64); 2] = [(3, 0.25), (ELL_WIDTH, 0.48)];
/// A lattice's aggregates have two to this power of nodes. 4 left a factor twice as dear, and 6 took a third more iterations.
const MATCHING_ROUNDS: usize = 5;

/// What the finest level is made of.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Elements {
    #[default]
    Ordinary,
    Discontinuous,
    SlenderStruts,
}

pub struct Coarsening {
    pub method: LevelMethod,
    /// After an exact elimination, 1 for each unknown that went.
    pub eliminated: Option<Vector<u8>>,
    pub interpolation: BlockCsr<f32>,
    pub restriction: BlockCsr<f32>,
    pub product: Product,
}

/// Why a level is the last.
#[derive(Clone, Copy, PartialEq)]
pub enum LastLevel {
    /// Its diagonal dominates, so the smoother is enough.
    Dominant,
    /// It is small, or as hard as the level above and much cheaper to factor.
    Factored,
    Stalled,
}

pub type Step = std::result::Result<Coarsening, LastLevel>;

/// Makes each level from the one above, in turn.
pub trait Coarsen {
    /// Of the smoother's polynomial, on the level at this depth.
    fn degree(&self, depth: usize) -> usize;

    /// `radius` finds the largest eigenvalue of `D⁻¹A`.
    fn coarsen(&mut self, space: &Space, grid: &Grid, radius: &mut dyn FnMut() -> Result<f64>) -> Result<Step>;
}

/// A coarse matrix may have this many times the entries of the fine one.
const MOST_FILL: f64 = 1.6;

pub struct Strategy {
    /// `None` for a scalar problem, whose mode is the constant.
    modes: Option<Modes>,
    pub elements: Elements,
    /// The user has named multigrid, so a factor of the whole is no alternative.
    is_named: bool,
    /// The coarsening that is made for these elements has been tried.
    has_begun: bool,
    is_first: bool,
    /// A level has filled in, so the next will too.
    has_filled_in: bool,
}

fn stalls(grid: &Grid, coarse_map: &CoarseMap) -> Option<LastLevel> {
    match coarse_map.global {
        0 => Some(LastLevel::Dominant),
        count => (count as f64 > MOST_COARSE_SHARE * (grid.global.unknowns / grid.halo.width) as f64)
            .then_some(LastLevel::Stalled),
    }
}

/// Whether few rows lie at a jump in the coefficients. An aggregate could join two stiff regions through such a row.
fn has_smooth_coefficients(graph: Graph, Grid { diagonal, halo, .. }: &Grid) -> Result<bool> {
    let rows = sample(graph.len(), ROWS_SEARCHED_FOR_JUMPS);
    let jumps = rows
        .clone()
        .filter(|&i| graph.neighbours(i).iter().any(|&j| diagonal[j as usize] > JUMP * diagonal[i]))
        .count();
    let [jumps, tried] = halo.comm.allreduce_counts([jumps, rows.count()])?;
    Ok(ROWS_FOR_EACH_JUMP * jumps < tried)
}

/// `None` if the coarse matrix would have over `most` entries.
pub fn with_ell(
    space: &Space,
    grid: &Grid,
    method: LevelMethod,
    (p, numbering): (Ell, LocalNumbering),
    most: usize,
) -> Result<Option<Coarsening>> {
    let restriction = p.matrix.transposed(space)?;
    let product = galerkin::of_scalars(space, &restriction, grid, (&p, numbering), most)?;
    Ok(product.map(|product| Coarsening { method, eliminated: None, interpolation: p.matrix, restriction, product }))
}

fn conform(space: &Space, grid: &Grid) -> Result<Option<Coarsening>> {
    let coarse_map = conforming::aggregate(space, grid)?;
    if stalls(grid, &coarse_map).is_some() {
        return Ok(None);
    }
    let p = (scalar::piecewise_constant(space, grid, &coarse_map)?, coarse_map.numbering);
    with_ell(space, grid, LevelMethod::ConformingAggregation, p, usize::MAX)
}

/// `None` if the coarse matrix would have over `most` entries. Its factor then costs about as much as the fine one.
fn spectrally(space: &Space, grid: &Grid, most: usize) -> Result<Option<Coarsening>> {
    let aggregates = matching::aggregates(space, grid.matrix.view(), MATCHING_ROUNDS)?;
    let interpolation = spectral::interpolation(space, grid, &aggregates)?;
    let numbering = LocalNumbering::new(&grid.halo.comm, interpolation.shape.columns, grid.halo.width);
    let (restriction, method) = (interpolation.transposed(space)?, LevelMethod::SpectralAggregation);
    let most = most / interpolation.shape.area();
    let product = galerkin::of_blocks(space, &restriction, grid, (&interpolation, numbering), most)?;
    Ok(product.map(|product| Coarsening { method, eliminated: None, interpolation, restriction, product }))
}

impl Coarsen for Strategy {
    fn degree(&self, depth: usize) -> usize {
        if self.has_modes() || (self.elements == Elements::Discontinuous && depth == 0) { 2 } else { 1 }
    }

    fn coarsen(&mut self, space: &Space, grid: &Grid, radius: &mut dyn FnMut() -> Result<f64>) -> Result<Step> {
        let most = (MOST_FILL * grid.global.entries as f64) as usize;
        let is_finest = !std::mem::replace(&mut self.has_begun, true);
        let special = match self.elements {
            Elements::Discontinuous if is_finest => conform(space, grid)?,
            Elements::SlenderStruts if is_finest => {
                spectrally(space, grid, if self.is_named { usize::MAX } else { most })?
            }
            Elements::SlenderStruts => return Ok(Err(LastLevel::Factored)),
            _ => None,
        };
        match special {
            Some(coarsening) => return Ok(Ok(coarsening)),
            None if self.elements == Elements::SlenderStruts => self.elements = Elements::Ordinary,
            None => {}
        }
        match self.modes.take() {
            Some(modes) => self.with_modes(space, grid, &modes, radius()?, most),
            None => {
                self.eliminate(space, grid)?.map_or_else(|| self.of_scalars(space, grid, most), |done| Ok(Ok(done)))
            }
        }
    }
}

impl Strategy {
    pub fn new(modes: Option<Modes>, elements: Elements, is_named: bool) -> Self {
        Self { modes, elements, is_named, has_begun: false, is_first: true, has_filled_in: false }
    }

    pub fn has_modes(&self) -> bool {
        self.modes.is_some()
    }

    fn eliminate(&mut self, space: &Space, grid: &Grid) -> Result<Option<Coarsening>> {
        for (degree, share) in ELIMINATIONS {
            if let Some(coarse_map) = elimination::choose(space, grid, degree, share)? {
                self.is_first &= degree == ELL_WIDTH;
                let (p, eliminated) =
                    (scalar::exact(space, grid, &coarse_map)?, Some(elimination::marks(space, &coarse_map)?));
                drop(coarse_map.of);
                let done = with_ell(space, grid, LevelMethod::Elimination, (p, coarse_map.numbering), usize::MAX)?;
                return Ok(done.map(|coarsening| Coarsening { eliminated, ..coarsening }));
            }
        }
        Ok(None)
    }

    fn with_modes(&mut self, space: &Space, grid: &Grid, modes: &Modes, radius: f64, most: usize) -> Result<Step> {
        let coarse_map = aggregation::aggregate(
            space,
            Strength::of_blocks(space, grid, BLOCK_THRESHOLD)?.graph(),
            &grid.halo,
            modes.count,
        )?;
        if let Some(reason) = stalls(grid, &coarse_map) {
            return Ok(Err(reason));
        }
        for (method, radius) in [(LevelMethod::Aggregation, Some(radius)), (LevelMethod::PlainAggregation, None)] {
            let (interpolation, coarse) = block::interpolation(space, grid, &coarse_map, modes, radius)?;
            let restriction = interpolation.transposed(space)?;
            let p = (&interpolation, coarse_map.numbering.clone());
            if let Some(product) = galerkin::of_blocks(space, &restriction, grid, p, most / modes.count.pow(2))? {
                self.modes = Some(coarse);
                return Ok(Ok(Coarsening { method, eliminated: None, interpolation, restriction, product }));
            }
        }
        Ok(Err(LastLevel::Stalled))
    }

    fn of_scalars(&mut self, space: &Space, grid: &Grid, most: usize) -> Result<Step> {
        let halo = &grid.halo;
        self.has_filled_in |= has_hubs(&grid.matrix, &halo.comm)?;
        self.is_first &= !self.has_filled_in;
        loop {
            let strength = Strength::of_scalars(space, grid, SCALAR_THRESHOLD)?;
            let graph = strength.graph();
            let may_aggregate = std::mem::take(&mut self.is_first) && has_smooth_coefficients(graph, grid)?;
            let aggregates = may_aggregate.then(|| aggregation::aggregate(space, graph, halo, 1)).transpose()?;

            let aggregates = aggregates.filter(|coarse_map| LEAST_AGGREGATE * coarse_map.global < grid.global.unknowns);
            let is_split = aggregates.is_none();
            let mut coarse_map = aggregates.map_or_else(|| splitting::split(space, graph, halo), Ok)?;
            if let Some(reason) = stalls(grid, &coarse_map) {
                return Ok(Err(reason));
            }
            let (method, p) = match (is_split, self.has_filled_in) {
                (false, _) => (LevelMethod::Aggregation, scalar::smoothed(space, graph, &coarse_map, ELL_WIDTH)?),
                (true, false) => {
                    (LevelMethod::Splitting, scalar::extended(space, graph, grid, &mut coarse_map, SPLITTING_WIDTH)?)
                }
                (true, true) => {
                    (LevelMethod::PlainSplitting, scalar::extended(space, graph, grid, &mut coarse_map, 1)?)
                }
            };
            // The product is the peak of the set-up's memory.
            drop((strength, coarse_map.of));
            if let Some(coarsening) = with_ell(space, grid, method, (p, coarse_map.numbering), most)? {
                self.has_filled_in &=
                    2 * halo.comm.allreduce_counts([coarsening.product.matrix.entries()])?[0] > grid.global.entries;
                return Ok(Ok(coarsening));
            }
            if std::mem::replace(&mut self.has_filled_in, true) {
                return Ok(Err(LastLevel::Stalled));
            }
        }
    }
}
