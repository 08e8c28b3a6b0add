//! When to build a multigrid. Its cost follows from the size of the matrix, but whether it suits shows only in use.
//!
//! In a sequence a hierarchy is lagged while its matrix is near, then refreshed on its old interpolation, and rebuilt
//! once that costs more in iterations than it saves.

use super::nodes::whole_nodes;
use super::reuse::Reuse;
use super::{Summary, finest, multigrid};
use crate::operator::{Fingerprint, Stored};
use crate::precond::{Assembled, Built, Demand, Entry, Estimate, Input, Method, Origin};
use crate::sparse::CsrView;
use crate::sparse::components::dimension_with_gaps;
use crate::sparse::patches::{PATCHES, local_eigenvalues};
use crate::sparse::probing::{block_size, dimension_by_component, has_positive_ties, is_diffusive};
use crate::{Result, costs};

pub const ENTRY: Entry =
    Entry { name: "multigrid", noun: "multigrid", spans_ranks: true, new: || Box::<Multigrid>::default() };

/// A smaller matrix is always factored sooner.
const LEAST_ROWS: usize = 3_000;
/// The hierarchy of an earlier matrix serves until they differ by this much.
const MOST_DRIFT: f64 = 0.1;
/// The iterations before a hierarchy is judged. The residual first stays level for about twice as many on a lattice,
/// for up to four times as many with stiff rows, and for five times as many on a slender solid without its rotations.
const PATIENCE: usize = 6;
/// In nanoseconds. The patches take a few milliseconds, which only a dearer set-up than this can repay.
const LEAST_SET_UP_FOR_PATCHES: f64 = 1.5e8;
/// They never foretell more than this many times the usual iterations, so that multigrid is tried if all else fails.
const MOST_SLOWING: f64 = 50.0;
/// The interpolation is saved only while this many bytes are free for each entry of the matrix.
const BYTES_TO_SAVE: usize = 80;
/// Refreshing ends once its extra iterations cost this share of what it saves, since the next will be worse.
const MOST_LOSS: f64 = 0.5;

/// The kinds of hierarchy whose costs differ.
#[derive(Clone, Copy, Default, PartialEq)]
enum Kind {
    #[default]
    Usual,
    /// For a solid without its coordinates, whose coarse levels are then small.
    OnlyShifts,
    /// For a lattice of slender struts, whose coarse level is factored.
    Spectral,
}

impl Kind {
    fn of(summary: &Summary) -> Self {
        match summary.is_spectral() {
            true => Self::Spectral,
            false if summary.lacks_modes() && summary.block_size <= 3 => Self::OnlyShifts,
            false => Self::Usual,
        }
    }
}

#[derive(Default)]
struct Multigrid {
    /// With the fingerprint of its matrix.
    kept: Option<(Built, Option<Fingerprint>)>,
    fingerprint: Option<Fingerprint>,
    /// What a solve is expected to take with a new hierarchy.
    iterations: Option<f64>,
    kind: Kind,
    reuse: Reuse,
    /// The latest set-up that the present matrix has had.
    present: Option<Origin>,
    /// The latest set-up had coordinates or a near-null space from the user.
    has_given_modes: bool,
    /// A new hierarchy was given up for another method, so multigrid does not suit these matrices.
    has_failed: bool,
}

/// The mean over the ranks' rows, and the kind of most. With `looks_closely`, patches are searched for
/// vectors that a cycle would miss.
fn usual_iterations(
    input: Input,
    matrix: CsrView<f64>,
    entries: &Assembled,
    looks_closely: bool,
) -> Result<(f64, Kind)> {
    let near_null_space = &input.settings.near_null_space;
    if entries.off_diagonal.is_none() {
        let nodes = if near_null_space.is_given() { whole_nodes(input.space, matrix, near_null_space)? } else { None };
        if finest::is_lattice(matrix, nodes.as_ref(), near_null_space) {
            return Ok((costs::MULTIGRID_ITERATIONS_ON_LATTICE, Kind::Spectral));
        }
    }
    let size = block_size(matrix);
    let is_scalar = size == 1 && dimension_by_component(matrix).or_else(|| dimension_with_gaps(matrix)).is_none();
    let (is_diffusion, has_modes) = (is_scalar && is_diffusive(matrix), near_null_space.is_given());
    let mut iterations = match is_diffusion || has_modes {
        true => costs::MULTIGRID_ITERATIONS,
        false if is_scalar && has_positive_ties(matrix) => costs::MULTIGRID_ITERATIONS_WITHOUT_CONSTANT,
        false => costs::MULTIGRID_ITERATIONS_WITHOUT_MODES,
    };
    if looks_closely && (has_modes || !is_diffusion) {
        let slowing = costs::MULTIGRID_LOCAL_EIGENVALUE / local_eigenvalues(matrix)[PATCHES / 2].max(f64::EPSILON);
        iterations = iterations.max(costs::MULTIGRID_ITERATIONS * slowing.min(MOST_SLOWING));
    }
    let own =
        [iterations as usize, usize::from(!is_scalar && !has_modes && size <= 3), 1].map(|each| each * matrix.rows());
    let [sum, lacking, rows] = entries.comm().allreduce_counts(own)?;
    Ok((sum as f64 / rows.max(1) as f64, if 2 * lacking > rows { Kind::OnlyShifts } else { Kind::Usual }))
}

/// The set-up and one cycle, in nanoseconds.
fn costs_of(input: Input, is_refresh: bool, kind: Kind) -> (f64, f64) {
    let (size, left) = (input.matrix.size(input.space), if is_refresh { costs::MULTIGRID_REFRESH } else { 1.0 });
    let share = match kind {
        Kind::Usual => 1.0,
        Kind::OnlyShifts => costs::MULTIGRID_SHARE_WITHOUT_MODES,
        Kind::Spectral => costs::MULTIGRID_SHARE_ON_LATTICE,
    };
    (share * left * costs::multigrid_set_up(size).cost(), share * costs::v_cycle(size).cost())
}

