//! The entries of a Hessian, from one difference of the gradient for each colour (Powell and Toint 1979).
//!
//! Row `i` of the difference for colour `c` is the *cell* `Σ Hᵢⱼ dⱼ`, over the `j` of that colour. A cell with one unknown
//! entry gives it, and its mirror image is then subtracted from the cell of row `j`. The colouring makes sure that this
//! reaches every entry. Some cells are left over, and check the pattern for free.

use super::Pattern;
use crate::Result;
use crate::runtime::{Space, Vector};
use crate::sparse::Csr;
use crate::sparse::graph::{Colouring, Graph, colours};

/// No more differences than these are taken for one Hessian.
pub(super) const MOST_COLOURS: usize = 600;
/// A row is too long to be kept if it has this many times the entries of the median row.
const LONG_ROW_RATIO: usize = 8;
/// A row of at most this length is kept in any case.
const SHORT_ROW: usize = 40;
/// The diagonal entries of the long rows get at most these many differences.
const COLOURS_FOR_LONG_ROWS: usize = 4;
/// A thread takes these many rows at a time.
const STRETCH: usize = 1024;

/// A pattern with its colouring.
pub(super) struct Partition {
    /// It is symmetric and sorted. A long row, and that of a fixed variable, keeps only its diagonal entry.
    pub pattern: Pattern,
    pub colour: Vec<u32>,
    pub count: usize,
    /// The colours from this one on are those of the long rows, and show nothing but their diagonal entries.
    first_of_long: usize,
}

/// A Hessian, and what the cells that were left over say of it.
pub(super) struct Recovered {
    pub matrix: Csr<f64>,
    /// As it was seen directly, so that no other entry's error has reached it.
    pub diagonal: Vector<f64>,
    /// A row's misfit is the largest of those cells over its largest cell. These are their root mean square, and the worst.
    pub misfit: [f64; 2],
}

impl Partition {
    /// `None` if it would take too many colours.
    pub fn new(
        space: &Space,
        given: &Pattern,
        is_fixed: impl Fn(usize) -> bool,
        kind: Colouring,
    ) -> Result<Option<Self>> {
        let n = given.rows();
        let mut lengths = vec![0; n];
        given.columns.iter().for_each(|&j| lengths[j as usize] += 1);
        (0..n).for_each(|i| lengths[i] = given.row(i).len().max(lengths[i]));
        let median = *lengths.clone().select_nth_unstable(n / 2).1;
        let is_long = |i: usize| lengths[i] > (LONG_ROW_RATIO * median).clamp(SHORT_ROW, MOST_COLOURS);
        let pattern = given.symmetrised(space, |i| is_long(i) || is_fixed(i))?;

        // The variables of a node share a colour of the graph of nodes, and each has one of its own within that.
        let ones = Vector::filled(&space.budget, pattern.columns.len(), 1.0)?;
        let (graph, nodes) = Graph::of(space, pattern.view(&ones))?;
        let Some((of_node, count)) = colours(space, &graph, kind, MOST_COLOURS)? else { return Ok(None) };
        let mut firsts = vec![0; count + 1];
        for (&c, &size) in of_node.iter().zip(&graph.weights) {
            firsts[c as usize + 1] = size.max(firsts[c as usize + 1]);
        }
        (0..count).for_each(|c| firsts[c + 1] += firsts[c]);
        let mut colour = vec![0; n];
        for (node, &c) in of_node.iter().enumerate() {
            (firsts[c as usize]..).zip(nodes.members(node)).for_each(|(own, &i)| colour[i as usize] = own);
        }
        let (first_of_long, mut long) = (firsts[count] as usize, 0);
        for i in (0..n).filter(|&i| is_long(i)) {
            (colour[i], long) = ((first_of_long + long % COLOURS_FOR_LONG_ROWS) as u32, long + 1);
        }
        let count = first_of_long + long.min(COLOURS_FOR_LONG_ROWS);
        Ok((count <= MOST_COLOURS).then_some(Self { pattern, colour, count, first_of_long }))
    }

