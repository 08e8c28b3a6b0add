//! Solids whose unknowns do not go node by node, as aggregation needs them to.
//!
//! Rollers and symmetry planes remove single unknowns, and some codes number all of one component first. The hierarchy
//! is then built for a copy with whole nodes, in which each removed unknown is tied to nothing.

use super::{NearNullSpace, Summary};
use crate::Result;
use crate::precond::{Apply, Preconditioner};
use crate::runtime::{Space, Vector};
use crate::sparse::graph::NONE;
use crate::sparse::probing::{block_size, dimension_by_component};
use crate::sparse::{Csr, CsrView};

pub struct WholeNodes {
    /// The place of each of the user's unknowns.
    places: Vector<u32>,
    /// The user's unknown at each place, or [`NONE`].
    unknowns: Vector<u32>,
}

impl WholeNodes {
    /// `None` if the unknowns need no rearranging.
    pub fn find(space: &Space, matrix: CsrView<f64>, near_null_space: &NearNullSpace) -> Result<Option<Self>> {
        let n = matrix.rows();
        let by_component = || dimension_by_component(matrix).filter(|_| block_size(matrix) == 1);
        let dimension = match near_null_space {
            NearNullSpace::Rigid(solid) if solid.free.is_some() => {
                let mut unknowns = Vector::filled(&space.budget, solid.unknowns(), NONE)?;
                let free = unknowns.iter_mut().enumerate().filter(|&(place, _)| solid.is_free(place));
                free.zip(0..).for_each(|((_, unknown), i)| *unknown = i);
                return Self::new(space, unknowns).map(Some);
            }
            NearNullSpace::Rigid(solid) => by_component().filter(|&found| found == solid.node_size()),
            NearNullSpace::Unknown => by_component(),
            NearNullSpace::Given(_) => None,
        };
        let interleaved =
            |count: usize| space.tabulate(n, |place| (place % count * (n / count) + place / count) as u32);
        dimension.map(|dimension| Self::new(space, interleaved(dimension)?)).transpose()
    }

    fn new(space: &Space, unknowns: Vector<u32>) -> Result<Self> {
        let mut places = Vector::filled(&space.budget, space.len(), 0u32)?;
        unknowns.iter().zip(0..).filter(|&(&i, _)| i != NONE).for_each(|(&i, place)| places[i as usize] = place);
        Ok(Self { places, unknowns })
    }

    pub fn len(&self) -> usize {
        self.unknowns.len()
    }

    /// The copy, for a `space` of its length. A removed unknown has only the diagonal entry `filler`.
    pub fn matrix(&self, space: &Space, matrix: CsrView<f64>, filler: f64) -> Result<Csr<f64>> {
        let (places, unknowns) = (&self.places[..], &self.unknowns[..]);
        Csr::from_rows(space, |place| {
            let row = (unknowns[place] != NONE).then(|| matrix.pairs(unknowns[place] as usize));
            let alone = row.is_none().then_some((place, filler));
            row.into_iter().flatten().map(|(j, &value)| (places[j] as usize, value)).chain(alone)
        })
    }

    /// A `cycle` for the copy, as an operator on the user's vectors.
    pub fn around(self, cycle: Preconditioner<f64>) -> Preconditioner<f64> {
        Preconditioner::new(Rearranged(self, cycle))
    }
}

struct Rearranged(WholeNodes, Preconditioner<f64>);

impl Apply<f64> for Rearranged {
    fn apply(&self, space: &Space, g: &[f64], z: &mut [f64]) -> Result<()> {
        let Self(WholeNodes { places, unknowns }, cycle) = self;
        let whole = space.with_len(unknowns.len());
        let given =
            whole.tabulate(unknowns.len(), |place| g.get(unknowns[place] as usize).map_or(0.0, |&entry| entry))?;
        let mut image = whole.zeros()?;
        cycle.apply(&whole, &given, &mut image)?;
        space.fill(z, |i| image[places[i] as usize])
    }

    fn summary(&self) -> Option<&Summary> {
        self.1.summary()
    }
}
