//! The entries that peeling has left behind: weak ones, and neighbours that share all their classes. They are guessed from
//! the cells that are still open, as in group testing. A wrong guess only costs colours, until it has been measured.

use super::Detection;
use crate::hessian::{MOST_COLOURS, Pattern};
use crate::sparse::graph::NONE;

/// An open cell below this share of its row holds only weak entries.
const WEAK: f64 = 3e-4;
/// The search around a row goes this deep. The neighbours in a grid of squares are three other edges apart.
const DEPTH: usize = 3;
/// It ends sooner if it has reached these many nodes.
const MOST_NEARBY: usize = 100;
/// The rows that miss a strong entry are all compared with each other, if that makes at most these many pairs for each
/// node.
const PAIRS_FOR_EACH: usize = 500;
/// Those rows may gain this share of the mean row's entries. More guesses would cost more colours than a split costs.
const MOST_GUESSES: f64 = 0.2;

pub(super) struct Guesses {
    /// Entries whose nodes are near each other in the graph of those that have been decoded.
    pub nearby: Vec<(u32, u32)>,
    /// All that the rows with a strong entry missing allow. `None` if that is too many.
    pub anywhere: Option<Vec<(u32, u32)>>,
    /// The rows with open cells.
    pub open: Vec<u32>,
    /// How many of those miss a strong entry.
    pub strong: usize,
    /// The open cells that such a row has in a split.
    pub mean_cells: f64,
}

impl Detection {
    pub(super) fn guesses(&self) -> Guesses {
        let (nodes, decoded) = (self.sizes.len(), self.found.0.as_chunks::<2>().0);
        // A dense row would make all the nodes neighbours, and is not kept anyway.
        let mut lengths = vec![0; nodes];
        decoded.iter().flatten().for_each(|&node| lengths[node as usize] += 1);
        let short = decoded.iter().filter(|ends| ends.iter().all(|&node| lengths[node as usize] <= MOST_COLOURS));
        let known = Pattern::of_pairs(nodes, short.flat_map(|&[i, j]| [(i, j), (j, i)]));
        let (mut is_open, mut strong, mut cells) = (vec![false; nodes], Vec::new(), 0);
        for i in 0..nodes {
            // The first two splits move every node, so they hold all that is missing.
            let all = self.splits[..2]
                .iter()
                .flat_map(|split| (0..split.classes).map(move |class| self.cell(split, i, class)));
            let sums = all.filter(|(sum, noise)| sum > noise).map(|(sum, _)| sum);
            let (count, largest) = sums.fold((0, 0.0f64), |(count, largest), sum| (count + 1, largest.max(sum)));
            is_open[i] = count > 0;
            if largest > (WEAK * self.sizes[i]).powi(2) {
                strong.push(i as u32);
                cells += count;
            }
        }
        let open = Vec::from_iter((0..nodes as u32).filter(|&i| is_open[i as usize]));
        let is_guess = |&(i, j): &(u32, u32)| i != j && is_open[j as usize] && self.allows(i as usize, j as usize);

        let (mut nearby, mut visited_from, mut reached) = (Vec::new(), vec![NONE; nodes], Vec::new());
        for &i in &open {
            reached.clear();
            reached.push(i);
            let mut level = 0..1;
            for _ in 0..DEPTH {
                for at in level.clone().filter(|_| level.end <= MOST_NEARBY) {
                    let is_new = |j: &&u32| std::mem::replace(&mut visited_from[**j as usize], i) != i;
                    reached.extend(known.row(reached[at] as usize).iter().filter(is_new));
                }
                level = level.end..reached.len();
            }
            nearby.extend(reached.iter().map(|&j| (i, j)).filter(|pair| pair.0 < pair.1).filter(is_guess));
        }
        let most = 1 + (strong.len() as f64 * (MOST_GUESSES * decoded.len() as f64 / nodes as f64).max(1.0)) as usize;
        let pairs = strong.iter().enumerate().flat_map(|(k, &i)| strong[..k].iter().map(move |&j| (i, j)));
        let anywhere =
            (strong.len().pow(2) <= PAIRS_FOR_EACH * nodes).then(|| Vec::from_iter(pairs.filter(is_guess).take(most)));
        let (anywhere, mean_cells) =
            (anywhere.filter(|pairs| pairs.len() < most), cells as f64 / (2 * strong.len().max(1)) as f64);
        Guesses { nearby, anywhere, open, strong: strong.len(), mean_cells }
    }
}
