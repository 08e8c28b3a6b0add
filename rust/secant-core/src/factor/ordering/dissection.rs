//! Nested dissection (George 1973): order the two sides of a separator, each in the same way, and then the separator.

use std::sync::Mutex;

use super::minimum_degree::MinimumDegree;
use super::refinement::Refiner;
use super::separator::{self, Shrunk};
use crate::Result;
use crate::runtime::{Cancellation, Scratch, Space};
use crate::sparse::graph::{Graph, NONE};

/// A piece of up to these many vertices is left to minimum degree.
const LEAF: usize = 500;

/// Some vertices of the whole graph, to be put in order where they lie.
struct Piece<'a> {
    vertices: &'a mut [u32],
    /// The graph among them; `None` for the whole one, or for a piece that is not cut again.
    graph: Option<Graph>,
    shrunk: Option<Shrunk>,
    is_leaf: bool,
}

pub fn order(space: &Space, whole: &Graph) -> Result<Vec<u32>> {
    let mut order: Vec<u32> = (0..whole.len() as u32).collect();
    let scratch = Scratch::new(|| Ok((Refiner::default(), MinimumDegree::new(whole))));
    let mut pieces = vec![Piece { vertices: &mut order, graph: None, shrunk: None, is_leaf: whole.len() <= LEAF }];
    // The large pieces are cut a level at a time, until there are enough for every thread to finish its own.
    let small = whole.len() / (8 * space.threads());
    while !pieces.is_empty() {
        pieces.sort_by_key(|piece| std::cmp::Reverse(piece.vertices.len()));
        let later = Mutex::new(Vec::new());
        space.parallel_for_cancellable(pieces.into_iter(), |piece, cancellation| {
            scratch.with(|(refiner, leaves)| {
                let (is_small, mut stack) = (piece.vertices.len() <= small, vec![piece]);
                while let Some(piece) = stack.pop() {
                    match piece.is_leaf {
                        true => leaves.order(whole, piece.vertices),
                        false if is_small => stack.extend(piece.cut(whole, refiner, cancellation)?),
                        false => {
                            let halves = piece.cut(whole, refiner, cancellation)?;
                            later.lock().expect("nothing panics under the lock").extend(halves);
                        }
                    }
                }
                Ok(())
            })
        })?;
        pieces = later.into_inner().expect("nothing panics under the lock");
    }
    drop(pieces);
    Ok(order)
}

impl<'a> Piece<'a> {
    fn cut(mut self, whole: &Graph, refiner: &mut Refiner, cancellation: &Cancellation) -> Result<Vec<Piece<'a>>> {
        cancellation.check()?;
        let (graph, mut vertices) = (self.graph.as_ref().unwrap_or(whole), self.vertices);
        let cut = separator::find(graph, &mut self.shrunk, refiner, cancellation)?;
        let (mut chosen, mut places) = ([Vec::new(), Vec::new(), Vec::new()], vec![NONE; graph.len()]);
        for (v, &side) in cut.sides.iter().enumerate() {
            let side = &mut chosen[usize::from(side)];
            places[v] = side.len() as u32;
            side.push(v as u32);
        }
        chosen[2].iter().for_each(|&v| places[v as usize] = NONE);
        let sorted: Vec<u32> = chosen.iter().flatten().map(|&v| vertices[v as usize]).collect();
        vertices.copy_from_slice(&sorted);
        // A graph without a cut, such as a clique, stays as it is.
        let sides = chosen[..2].iter().filter(|side| !side.is_empty() && side.len() < graph.len());
        let piece = |side: &Vec<u32>| {
            let is_leaf = side.len() <= LEAF;
            let vertices = vertices.split_off_mut(..side.len()).expect("a part of the piece");
            let graph = (!is_leaf).then(|| graph.part(side, &places));
            let shrunk = self.shrunk.as_ref().zip(graph.as_ref()).map(|(shrunk, part)| shrunk.restricted(side, part));
            Piece { vertices, graph, shrunk, is_leaf }
        };
        Ok(sides.map(piece).collect())
    }
}
