//! Minimum degree on a small piece of a graph, with each vertex's neighbours as a set of bits.
//! The separators around the piece count in the degrees, though they are eliminated later.

use crate::kernels::simd::without_gathers;
use crate::sparse::graph::Graph;

pub struct MinimumDegree {
    /// For each vertex of the whole graph, 1 more than its number in the piece or around it; 0 between uses.
    places: Vec<u32>,
    vertices: Vec<u32>,
    rows: Vec<u64>,
    keys: Vec<u32>,
}

/// The most vertices around a piece that are told apart.
const MOST_AROUND: usize = 1024;

impl MinimumDegree {
    pub fn new(graph: &Graph) -> Self {
        Self { places: vec![0; graph.len()], vertices: Vec::new(), rows: Vec::new(), keys: Vec::new() }
    }

    /// Puts `piece`, which has under 2¹⁶ vertices of `graph`, in the order of their elimination.
    pub fn order(&mut self, graph: &Graph, piece: &mut [u32]) {
        let (Self { places, vertices, rows, keys }, n) = (self, piece.len());
        vertices.clear();
        for &v in piece.iter().chain(piece.iter().flat_map(|&v| graph.neighbours(v as usize))) {
            if places[v as usize] == 0 {
                vertices.push(v);
                places[v as usize] = vertices.len().min(n + MOST_AROUND) as u32;
            }
        }
        let words = vertices.len().min(n + MOST_AROUND).div_ceil(64).max(1);
        rows.clear();
        rows.resize(n * words, 0);
        for (row, &v) in rows.chunks_exact_mut(words).zip(&*piece) {
            let closed = graph.neighbours(v as usize).iter().chain([&v]).map(|&u| places[u as usize] as usize - 1);
            closed.for_each(|bit| row[bit / 64] |= 1 << (bit % 64));
        }
        vertices.iter().for_each(|&v| places[v as usize] = 0);
        without_gathers(
            #[inline(always)]
            || {
                let degree = |row: &[u64]| row.iter().map(|word| word.count_ones()).sum::<u32>();
                keys.clear();
                keys.extend(rows.chunks_exact(words).zip(0..).map(|(row, v)| degree(row) << 16 | v));
                let mut pivot = vec![0; words];
                for slot in piece {
                    let v = (keys.iter().fold(u32::MAX, |least, &key| least.min(key)) & 0xFFFF) as usize;
                    (*slot, keys[v]) = (vertices[v], u32::MAX);
                    pivot.copy_from_slice(&rows[v * words..][..words]);
                    pivot[v / 64] ^= 1 << (v % 64);
                    for word in 0..n.div_ceil(64) {
                        let mut bits =
                            if 64 * word + 64 > n { pivot[word] & ((1 << (n % 64)) - 1) } else { pivot[word] };
                        while bits != 0 {
                            let u = 64 * word + bits.trailing_zeros() as usize;
                            let (row, mut count) = (&mut rows[u * words..][..words], 0);
                            for (own, &other) in row.iter_mut().zip(&pivot) {
                                *own |= other;
                                count += own.count_ones();
                            }
                            row[v / 64] ^= 1 << (v % 64);
                            (keys[u], bits) = ((count - 1) << 16 | u as u32, bits & (bits - 1));
                        }
                    }
                }
            },
        );
    }
}
