//! Rows that cross between ranks. A product needs the rows of its ghosts, and leaves parts of other ranks' rows. Each
//! block travels as its column's global number and then its values.

use crate::Result;
use crate::ranks::{Direction, GlobalId, Halo, Lists, LocalNumbering};
use crate::runtime::Space;
use crate::sparse::accumulators::BlockAccumulator;
use crate::sparse::{BlockCsr, BlockCsrView, Builder, ELL_WIDTH, Ell, RowBuffer, Shape, Value};

fn sent<T: Value>(
    space: &Space,
    matrix: BlockCsrView<T>,
    halo: &Halo,
    direction: Direction,
    numbering: &LocalNumbering,
) -> Result<Lists> {
    halo.send_lists(space, direction, |i, numbers| {
        for (j, block) in matrix.blocks(i, matrix.shape.area()) {
            numbers.push(numbering.global(j) as f64);
            numbers.extend(block.iter().map(|&value| value.into()));
        }
    })
}

/// Turns the global numbers in `rows` into local ones.
fn place(rows: &mut Lists, area: usize, numbering: &mut LocalNumbering) {
    rows.numbers
        .iter_mut()
        .step_by(1 + area)
        .for_each(|global_id| *global_id = numbering.local(*global_id as GlobalId).into());
}

fn blocks(rows: &Lists, i: usize, area: usize) -> impl Iterator<Item = (usize, &[f64])> {
    rows.of(i).flat_map(move |row| row.chunks_exact(1 + area)).map(|block| (block[0] as usize, &block[1..]))
}

/// The rows of the ghosts, and the shape of the matrix with them.
fn fetched(
    space: &Space,
    matrix: BlockCsrView<f32>,
    halo: &Halo,
    numbering: &mut LocalNumbering,
) -> Result<(Lists, Shape)> {
    let mut rows = sent(space, matrix, halo, Direction::ToGhosts, numbering)?;
    place(&mut rows, matrix.shape.area(), numbering);
    Ok((rows, Shape { rows: halo.nodes(), columns: numbering.count(), ..matrix.shape }))
}

/// A matrix with a row for each own node of `halo`, and with those of its ghosts below. `numbering` are its columns'.
pub fn with_ghosts(
    space: &Space,
    matrix: &BlockCsr<f32>,
    halo: &Halo,
    numbering: &mut LocalNumbering,
) -> Result<BlockCsr<f32>> {
    if halo.comm.is_serial() {
        return Ok(matrix.clone());
    }
    let (own, area) = (matrix.view(), matrix.shape.area());
    let (rows, shape) = fetched(space, own, halo, numbering)?;
    let row = |_: &mut (), i: usize, out: &mut RowBuffer<f32>| {
        if i < halo.own {
            out.columns.extend_from_slice(own.columns(i));
            return out.values.extend_from_slice(own.values(i));
        }
        for (j, block) in blocks(&rows, i, area) {
            out.columns.push(j as u32);
            out.values.extend(block.iter().map(|&value| value as f32));
        }
    };
    Builder::new(space, shape, || Ok(()), row).build_about(matrix.blocks + rows.numbers.len() / (1 + area))
}

/// The same for an ELLPACK matrix.
pub fn ell_with_ghosts(space: &Space, ell: &Ell, halo: &Halo, numbering: &mut LocalNumbering) -> Result<Ell> {
    if halo.comm.is_serial() {
        return Ok(Ell { matrix: ell.matrix.clone() });
    }
    let own = ell.matrix.view();
    let (rows, shape) = fetched(space, own, halo, numbering)?;
    let row = |_: &mut (), i: usize, columns: &mut [u32; ELL_WIDTH], values: &mut [f32; ELL_WIDTH]| {
        let put = |at: usize, (j, value): (usize, f32)| {
            (columns[at], values[at]) = (j as u32, value);
            at + 1
        };
        match i < halo.own {
            true => own.pairs(i).fold(0, put),
            false => blocks(&rows, i, 1).map(|(j, block)| (j, block[0] as f32)).fold(0, put),
        }
    };
    Ell::new(space, shape, || Ok(()), row)
}

/// Adds up a square matrix of which each rank has a term, with rows for the nodes of `p_halo` and columns for
/// those of `numbering`. Returns this rank's own rows, and the halo of their columns.
pub fn summed(
    space: &Space,
    term: BlockCsr<f64>,
    p_halo: &Halo,
    numbering: &LocalNumbering,
) -> Result<(BlockCsr<f64>, Halo)> {
    if p_halo.comm.is_serial() {
        return Ok((term, p_halo.clone()));
    }
    let (own, area) = (term.view(), term.shape.area());
    let mut rows = sent(space, own, p_halo, Direction::ToOwners, numbering)?;
    let mut kept = LocalNumbering::new(&numbering.comm, numbering.own, numbering.width);
    let mut places: Vec<u32> = (0..numbering.own as u32).collect();
    places.resize(numbering.count(), u32::MAX);
    for &j in (0..numbering.own).flat_map(|i| own.columns(i)) {
        if places[j as usize] == u32::MAX {
            places[j as usize] = kept.local(numbering.global(j as usize));
        }
    }
    place(&mut rows, area, &mut kept);
    let row = |sums: &mut BlockAccumulator, i: usize, out: &mut RowBuffer<f64>| {
        if rows.of(i).all(<[f64]>::is_empty) {
            out.columns.extend(own.columns(i).iter().map(|&j| places[j as usize]));
            return out.values.extend_from_slice(own.values(i));
        }
        for (j, block) in
            own.blocks(i, area).map(|(j, block)| (places[j] as usize, block)).chain(blocks(&rows, i, area))
        {
            sums.block(j, area).iter_mut().zip(block).for_each(|(sum, value)| *sum += value);
        }
        out.columns.extend_from_slice(&sums.sums.columns);
        out.values.extend_from_slice(&sums.sums.values);
        sums.clear();
    };
    let shape = Shape { rows: kept.own, columns: kept.count(), ..term.shape };
    let matrix = Builder::new(space, shape, || BlockAccumulator::new(space, shape.columns), row).build()?;
    Ok((matrix, Halo::new(&kept)?))
}
