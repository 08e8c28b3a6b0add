//! Incomplete Cholesky, for a long run where there is no room for anything better.

use super::{Built, Candidate, Outlook, Quote, Subject};
use crate::{Result, precond};

const LONG_RUN: usize = 2_000;

pub struct Incomplete;

impl Candidate for Incomplete {
    fn quote(&mut self, Subject { space, .. }: Subject, outlook: &Outlook) -> Result<Option<Quote>> {
        let is_long = outlook.iteration >= LONG_RUN.min(2 * space.len());
        Ok((outlook.lacks_room && outlook.is_plain && is_long).then_some(Quote::FREE))
    }

    fn build(&mut self, Subject { space, entries, .. }: Subject, outlook: &Outlook) -> Result<Option<Built>> {
        let _reserve = space.budget.lease(16 * space.len())?;
        let (preconditioner, _) = precond::ichol(space, entries, 0.0)?;
        let note =
            format!("moved to ichol at iteration {}, as memory_limit leaves no room for Cholesky", outlook.iteration);
        Ok(Some(Built { name: "ichol", preconditioner, set_up: 0.0, application: 0.0, patience: 8, note }))
    }
}
