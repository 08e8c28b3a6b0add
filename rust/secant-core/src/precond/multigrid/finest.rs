//! The user's matrix as the first level: in a good order, in blocks where its unknowns go by nodes, and definite.

use super::coarsening::conforming;
use super::grid::Grid;
use super::near_null_space::{self, NearNullSpace};
use super::strategy::Strategy;
use crate::Result;
use crate::operator::OffDiagonal;
use crate::ranks::{Communicator, Halo};
use crate::runtime::{Space, Vector};
use crate::sparse::accumulators::BlockAccumulator;
use crate::sparse::probing::{has_hubs, is_scattered, is_solid};
use crate::sparse::{BlockCsr, Builder, Csr, CsrView, Renumbering, RowBuffer, Shape, with_sizes};

pub struct Finest {
    pub grid: Grid,
    pub strategy: Strategy,
    pub order: Option<Renumbering>,
    /// What takes the user's matrix, in that order, to a unit diagonal.
    pub scale: Vector<f64>,
}

impl Finest {
    /// `diagonal` is positive, and doubled in the rows that are `grounds`. An order may be `known` for this pattern.
    pub fn new(
        space: &Space,
        (square, off_diagonal, comm): (&Csr<f64>, Option<&OffDiagonal>, &Communicator),
        mut diagonal: Vector<f64>,
        grounds: &[usize],
        near_null_space: &NearNullSpace,
        known: Option<Renumbering>,
    ) -> Result<Self> {
        let size = near_null_space.block_size(square.view(), comm)?;
        // The full blocks of a discontinuous element look like a node's, but a thin solid's ties also look like a penalty.
        let [solids] = comm.allreduce_counts([usize::from(is_solid(square.view(), size))])?;
        let is_discontinuous =
            !near_null_space.is_given() && solids == 0 && conforming::suits(square, &diagonal, comm)?;
        let size = if is_discontinuous { 1 } else { size };
        let mut order = known
            .filter(|known| (known.block, known.old.len()) == (size, space.len()))
            .map_or_else(|| better_order(space, square, size), |known| Ok(Some(known)))?;
        let (matrix, mut halo) = match off_diagonal {
            Some(off_diagonal) => off_diagonal.widened(space, square.view(), size)?,
            None => (square.clone(), Halo::alone(space.len() / size, size)),
        };
        if let Some(order) = &mut order {
            order.widen(space, halo.unknowns())?;
            halo.renumber(|node| order.new[node * size] as usize / size);
        }
        let (old, new) = (
            |i: usize| order.as_ref().map_or(i, |order| order.old[i] as usize),
            |i: usize| order.as_ref().map_or(i, |order| order.new[i] as usize),
        );
        if order.is_some() {
            let given = std::mem::replace(&mut diagonal, space.zeros()?);
            space.fill(&mut diagonal, |i| given[old(i)])?;
        }
        let modes = near_null_space.modes(space, &halo, old)?;
        let mut grid;
        let mut weights = None;
        if modes.is_some() {
            let blocks = in_blocks(space, { matrix }.view(), &halo, order.as_ref(), &diagonal)?;
            grid = Grid::new(space, blocks, halo, &diagonal)?;
        } else {
            let matrix = match &order {
                Some(order) => order.apply(space, { matrix }.view())?,
                None => matrix,
            };
            weights = near_null_space::weights(space, matrix.view(), &halo, &diagonal)?;
            grid = match &weights {
                Some(weights) => weighted(space, matrix.view(), halo, diagonal, weights)?,
                None => Grid::new(space, BlockCsr::of(&matrix, halo.nodes()), halo, &diagonal)?,
            };
            grounds.iter().for_each(|&row| grid.ground(new(row)));
        }
        let mut scale = grid.scale.clone();
        if let Some(weights) = weights {
            scale.iter_mut().zip(&*weights).for_each(|(scale, weight)| *scale *= weight);
        }
        Ok(Self { grid, strategy: Strategy::new(modes, is_discontinuous), order, scale })
    }
}

fn better_order(space: &Space, square: &Csr<f64>, size: usize) -> Result<Option<Renumbering>> {
    // No order brings a hub near to all its neighbours.
    let gains = is_scattered(square.view()) && !has_hubs(&BlockCsr::of(square, space.len()), &Communicator::default())?;
    gains.then(|| Renumbering::new(space, square.view(), size)).transpose()
}

/// `W A W`
fn weighted(space: &Space, a: CsrView<f64>, halo: Halo, mut diagonal: Vector<f64>, weights: &[f64]) -> Result<Grid> {
    let row = |_: &mut (), i: usize, out: &mut RowBuffer<f64>| {
        a.pairs(i).for_each(|(j, value)| out.push(j, weights[i] * value * weights[j]))
    };
    diagonal.iter_mut().zip(weights).for_each(|(entry, weight)| *entry *= weight * weight);
    let matrix = Builder::new(space, Shape::scalar(halo.own, halo.nodes()), || Ok(()), row).build_about(a.entries())?;
    Grid::new(space, matrix, halo, &diagonal)
}

/// The matrix in blocks and in `order`, with this diagonal in place of its own.
fn in_blocks(
    space: &Space,
    a: CsrView<f64>,
    halo: &Halo,
    order: Option<&Renumbering>,
    diagonal: &[f64],
) -> Result<BlockCsr<f64>> {
    let size = halo.width;
    let shape = Shape { rows: halo.own, columns: halo.nodes(), block: [size; 2] };
    let (old, new) = (order.map(|order| &order.old[..]), order.map(|order| &order.new[..]));
    let row = |sums: &mut BlockAccumulator, node: usize, out: &mut RowBuffer<f64>| {
        with_sizes!(size = size, [2, 3], {
            let (top, area) = (old.map_or(node * size, |old| old[node * size] as usize), size * size);
            if let Some(&later) = old.and_then(|old| old.get((node + 1) * size)) {
                (0..size).for_each(|r| a.prefetch(later as usize + r));
            }
            for r in 0..size {
                let (mut columns, mut values) = a.row(top + r);
                while let Some(&first) = columns.first() {
                    let left = first as usize / size * size;
                    let row =
                        &mut sums.block(new.map_or(left, |new| new[left] as usize) / size, area)[r * size..][..size];
                    let is_full = columns.get(size - 1).is_some_and(|&last| last as usize == left + size - 1);
                    let count = if is_full { size } else { 1 };
                    if is_full {
                        row.copy_from_slice(&values[..size])
                    } else {
                        row[first as usize - left] = values[0]
                    }
                    (columns, values) = (&columns[count..], &values[count..]);
                }
                sums.block(node, area)[r * size + r] = diagonal[node * size + r];
            }
        });
        out.columns.extend_from_slice(&sums.sums.columns);
        out.values.extend_from_slice(&sums.sums.values);
        sums.clear();
    };
    Builder::new(space, shape, || BlockAccumulator::new(space, shape.columns), row).build()
}
