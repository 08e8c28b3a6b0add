//! Multigrid. Its cost follows from the size of the matrix, but whether it suits the matrix shows only in use.
//!
//! In a sequence a hierarchy is kept while its matrix is near, then refreshed on its old interpolation,
//! and rebuilt once that costs more in iterations than it saves.

use super::{Built, Candidate, Fingerprint, Outlook, Quote, Subject};
use crate::Result;
use crate::operator::Stored;
use crate::precond::Assembled;
use crate::precond::multigrid::{NearNullSpace, SavedTransfers, multigrid};
use crate::runtime::Space;
use crate::sparse::CsrView;
use crate::sparse::probing::{block_size, is_diffusive};

/// A smaller matrix is always factored sooner.
const LEAST_ROWS: usize = 3_000;
/// The usual iterations, and those where the smoothest vectors are not known, as for a solid without coordinates.
const ITERATIONS: f64 = 22.0;
const BLIND_ITERATIONS: f64 = 110.0;
/// The hierarchy of an earlier matrix serves until they differ by this much.
const MOST_DRIFT: f64 = 0.1;
/// The share of a set-up that a refresh spares.
const SPARED: f64 = 0.4;

#[derive(Default)]
pub struct Multigrid {
    kept: Option<(Built, Option<Fingerprint>)>,
    fingerprint: Option<Fingerprint>,
    /// What a solve is expected to take with a new hierarchy.
    iterations: Option<f64>,
    skeleton: SavedTransfers,
    present: Hierarchy,
    /// These many refreshes in a row were given up at once, and these many set-ups will be whole because of that.
    setbacks: u32,
    whole_ones: u32,
    refreshes: usize,
    /// The latest was given up for another candidate, so it does not suit these matrices.
    has_failed: bool,
}

/// What the present matrix has had.
#[derive(Clone, Copy, Default, PartialEq)]
enum Hierarchy {
    #[default]
    NoneOfItsOwn,
    Refreshed,
    New,
}

/// The set-up and one cycle, in nanoseconds.
fn costs(space: &Space, Assembled { off_diagonal, .. }: &Assembled, entries: usize) -> (f64, f64) {
    let (n, entries) = off_diagonal.map_or((space.len(), entries), |off_diagonal| off_diagonal.largest_block);
    let (n, entries) = (n as f64, entries as f64);
    (5e5 + 650.0 * n + 80.0 * entries, 2e4 + 12.0 * n + 1.6 * entries)
}

fn usual_iterations(matrix: CsrView<f64>, entries: &Assembled, near_null_space: &NearNullSpace) -> Result<f64> {
    let is_blind =
        matches!(near_null_space, NearNullSpace::Unknown) && (block_size(matrix) > 1 || !is_diffusive(matrix));
    let [blind, all] = entries.comm().allreduce_counts([usize::from(is_blind) * matrix.rows(), matrix.rows()])?;
    Ok(if 2 * blind > all { BLIND_ITERATIONS } else { ITERATIONS })
}

impl Multigrid {
    fn refreshes_next(&self) -> bool {
        !self.skeleton.is_empty() && self.present == Hierarchy::NoneOfItsOwn
    }

    /// Drops an interpolation that no longer serves.
    fn discard_skeleton(&mut self) {
        self.setbacks = if self.refreshes <= 1 { (self.setbacks + 1).min(6) } else { 0 };
        (self.skeleton, self.whole_ones) = (SavedTransfers::default(), (1 << self.setbacks) - 1);
    }
}

