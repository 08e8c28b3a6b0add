//! The null space of a matrix on several ranks. Each finds the floating pieces of its own rows, and those
//! that touch are joined. Only a forest over the pieces on the borders is sent to all.

use std::collections::{BTreeMap, HashMap};

use crate::Result;
use crate::layouts::csr::CsrView;
use crate::operator::{Border, NullSpace, Part};
use crate::ranks::{Name, Way, address, name};
use crate::runtime::Space;

/// Stands for every piece that is tied down. A floating one is named by its number from 1.
const ANCHORED: Name = 0;

/// Each piece's parent, which has a lesser name.
#[derive(Default)]
struct Forest(HashMap<Name, Name>);

impl Forest {
    fn root(&mut self, mut piece: Name) -> Name {
        while let Some(&parent) = self.0.get(&piece) {
            let Some(&beyond) = self.0.get(&parent) else {
                return parent;
            };
            self.0.insert(piece, beyond);
            piece = beyond;
        }
        piece
    }

    fn join(&mut self, one: Name, other: Name) {
        let (one, other) = (self.root(one), self.root(other));
        if one != other {
            self.0.insert(one.max(other), one.min(other));
        }
    }
}

pub fn null_space(space: &Space, square: CsrView<f64>, border: &Border) -> Result<NullSpace> {
    let (Border { peers, coupling, .. }, rank) = (border, border.peers.rank());
    let pieces = NullSpace::of_rows(space, square, |row| border.outside(row).1, coupling.rounding)?;
    if peers.total([pieces.dimension()])? == [0] {
        return Ok(pieces);
    }
    let piece = |row: usize| pieces.part(row).map_or(ANCHORED, |piece| name(rank, piece + 1));
    let (halo, columns) = border.halo(square.rows(), 1)?;
    let mut ghosts = vec![ANCHORED; halo.nodes() - halo.own];
    halo.send(Way::ToGhosts, piece)?.into_iter().for_each(|(ghost, piece)| ghosts[ghost - halo.own] = piece);

    let (mut forest, mut touches) = (Forest::default(), vec![false; pieces.dimension()]);
    for (k, &row) in coupling.rows.iter().enumerate() {
        if let Some(own) = pieces.part(row as usize) {
            for (place, _) in coupling.entries.view().pairs(k).filter(|&(_, &value)| value != 0.0) {
                forest.join(name(rank, own + 1), ghosts[columns[place] as usize - halo.own]);
                touches[own] = true;
            }
        }
    }
    let links: Vec<f64> = forest.0.iter().flat_map(|(&piece, &parent)| [piece as f64, parent as f64]).collect();
    peers.joined(&links)?.as_chunks().0.iter().for_each(|&[one, other]| forest.join(one as Name, other as Name));

    // A part is grounded in the piece with its largest diagonal entry.
    let mut roots: Vec<_> = (0..touches.len()).map(|k| touches[k].then(|| forest.root(name(rank, k + 1)))).collect();
    let mut records = Vec::new();
    for (k, (root, Part { size, largest, .. })) in roots.iter().zip(pieces.parts()).enumerate() {
        let floating = root.filter(|&root| root != ANCHORED);
        records.extend(floating.into_iter().flat_map(|root| [root as f64, name(rank, k + 1) as f64, *size, *largest]));
    }
    let mut shared = BTreeMap::<Name, Part>::new();
    for &[root, piece, size, largest] in peers.joined(&records)?.as_chunks().0 {
        let (part, (owner, number)) = (shared.entry(root as Name).or_default(), address(piece as Name));
        if largest > part.largest || part.size == 0.0 {
            (part.ground, part.largest) =
                ((owner == rank).then(|| pieces.parts()[number - 1].ground).flatten(), largest);
        }
        part.size += size;
    }

    let (order, mut parts): (Vec<Name>, Vec<Part>) = shared.into_iter().unzip();
    let number = |(root, piece): (Option<Name>, &Part)| match root {
        Some(root) => order.binary_search(&root).ok(),
        None => {
            parts.push(*piece);
            Some(parts.len() - 1)
        }
    };
    let numbers: Vec<_> = roots.drain(..).zip(pieces.parts()).map(number).collect();
    let [private] = peers.total([parts.len() - order.len()])?;
    Ok(pieces.regrouped(&numbers, parts, order.len(), order.len() + private))
}
