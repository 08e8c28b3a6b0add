//! The preconditioners that are built from a matrix of floats, by name.

use std::sync::Arc;

use super::multigrid::{NearNullSpace, multigrid};
use super::{Assembled, Preconditioner, cholesky, ichol, nystrom};
use crate::factor::Analysis;
use crate::operator::{Operator, Stored};
use crate::runtime::Space;
use crate::scalar::Scalar;
use crate::{Error, Result};

pub enum Recipe {
    Ichol {
        shift: f64,
    },
    /// Of another matrix, or else of `A`.
    Cholesky(Option<Arc<dyn Operator<f64>>>),
    Nystrom {
        rank: usize,
    },
    Multigrid(NearNullSpace),
    /// One that the user has built.
    Built(Preconditioner<f64>),
}

/// What a set-up has to report, which the first solve after it does.
#[derive(Default)]
pub struct SetUp {
    pub notes: Vec<String>,
    pub products: usize,
}

/// The entries of `A`, which the preconditioner of this name cannot do without.
pub fn entries_for<S: Scalar>(name: &str, operator: &dyn Operator<S>) -> Result<Stored<S>> {
    operator.stored().ok_or_else(|| refusal(name))
}

fn refusal(name: &str) -> Error {
    Error::Invalid(format!("M={name:?} needs the entries of A, which an operator does not show"))
}

fn entries<'a>(name: &str, space: &Space, operator: &'a dyn Operator<f64>) -> Result<Assembled<'a>> {
    Assembled::of(space, operator).ok_or_else(|| refusal(name))
}

impl Recipe {
    /// `analysis` is that of an earlier factor, to be reused or replaced. It will serve `solves` right-hand sides.
    pub(crate) fn build(
        self,
        space: &Space,
        operator: &dyn Operator<f64>,
        (analysis, solves): (&mut Option<Analysis>, f64),
        report: &mut SetUp,
    ) -> Result<Preconditioner<f64>> {
        match self {
            Self::Cholesky(Some(other)) => {
                Ok(cholesky::cholesky(space, &entries("cholesky", space, &*other)?, None, analysis)?.0)
            }
            Self::Cholesky(None) => {
                let (preconditioner, is_single) =
                    cholesky::cholesky(space, &entries("cholesky", space, operator)?, Some(solves), analysis)?;
                report.notes.extend(is_single.then(|| cholesky::IN_SINGLE.into()));
                Ok(preconditioner)
            }
            Self::Ichol { shift } => {
                let (preconditioner, used) = ichol(space, &entries("ichol", space, operator)?, shift)?;
                if used > shift {
                    report.notes.push(format!("ichol broke down, so {used} times the diagonal was added for it"));
                }
                Ok(preconditioner)
            }
            Self::Built(preconditioner) => Ok(preconditioner),
            Self::Multigrid(near_null_space) => {
                let preconditioner = multigrid(space, &entries("multigrid", space, operator)?, &near_null_space, None)?;
                report.notes.extend(preconditioner.summary().into_iter().flat_map(|summary| summary.notes()));
                Ok(preconditioner)
            }
            Self::Nystrom { rank } => {
                report.products = rank;
                nystrom::nystrom(space, operator, rank)
            }
        }
    }
}
