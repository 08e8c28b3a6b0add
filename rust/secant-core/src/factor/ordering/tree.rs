//! The elimination tree (Liu 1986), and the lengths of the factor's columns (Gilbert, Ng and Peyton 1994).

use crate::Result;
use crate::costs::{self, Fill};
use crate::runtime::Space;
use crate::sparse::graph::{Graph, NONE};

/// Vertices go by their places in the order, in which every subtree is one stretch.
pub struct Tree {
    /// The vertex at each place, and the reverse.
    pub order: Vec<u32>,
    pub places: Vec<u32>,
    pub parents: Vec<u32>,
    /// The rows of the factor below each vertex's own.
    pub below: Vec<u32>,
    rows: usize,
    pub fill: Fill,
}

fn inverse(order: &[u32]) -> Vec<u32> {
    let mut places = vec![0; order.len()];
    order.iter().enumerate().for_each(|(place, &v)| places[v as usize] = place as u32);
    places
}

impl Tree {
    pub fn new(space: &Space, graph: &Graph, order: Vec<u32>) -> Result<Self> {
        let (n, parents) = (order.len(), parents(graph, &order));
        space.poll()?;
        let (moved, firsts) = postorder(&parents);
        let (mut sorted, mut sorted_parents, mut sorted_firsts) = (vec![0; n], vec![NONE; n], vec![0; n]);
        for (k, &place) in moved.iter().enumerate() {
            (sorted[place as usize], sorted_firsts[place as usize]) = (order[k], firsts[k]);
            sorted_parents[place as usize] = moved.get(parents[k] as usize).map_or(NONE, |&parent| parent);
        }
        let (order, parents) = (sorted, sorted_parents);
        let mut tree = Self { places: inverse(&order), order, parents, below: Vec::new(), rows: 0, fill: Fill::NONE };
        tree.below = tree.lengths(graph, &sorted_firsts);
        for (&v, below) in tree.order.iter().zip(&mut tree.below) {
            let width = graph.weights[v as usize];
            *below -= width;
            let (low, high) = (f64::from(*below), f64::from(*below + width));
            tree.fill.entries += f64::from(width) * (low + high + 1.0) / 2.0;
            tree.fill.multiplications += (high.powi(3) - low.powi(3)) / 6.0;
            tree.rows += width as usize;
        }
        space.poll().map(|()| tree)
    }

    pub fn cost(&self) -> f64 {
        costs::factor(self.rows, self.fill).cost()
    }

    /// Row `i` lies in the columns of a subtree. It is added at that subtree's leaves, and taken off where
    /// their paths meet, so that the sum over a vertex's descendants counts it once.
    fn lengths(&self, graph: &Graph, firsts: &[u32]) -> Vec<u32> {
        let n = self.order.len();
        let weights: Vec<u32> = self.order.iter().map(|&v| graph.weights[v as usize]).collect();
        let mut sums: Vec<u32> = (0..n).map(|j| if firsts[j] == j as u32 { weights[j] } else { 0 }).collect();
        let (mut sets, mut latest): (Vec<u32>, _) = ((0..n as u32).collect(), vec![NONE; n]);
        for j in 0..n {
            for i in graph
                .neighbours(self.order[j] as usize)
                .iter()
                .map(|&v| self.places[v as usize] as usize)
                .filter(|&i| i > j)
            {
                let mut earlier = std::mem::replace(&mut latest[i], j as u32);
                if earlier == NONE || earlier < firsts[j] {
                    sums[j] = sums[j].wrapping_add(weights[i]);
                }
                if earlier < firsts[j] {
                    while sets[earlier as usize] != earlier {
                        sets[earlier as usize] = sets[sets[earlier as usize] as usize];
                        earlier = sets[earlier as usize];
                    }
                    sums[earlier as usize] = sums[earlier as usize].wrapping_sub(weights[i]);
                }
            }
            if let Some(parent) = Some(self.parents[j]).filter(|&parent| parent != NONE) {
                sets[j] = parent;
                sums[parent as usize] = sums[parent as usize].wrapping_add(sums[j]).wrapping_sub(weights[j]);
            }
        }
        sums
    }
}

fn parents(graph: &Graph, order: &[u32]) -> Vec<u32> {
    let (places, mut parents, mut tops) = (inverse(order), vec![NONE; order.len()], vec![NONE; order.len()]);
    for (k, &v) in (0..).zip(order) {
        for mut j in graph.neighbours(v as usize).iter().map(|&u| places[u as usize]) {
            while j < k {
                let next = std::mem::replace(&mut tops[j as usize], k);
                if next == NONE {
                    parents[j as usize] = k;
                }
                j = next;
            }
        }
    }
    parents
}

/// For each vertex, its new place, and that of its first descendant. Children keep their order.
fn postorder(parents: &[u32]) -> (Vec<u32>, Vec<u32>) {
    let n = parents.len();
    let parent = |k: usize| (parents[k] as usize).min(n);
    let mut sizes = vec![1u32; n + 1];
    (0..n).for_each(|k| sizes[parent(k)] += sizes[k]);
    let (mut places, mut ends) = (vec![0; n], vec![n as u32; n + 1]);
    for k in (0..n).rev() {
        places[k] = ends[parent(k)] - 1;
        ends[parent(k)] -= sizes[k];
        ends[k] = places[k];
    }
    ends.pop();
    (places, ends)
}
