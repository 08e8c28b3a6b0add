//! Direct elimination of a small graph that is nearly a tree.

use super::{Built, Candidate, Fingerprint, Outlook, Quote, Subject};
use crate::operator::Stored;
use crate::planner::Digest;
use crate::sparse::probing::sample;
use crate::{Result, precond};

/// A failure costs several times the quote, which is little only on a small matrix.
const MOST_ROWS: usize = 30_000;

#[derive(Default)]
pub struct Peeling {
    digest: Option<Digest>,
    kept: Option<Built>,
}

impl Candidate for Peeling {
    fn quote(&mut self, Subject { entries, .. }: Subject, outlook: &Outlook) -> Result<Option<Quote>> {
        let (Stored::Sparse(matrix), None, true) = (&entries.matrix, &self.kept, outlook.saving > 0.0) else {
            return Ok(None);
        };
        let (matrix, n, count) = (matrix.view(), matrix.view().rows(), matrix.view().entries());
        // Many unknowns lie on chains, or end them.
        let is_stringy = || 6 * sample(n, 60).filter(|&i| matrix.row(i).0.len() <= 3).count() >= 60.min(n);
        let quote = Quote { set_up: 40.0 * count as f64, solve: 8.0 * count as f64 };
        Ok((n <= MOST_ROWS && count <= 5 * n && is_stringy()).then_some(quote))
    }

    fn build(&mut self, Subject { space, entries, .. }: Subject, outlook: &Outlook) -> Result<Option<Built>> {
        let Stored::Sparse(matrix) = &entries.matrix else {
            return Ok(None);
        };
        let (count, _reserve) = (matrix.view().entries() as f64, space.budget.lease(8 * 4 * space.len())?);
        let preconditioner = precond::peeled(space, matrix.view(), &entries.diagonal(space)?)?;
        let note = outlook.note("factored the matrix");
        let built = Built {
            name: "cholesky",
            preconditioner,
            set_up: 40.0 * count,
            application: 8.0 * count,
            patience: 3,
            note,
        };
        Ok(Some(self.kept.insert(built).clone()))
    }

    fn carry(&mut self, _: Subject, fingerprint: &Fingerprint) -> Result<Option<Built>> {
        let is_new = self.digest.replace(fingerprint.digest) != Some(fingerprint.digest);
        self.kept.take_if(|_| is_new);
        Ok(self.kept.clone())
    }
}