    pub fn is_long(&self, i: usize) -> bool {
        self.colour[i] as usize >= self.first_of_long
    }

    /// `moves` has each variable's displacement in the difference of its colour.
    pub fn recover(&self, space: &Space, moves: &[f64], differences: Vec<Vector<f64>>) -> Result<Recovered> {
        let (n, width, Self { pattern, colour, .. }) = (self.pattern.rows(), self.count, self);
        let (starts, columns) = (&pattern.starts[..], &pattern.columns[..]);
        let mut cells = Vector::filled(&space.budget, n * width, Cell::default())?;
        let mut sizes = space.zeros::<f64>()?;
        let differences = Vec::from_iter(differences.iter().map(|difference| &difference[..]));
        let stretches = cells.chunks_mut(STRETCH * width).zip(sizes.chunks_mut(STRETCH)).enumerate();
        space.for_work(n * width).parallel_for(stretches, |(stretch, (cells, sizes))| {
            for ((i, row), size) in (stretch * STRETCH..).zip(cells.chunks_exact_mut(width)).zip(sizes) {
                row.iter_mut().zip(&differences).for_each(|(cell, difference)| cell.sum = difference[i]);
                *size = row[..self.first_of_long].iter().fold(0.0, |most, cell| cell.sum.abs().max(most));
                for at in starts[i]..starts[i + 1] {
                    let cell = &mut row[colour[columns[at as usize] as usize] as usize];
                    (cell.unknown, cell.places) = (cell.unknown + 1, cell.places ^ at);
                }
            }
            Ok(())
        })?;
        let mut storage = Vector::filled(&space.budget, columns.len(), 0.0)?;
        let (cells, values) = (&mut cells[..], &mut storage[..]);
        for first in 0..n * width {
            // A chain is followed back, but cells ahead wait for their turn, which keeps the accesses near.
            let mut next = first;
            while next <= first && cells[next].unknown == 1 {
                let (Cell { sum, places: at, .. }, i) = (std::mem::take(&mut cells[next]), next / width);
                let j = columns[at as usize] as usize;
                let value = if moves[j] == 0.0 { 0.0 } else { sum / moves[j] };
                values[at as usize] = value;
                if j != i {
                    let mirror = starts[j] + pattern.row(j).partition_point(|&k| (k as usize) < i) as u32;
                    (values[mirror as usize], next) = (value, j * width + colour[i] as usize);
                    let Cell { sum, unknown, places } = cells[next];
                    cells[next] = Cell { sum: sum - value * moves[i], unknown: unknown - 1, places: places ^ mirror };
                }
            }
        }
        let diagonal = space.tabulate(n, |i| differences[colour[i] as usize][i] / moves[i])?;
        // What is left goes to the diagonal, so that the product with `moves`, which is nearly constant, is right.
        let (mut worst_misfit, mut squares) = (0.0f64, 0.0);
        for (i, row) in cells.chunks_exact(width).enumerate().filter(|&(i, _)| moves[i] != 0.0 && !self.is_long(i)) {
            let left = row[..self.first_of_long].iter().map(|cell| cell.sum);
            let (sum, most) = left.fold((0.0, 0.0), |(sum, most), cell| (sum + cell, cell.abs().max(most)));
            if most > 0.0 {
                values[starts[i] as usize + pattern.row(i).partition_point(|&k| (k as usize) < i)] += sum / moves[i];
                let misfit = (most / sizes[i]).min(1.0);
                (worst_misfit, squares) = (worst_misfit.max(misfit), squares + misfit * misfit);
            }
        }
        Ok(Recovered {
            matrix: pattern.with_values(storage),
            diagonal,
            misfit: [(squares / n as f64).sqrt(), worst_misfit],
        })
    }
}

#[derive(Clone, Copy, Default)]
struct Cell {
    sum: f64,
    /// The number of its entries that are not known yet.
    unknown: u32,
    /// The exclusive or of their places in the pattern, which for one entry is its place.
    places: u32,
}