impl Candidate for Multigrid {
    fn quote(
        &mut self,
        Subject { space, entries, near_null_space, .. }: Subject,
        outlook: &Outlook,
    ) -> Result<Option<Quote>> {
        let Stored::Sparse(matrix) = &entries.matrix else {
            return Ok(None);
        };
        let (set_up, cycle) = costs(space, entries, matrix.view().entries());
        let set_up = if self.refreshes_next() { (1.0 - SPARED) * set_up } else { set_up };
        if self.present == Hierarchy::New || self.has_failed || space.global_len < LEAST_ROWS || outlook.saving < set_up
        {
            return Ok(None);
        }
        let iterations =
            self.iterations.map_or_else(|| usual_iterations(matrix.view(), entries, near_null_space), Ok)?;
        self.iterations = Some(iterations);
        Ok(Some(Quote { set_up, solve: iterations * (cycle + outlook.plain) }))
    }

    fn build(
        &mut self,
        Subject { space, entries, near_null_space, .. }: Subject,
        outlook: &Outlook,
    ) -> Result<Option<Built>> {
        if self.present == Hierarchy::Refreshed {
            self.discard_skeleton();
        }
        let is_refresh = self.refreshes_next();
        (self.present, self.refreshes) =
            if is_refresh { (Hierarchy::Refreshed, self.refreshes + 1) } else { (Hierarchy::New, 0) };
        let (mut skeleton, _) = (std::mem::take(&mut self.skeleton), self.kept.take());
        let _reserve = entries.comm().collectively(|| space.for_set_up().budget.lease(8 * 4 * space.len()))?;
        let has_room =
            matches!(&entries.matrix, Stored::Sparse(a) if space.budget.available() > 80 * a.view().entries());
        let keeps = is_refresh || (self.fingerprint.is_some() && self.whole_ones == 0 && has_room);
        self.whole_ones = self.whole_ones.saturating_sub(1);
        let preconditioner = multigrid(space, entries, near_null_space, keeps.then_some(&mut skeleton))?;
        let Some(summary) = preconditioner.summary().filter(|summary| !summary.is_stalled()) else {
            self.has_failed = true;
            return Ok(None);
        };
        self.skeleton = skeleton;
        let note = outlook.note(if is_refresh { "refreshed the multigrid" } else { "built a multigrid" });
        let note = [&[note], &summary.notes()[..]].concat().join("; ");
        let (set_up, application) = costs(space, entries, summary.levels[0].entries);
        let set_up = if is_refresh { (1.0 - SPARED) * set_up } else { set_up };
        let built = Built { name: "multigrid", preconditioner, set_up, application, patience: 6, note };
        Ok(Some(self.kept.insert((built, self.fingerprint.clone())).0.clone()))
    }

    fn served(&mut self, iterations: usize) {
        let (Some((built, _)), Some(usual)) = (&self.kept, self.iterations) else {
            return;
        };
        // An iteration is a cycle, and about half as much again.
        let (loss, gain) =
            ((iterations as f64 - usual) * 1.5 * built.application, SPARED / (1.0 - SPARED) * built.set_up);
        match self.present {
            Hierarchy::New if iterations > 0 => self.iterations = Some(iterations as f64),
            Hierarchy::Refreshed if loss > 0.5 * gain && !self.skeleton.is_empty() => self.discard_skeleton(),
            _ => {}
        }
    }

    fn displaced(&mut self) {
        self.has_failed |= self.kept.take().is_some() && self.present == Hierarchy::New;
        self.skeleton = SavedTransfers::default();
    }

    fn carry(&mut self, subject: Subject, fingerprint: &Fingerprint) -> Result<Option<Built>> {
        let before = self.fingerprint.replace(fingerprint.clone()).map(|before| before.digest);
        if before.is_none_or(|before| before.pattern != fingerprint.digest.pattern) {
            (self.has_failed, self.iterations, self.skeleton) = Default::default();
        }
        if before != Some(fingerprint.digest) {
            self.present = Hierarchy::NoneOfItsOwn;
        }
        let is_far = |then: &Fingerprint| then.drift_to(fingerprint, &subject.entries.matrix) >= MOST_DRIFT;
        self.kept.take_if(|(_, then)| then.as_ref().is_none_or(is_far));
        Ok(self.kept.as_ref().map(|(built, _)| built.clone()))
    }
}
