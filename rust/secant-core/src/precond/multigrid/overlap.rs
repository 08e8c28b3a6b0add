//! Rows that cross between ranks. A product needs the rows of its ghosts, and leaves parts of other ranks' rows.
//! Each block travels as its column's name and then its values.

use super::accumulators::Blocks;
use crate::Result;
use crate::layouts::ragged::{Builder, Entries, NARROW, Narrow, Ragged, Shape, Value, View};
use crate::ranks::{Halo, Lists, Name, Names, Way};
use crate::runtime::Space;

fn sent<T: Value>(space: &Space, matrix: View<T>, halo: &Halo, way: Way, names: &Names) -> Result<Lists> {
    halo.send_lists(space, way, |i, numbers| {
        for (j, block) in matrix.blocks(i, matrix.shape.area()) {
            numbers.push(names.of(j) as f64);
            numbers.extend(block.iter().map(|&value| value.into()));
        }
    })
}

/// Turns the names in `rows` into places.
fn place(rows: &mut Lists, area: usize, names: &mut Names) {
    rows.numbers.iter_mut().step_by(1 + area).for_each(|name| *name = names.place(*name as Name).into());
}

fn blocks(rows: &Lists, i: usize, area: usize) -> impl Iterator<Item = (usize, &[f64])> {
    rows.of(i).flat_map(move |row| row.chunks_exact(1 + area)).map(|block| (block[0] as usize, &block[1..]))
}

/// The rows of the ghosts, and the shape of the matrix with them.
fn fetched(space: &Space, matrix: View<f32>, halo: &Halo, names: &mut Names) -> Result<(Lists, Shape)> {
    let mut rows = sent(space, matrix, halo, Way::ToGhosts, names)?;
    place(&mut rows, matrix.shape.area(), names);
    Ok((rows, Shape { rows: halo.nodes(), columns: names.count(), ..matrix.shape }))
}

/// A matrix with a row for each own node of `halo`, and with those of its ghosts below. `names` are its columns'.
pub fn with_ghosts(space: &Space, matrix: &Ragged<f32>, halo: &Halo, names: &mut Names) -> Result<Ragged<f32>> {
    if halo.peers.is_alone() {
        return Ok(matrix.clone());
    }
    let (own, area) = (matrix.view(), matrix.shape.area());
    let (rows, shape) = fetched(space, own, halo, names)?;
    let row = |_: &mut (), i: usize, out: &mut Entries<f32>| {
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

/// The same for a narrow one.
pub fn narrow_with_ghosts(space: &Space, narrow: &Narrow, halo: &Halo, names: &mut Names) -> Result<Narrow> {
    if halo.peers.is_alone() {
        return Ok(Narrow { matrix: narrow.matrix.clone() });
    }
    let own = narrow.matrix.view();
    let (rows, shape) = fetched(space, own, halo, names)?;
    let row = |_: &mut (), i: usize, columns: &mut [u32; NARROW], values: &mut [f32; NARROW]| {
        let put = |at: usize, (j, value): (usize, f32)| {
            (columns[at], values[at]) = (j as u32, value);
            at + 1
        };
        match i < halo.own {
            true => own.pairs(i).fold(0, put),
            false => blocks(&rows, i, 1).map(|(j, block)| (j, block[0] as f32)).fold(0, put),
        }
    };
    Narrow::new(space, shape, || Ok(()), row)
}

/// Adds up a square matrix of which each rank has a term, with rows for the nodes of `reach` and columns for
/// those of `names`. Returns this rank's own rows, and the halo of their columns.
pub fn summed(space: &Space, term: Ragged<f64>, reach: &Halo, names: &Names) -> Result<(Ragged<f64>, Halo)> {
    if reach.peers.is_alone() {
        return Ok((term, reach.clone()));
    }
    let (own, area) = (term.view(), term.shape.area());
    let mut rows = sent(space, own, reach, Way::ToOwners, names)?;
    let mut kept = Names::new(&names.peers, names.own, names.width);
    let mut places: Vec<u32> = (0..names.own as u32).collect();
    places.resize(names.count(), u32::MAX);
    for &j in (0..names.own).flat_map(|i| own.columns(i)) {
        if places[j as usize] == u32::MAX {
            places[j as usize] = kept.place(names.of(j as usize));
        }
    }
    place(&mut rows, area, &mut kept);
    let row = |sums: &mut Blocks, i: usize, out: &mut Entries<f64>| {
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
    let matrix = Builder::new(space, shape, || Blocks::new(space, shape.columns), row).build()?;
    Ok((matrix, Halo::new(&kept)?))
}
