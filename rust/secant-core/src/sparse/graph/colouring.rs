//! Greedy colourings for which a symmetric matrix follows from its products with the colour classes (Coleman and Moré
//! 1984, Coleman and Cai 1986).
//!
//! Both kinds restrict the subgraph of any two colours. In it, vertex `v` appears as the *cell* `(v, c)`, where `c` is the
//! other colour, and an edge joins the cells `(v, colour of w)` and `(w, colour of v)`.

use super::union_find::{find, union};
use super::{Graph, NONE};
use crate::Result;
use crate::runtime::Space;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Colouring {
    /// Any two colours span a forest. The entries follow by substitution, along which errors add up.
    Acyclic,
    /// Any two colours span stars. Each entry is seen directly, for about half as many colours again.
    Star,
}

/// A colour for each vertex, and their number; `None` if that would be over `most`.
pub fn colours(space: &Space, graph: &Graph, kind: Colouring, most: usize) -> Result<Option<(Vec<u32>, usize)>> {
    let n = graph.len();
    let (mut colour, mut count, mut coloured) = (vec![NONE; n], 0, Vec::new());
    // For an acyclic colouring, the parent of each cell in its tree. For stars, see `SEVERAL`.
    let mut cells: Vec<u32> = Vec::new();
    let mut leases = Vec::new();
    for v in 0..n {
        if v % (1 << 14) == 0 {
            space.poll()?;
        }
        coloured.clear();
        coloured.extend(graph.neighbours(v).iter().map(|&w| (colour[w as usize], w)).filter(|(own, _)| *own != NONE));
        coloured.sort_unstable();
        let is_allowed = |c: &usize| {
            coloured.binary_search_by_key(&(*c as u32), |(own, _)| *own).is_err()
                && coloured.chunk_by(|a, b| a.0 == b.0).all(|alike| match kind {
                    Colouring::Acyclic => closes_no_cycle(&mut cells, c * n, alike),
                    Colouring::Star => keeps_stars(&cells, n, *c, alike),
                })
        };
        let c = (0..count).find(is_allowed).unwrap_or(count);
        if c == count {
            count += 1;
            if count > most || count * n >= NONE as usize {
                return Ok(None);
            }
            leases.push(space.budget.lease(8 * n)?);
            cells
                .extend((c * n..count * n).map(|cell| if kind == Colouring::Acyclic { cell as u32 + 1 } else { NONE }));
        }
        colour[v] = c as u32;
        for &(other, w) in &coloured {
            let [own, theirs] = [other as usize * n + v, c * n + w as usize];
            if kind == Colouring::Acyclic {
                let root = find(&mut cells, own as u32 + 1);
                union(&mut cells, root, theirs as u32 + 1);
            } else {
                for (cell, end) in [(own, w), (theirs, v as u32)] {
                    cells[cell] = if cells[cell] == NONE { end } else { SEVERAL };
                }
            }
        }
    }
    Ok(Some((colour, count)))
}

/// Whether neighbours of one colour lie in different trees of the colour whose cells start at `first`.
fn closes_no_cycle(parents: &mut [u32], first: usize, alike: &[(u32, u32)]) -> bool {
    let mut root = |k: usize| find(parents, first as u32 + alike[k].1 + 1);
    (1..alike.len()).all(|k| {
        let own = root(k);
        (0..k).all(|earlier| root(earlier) != own)
    })
}

/// In a star colouring a cell holds its only neighbour, or `NONE`, or this if it is the centre of a star.
const SEVERAL: u32 = NONE - 1;

/// Whether a vertex of colour `c` can join these neighbours of one colour: as a new centre, or as a leaf of a centre.
fn keeps_stars(cells: &[u32], n: usize, c: usize, alike: &[(u32, u32)]) -> bool {
    alike.iter().all(|&(other, w)| match cells[c * n + w as usize] {
        NONE => true,
        SEVERAL => alike.len() == 1,
        leaf => alike.len() == 1 && cells[other as usize * n + leaf as usize] != SEVERAL,
    })
}