impl Method for Multigrid {
    fn estimate(&mut self, input: Input, demand: &Demand) -> Result<Option<Estimate>> {
        let entries = input.assembled(ENTRY.name)?;
        let Stored::Sparse(matrix) = &entries.matrix else {
            return Ok(None);
        };
        let is_refresh = self.reuse.can_refresh() && self.present.is_none();
        let (set_up, _) = costs_of(input, is_refresh, self.kind);
        let is_small = input.space.global_len < LEAST_ROWS && !input.settings.is_named;
        if self.present == Some(Origin::New) || self.has_failed || is_small || demand.saving < set_up {
            return Ok(None);
        }
        let known = self.iterations.map(|iterations| (iterations, self.kind));
        let usual = || usual_iterations(input, matrix.view(), &entries, set_up > LEAST_SET_UP_FOR_PATCHES);
        let (iterations, kind) = known.map_or_else(usual, Ok)?;
        (self.iterations, self.kind) = (Some(iterations), kind);
        let (set_up, cycle) = costs_of(input, is_refresh, kind);
        Ok(Some(Estimate { set_up, solve: iterations * (cycle + demand.jacobi_iteration) }))
    }

    fn build(&mut self, input: Input, demand: &Demand) -> Result<Option<Built>> {
        let (space, entries, settings) = (input.space, input.assembled(ENTRY.name)?, input.settings);
        if self.present == Some(Origin::Refreshed) {
            self.reuse.give_up();
        }
        let is_refresh = self.reuse.can_refresh();
        let origin = if is_refresh { Origin::Refreshed } else { Origin::New };
        (self.present, self.kept, self.has_given_modes) = (Some(origin), None, settings.near_null_space.is_given());
        if !settings.is_named {
            input.matrix.release_layout();
        }
        let _reserve = entries.comm().collectively(|| input.reserve())?;
        let has_room = matches!(&entries.matrix, Stored::Sparse(a) if space.budget.available() > BYTES_TO_SAVE * a.view().entries());
        let mut saved = self.reuse.begin(self.fingerprint.is_some() && settings.may_lag && has_room);
        let timer = costs::multigrid_set_up(input.matrix.size(space)).start();
        let (preconditioner, summary) = multigrid(space, &entries, settings, saved.as_mut())?;
        if summary.is_stalled() && !settings.is_named {
            self.has_failed = true;
            return Ok(None);
        }
        if !is_refresh {
            timer.stop();
        }
        (self.reuse.saved, self.kind) = (saved.unwrap_or_default(), Kind::of(&summary));
        let (set_up, application) = costs_of(input, is_refresh, self.kind);
        let reason = demand.explain(if is_refresh { "refreshed the multigrid" } else { "built a multigrid" });
        let (notes, new) = (summary.notes(), Built::new(ENTRY.name, preconditioner));
        let patience = match self.kind {
            Kind::OnlyShifts => 6 * PATIENCE,
            _ if summary.stiff_rows > 0 => 4 * PATIENCE,
            Kind::Spectral => 2 * PATIENCE,
            Kind::Usual => PATIENCE,
        };
        let built = Built { origin, set_up, application, patience, reason, notes, ..new };
        Ok(Some(self.kept.insert((built, self.fingerprint.clone())).0.clone()))
    }

    fn refresh(&mut self, input: Input, matrix: &Fingerprint, _: Option<Built>) -> Result<Option<Built>> {
        let (entries, settings) = (input.assembled(ENTRY.name)?, input.settings);
        let before = self.fingerprint.replace(matrix.clone()).map(|before| before.digest);
        let has_gained_modes = settings.near_null_space.is_given() && !self.has_given_modes;
        if has_gained_modes {
            (self.kept, self.present, self.has_given_modes) = (None, None, true);
        }
        if has_gained_modes || before.is_none_or(|before| before.pattern != matrix.digest.pattern) {
            (self.has_failed, self.iterations, self.kind, self.reuse.saved) = Default::default();
        }
        if before != Some(matrix.digest) {
            self.present = None;
        }
        let Some((built, Some(then))) = self.kept.take() else {
            return Ok(None);
        };
        let may_lag = settings.may_lag && matches!(entries.matrix, Stored::Sparse(_));
        let origin = match then.digest == matrix.digest {
            true => built.origin,
            false if may_lag && then.drift_to(matrix, &entries.matrix) < MOST_DRIFT => Origin::Lagged,
            false => return Ok(None),
        };
        Ok(Some(Built { origin, ..self.kept.insert((built, Some(then))).0.clone() }))
    }

    fn served(&mut self, iterations: usize) {
        match (self.present, &self.kept, self.iterations) {
            (Some(Origin::New), Some(_), _) if iterations > 0 => self.iterations = Some(iterations as f64),
            (Some(Origin::Refreshed), Some((built, _)), Some(usual)) if self.reuse.can_refresh() => {
                let loss = (iterations as f64 - usual) * costs::MULTIGRID_ITERATION_IN_CYCLES * built.application;
                if loss > MOST_LOSS * (built.set_up / costs::MULTIGRID_REFRESH - built.set_up) {
                    self.reuse.give_up();
                }
            }
            _ => {}
        }
    }

    fn displaced(&mut self) {
        self.has_failed |= self.kept.take().is_some() && self.present == Some(Origin::New);
        self.reuse.saved = Default::default();
    }
}
