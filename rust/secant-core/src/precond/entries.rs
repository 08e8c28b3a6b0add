//! A stored matrix as the preconditioners see it: made definite where it is known to be singular.

use super::jacobi::positive_diagonal;
use crate::Result;
use crate::operator::{Border, NullSpace, Operator, Stored};
use crate::ranks::Peers;
use crate::runtime::{Space, Vector};

#[derive(Clone)]
pub struct Entries<'a> {
    /// With a `border`, this rank's square block.
    pub matrix: Stored<f64>,
    pub border: Option<&'a Border>,
    pub null_space: Option<&'a NullSpace>,
}

impl<'a> Entries<'a> {
    pub fn of(space: &Space, operator: &'a dyn Operator<f64>) -> Option<Self> {
        Some(Self { matrix: operator.own_block()?, border: operator.border(), null_space: operator.null_space(space) })
    }

    pub fn peers(&self) -> Peers {
        self.border.map_or_else(Peers::default, |border| border.peers.clone())
    }

    /// The diagonal to use in place of the matrix's own: positive, and doubled at one row of each floating part.
    pub fn diagonal(&self, space: &Space) -> Result<Vector<f64>> {
        let mut diagonal = positive_diagonal(space, &self.matrix)?;
        self.null_space.iter().flat_map(|null| null.grounds()).for_each(|row| diagonal[row] *= 2.0);
        Ok(diagonal)
    }
}
