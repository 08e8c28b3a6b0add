//! The null space of a matrix on several ranks. Each finds the floating pieces of its own rows, and those
//! that touch are joined. Only a forest over the pieces on the borders is sent to all.

use std::collections::{BTreeMap, BTreeSet};

use crate::Result;
use crate::operator::{NullSpace, OffDiagonal, Part, rounding};
use crate::ranks::{Direction, GlobalId, Halo, global_id, owner_and_index};
use crate::runtime::Space;
use crate::sparse::CsrView;
use crate::sparse::graph::union_find::{find, union};

/// The ground stands for every piece that does not float. A floating one has its rank, and its number from 1.
const GROUND: GlobalId = 0;

/// For the ground and each piece that has a link, the least piece that it is connected to.
fn roots(links: &BTreeSet<[GlobalId; 2]>) -> BTreeMap<GlobalId, GlobalId> {
    let pieces = Vec::from_iter(links.iter().flatten().copied().chain([GROUND]).collect::<BTreeSet<_>>());
    let label = |piece: GlobalId| pieces.partition_point(|&other| other < piece) as u32;
    let mut parents: Vec<u32> = (1..pieces.len() as u32).collect();
    for &[one, other] in links {
        let root = find(&mut parents, label(one));
        union(&mut parents, root, label(other));
    }
    pieces.iter().map(|&piece| (piece, pieces[find(&mut parents, label(piece)) as usize])).collect()
}

pub fn null_space(space: &Space, square: CsrView<f64>, off_diagonal: &OffDiagonal, halo: &Halo) -> Result<NullSpace> {
    let (OffDiagonal { comm, coupling, .. }, rank) = (off_diagonal, off_diagonal.comm.rank());
    let pieces = NullSpace::of_rows(space, square, |row| off_diagonal.outside(row).1, rounding(coupling.single))?;
    if comm.allreduce_counts([pieces.dimension()])? == [0] {
        return Ok(pieces);
    }
    let piece = |row: usize| pieces.part(row).map_or(GROUND, |piece| global_id(rank, piece + 1));

    let mut ghosts = vec![GROUND; halo.nodes() - halo.own];
    halo.send(Direction::ToGhosts, piece)?.into_iter().for_each(|(ghost, piece)| ghosts[ghost - halo.own] = piece);

    let mut links = BTreeSet::new();
    for (k, &row) in coupling.rows.iter().enumerate().filter(|&(_, &row)| piece(row as usize) != GROUND) {
        let neighbours = coupling.entries.view().pairs(k).filter(|&(_, &value)| value != 0.0);
        links.extend(neighbours.map(|(place, _)| [piece(row as usize), ghosts[place]]));
    }
    let forest: Vec<f64> = roots(&links).into_iter().flat_map(|(piece, root)| [piece as f64, root as f64]).collect();
    let root_of = roots(&comm.allgatherv(&forest)?.as_chunks().0.iter().map(|link| link.map(|id| id as _)).collect());

    // A part is grounded in the piece with its largest diagonal entry.
    let mut roots: Vec<_> = (1..=pieces.dimension()).map(|k| root_of.get(&global_id(rank, k)).copied()).collect();
    let mut records = Vec::new();
    for (k, (root, Part { size, largest, .. })) in roots.iter().zip(pieces.parts()).enumerate() {
        let floating = root.filter(|&root| root != GROUND);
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
