//! The null space of a matrix on several ranks. Each finds the floating pieces of its own rows, and those
//! that touch are joined. Only a forest over the pieces on the borders is sent to all.

use std::collections::{BTreeMap, HashMap};

use crate::Result;
use crate::layouts::csr::CsrView;
use crate::operator::{NullSpace, OffDiagonal, Part};
use crate::ranks::{Direction, GlobalId, global_id, owner_and_index};
use crate::runtime::Space;

/// Stands for every piece that is tied down. A floating one is named by its number from 1.
const ANCHORED: GlobalId = 0;

/// Each piece's parent, which has a lesser name.
#[derive(Default)]
struct Forest(HashMap<GlobalId, GlobalId>);

impl Forest {
    fn root(&mut self, mut piece: GlobalId) -> GlobalId {
        while let Some(&parent) = self.0.get(&piece) {
            let Some(&beyond) = self.0.get(&parent) else {
                return parent;
            };
            self.0.insert(piece, beyond);
            piece = beyond;
        }
        piece
    }

    fn join(&mut self, one: GlobalId, other: GlobalId) {
        let (one, other) = (self.root(one), self.root(other));
        if one != other {
            self.0.insert(one.max(other), one.min(other));
        }
    }
}

pub fn null_space(space: &Space, square: CsrView<f64>, off_diagonal: &OffDiagonal) -> Result<NullSpace> {
    let (OffDiagonal { comm, coupling, .. }, rank) = (off_diagonal, off_diagonal.comm.rank());
    let pieces = NullSpace::of_rows(space, square, |row| off_diagonal.outside(row).1, coupling.rounding)?;
    if comm.allreduce_counts([pieces.dimension()])? == [0] {
        return Ok(pieces);
    }
    let piece = |row: usize| pieces.part(row).map_or(ANCHORED, |piece| global_id(rank, piece + 1));
    let (halo, columns) = off_diagonal.halo(square.rows(), 1)?;
    let mut ghosts = vec![ANCHORED; halo.nodes() - halo.own];
    halo.send(Direction::ToGhosts, piece)?.into_iter().for_each(|(ghost, piece)| ghosts[ghost - halo.own] = piece);

    let (mut forest, mut touches) = (Forest::default(), vec![false; pieces.dimension()]);
    for (k, &row) in coupling.rows.iter().enumerate() {
        if let Some(own) = pieces.part(row as usize) {
            for (place, _) in coupling.entries.view().pairs(k).filter(|&(_, &value)| value != 0.0) {
                forest.join(global_id(rank, own + 1), ghosts[columns[place] as usize - halo.own]);
                touches[own] = true;
            }
        }
    }
    let links: Vec<f64> = forest.0.iter().flat_map(|(&piece, &parent)| [piece as f64, parent as f64]).collect();
    comm.allgatherv(&links)?
        .as_chunks()
        .0
        .iter()
        .for_each(|&[one, other]| forest.join(one as GlobalId, other as GlobalId));

    // A part is grounded in the piece with its largest diagonal entry.
    let mut roots: Vec<_> =
        (0..touches.len()).map(|k| touches[k].then(|| forest.root(global_id(rank, k + 1)))).collect();
    let mut records = Vec::new();
    for (k, (root, Part { size, largest, .. })) in roots.iter().zip(pieces.parts()).enumerate() {
        let floating = root.filter(|&root| root != ANCHORED);
        records.extend(
            floating.into_iter().flat_map(|root| [root as f64, global_id(rank, k + 1) as f64, *size, *largest]),
        );
    }
    let mut shared = BTreeMap::<GlobalId, Part>::new();
    for &[root, piece, size, largest] in comm.allgatherv(&records)?.as_chunks().0 {
        let (part, (owner, number)) = (shared.entry(root as GlobalId).or_default(), owner_and_index(piece as GlobalId));
        if largest > part.largest || part.size == 0.0 {
            (part.ground, part.largest) =
                ((owner == rank).then(|| pieces.parts()[number - 1].ground).flatten(), largest);
        }
        part.size += size;
    }

    let (order, mut parts): (Vec<GlobalId>, Vec<Part>) = shared.into_iter().unzip();
    let number = |(root, piece): (Option<GlobalId>, &Part)| match root {
        Some(root) => order.binary_search(&root).ok(),
        None => {
            parts.push(*piece);
            Some(parts.len() - 1)
        }
    };
    let numbers: Vec<_> = roots.drain(..).zip(pieces.parts()).map(number).collect();
    let [private] = comm.allreduce_counts([parts.len() - order.len()])?;
    Ok(pieces.regrouped(&numbers, parts, order.len(), order.len() + private))
}
