//! What one solve of a sequence leaves to the next: layouts, preconditioners, starts and modes.

mod deflation;
mod harvest;
mod initial_guesses;
mod recycling;

use std::time::Instant;

use initial_guesses::InitialGuesses;
pub use recycling::Recycle;
use recycling::{RecycledSolve, Recycling};

use super::Job;
use crate::engine::Outcome;
use crate::factor::Analysis;
use crate::operator::{LayoutCache, Operator};
use crate::planner::{Digest, Fingerprint, affordable};
use crate::precond::multigrid::NearNullSpace;
use crate::precond::{Preconditioner, Recipe, SetUp};
use crate::runtime::{Space, Vector};
use crate::{Result, Status};

pub struct Sequence {
    recycle: Recycle,
    pub in_background: bool,
    memory: Cache,
}

/// What is remembered of earlier matrices of one size.
#[derive(Default)]
struct Cache {
    size: usize,
    fingerprint: Option<Fingerprint>,
    layouts: LayoutCache,
    /// A named preconditioner, with the digest of the matrix behind it.
    built: Option<(Digest, Preconditioner<f64>)>,
    analysis: Option<Analysis>,
    starts: InitialGuesses,
    /// The latest solve was so short that a start could not have repaid its products, and its matrix is not this one.
    was_direct: bool,
    is_changed: bool,
    recycling: Recycling,
}

/// A solve under way.
pub struct ActiveSolve {
    pub start: Option<Vector<f64>>,
    recycled: Option<RecycledSolve>,
    began: Instant,
    /// With its budget, which the end of a run lifts.
    space: Space,
}

impl Sequence {
    pub fn new(recycle: Recycle, in_background: bool) -> Self {
        Self { recycle, in_background, memory: Cache::default() }
    }

    pub fn forget(&mut self) {
        self.memory = Cache::default();
    }

    pub fn fingerprint(&self) -> Option<&Fingerprint> {
        self.memory.fingerprint.as_ref()
    }

    pub fn always_recycles(&self) -> bool {
        matches!(self.recycle, Recycle::Vectors(1..))
    }

    /// Turns to a new matrix, and returns whether it can be compared with the last.
    pub fn meet(&mut self, space: &Space, operator: &dyn Operator<f64>) -> Result<bool> {
        let (matrix, memory) = (operator.stored(), &mut self.memory);
        if memory.size != space.len() || (memory.fingerprint.is_some() && matrix.is_none()) {
            *memory = Cache { size: space.len(), ..Cache::default() };
        }
        let has_room = space.budget.available() > 8 * 16 * space.len();
        let before = memory.fingerprint.as_ref().map(|fingerprint| fingerprint.digest);
        memory.fingerprint = matrix.filter(|_| has_room).map(|matrix| Fingerprint::of(space, &matrix)).transpose()?;
        if let Some(fingerprint) = &memory.fingerprint {
            memory.is_changed = before != Some(fingerprint.digest);
            operator.share_layouts(&memory.layouts, fingerprint.digest.pattern);
        }
        Ok(before.is_some() && memory.fingerprint.is_some())
    }

    /// Builds a named preconditioner, unless the last one was for the same matrix.
    pub fn build(
        &mut self,
        space: &Space,
        operator: &dyn Operator<f64>,
        (recipe, solves): (Recipe, f64),
        report: &mut SetUp,
    ) -> Result<Preconditioner<f64>> {
        let memory = &mut self.memory;
        let digest = match &recipe {
            Recipe::Cholesky(Some(other)) => other.stored().as_ref().map(Digest::of),
            _ => memory.fingerprint.as_ref().map(|fingerprint| fingerprint.digest),
        };
        // A multigrid with a note may have lacked the coordinates that have now come.
        let is_told = matches!(recipe, Recipe::Multigrid(NearNullSpace::Rigid { .. }));
        let is_outdated = |preconditioner: &Preconditioner<f64>| {
            is_told && preconditioner.summary().is_some_and(|summary| !summary.has_given_modes)
        };
        memory.built.take_if(|(known, preconditioner)| Some(*known) != digest || is_outdated(preconditioner));
        if let Some((_, preconditioner)) = &memory.built {
            return Ok(preconditioner.clone());
        }
        let preconditioner = recipe.build(space, operator, (&mut memory.analysis, solves), report)?;
        memory.built = digest.map(|digest| (digest, preconditioner.clone()));
        Ok(preconditioner)
    }

    /// Finds a start, and deflates what is known. `is_plain` says that the planner has no `M` in store.
    pub fn begin(&mut self, job: &mut Job<f64>, is_plain: bool) -> Result<ActiveSolve> {
        let (Job { context, problem, stopping, .. }, memory) = (job, &mut self.memory);
        let (b, mut start, mut recycled, began) = (problem.b, None, None, Instant::now());
        if problem.past.is_empty() && stopping.maxiter > 0 {
            if problem.x0.is_none() && !(memory.was_direct && memory.is_changed) {
                let goal = stopping.atol.max(stopping.rtol * context.space.dot(b, b)?.sqrt());
                start = affordable(memory.starts.guess(context, b, goal))?.flatten();
                start.iter().for_each(|_| context.note("started from earlier solutions"));
            }
            if is_plain && !context.preconditioner.is_direct() {
                recycled = affordable(memory.recycling.begin(context, self.recycle))?.flatten();
            }
            if let Some(modes) = recycled.as_ref().and_then(|recycled| recycled.modes.as_ref()) {
                let corrected = deflation::corrected_start(&context.space, modes, b, start.as_deref().or(problem.x0));
                start = affordable(corrected)?.flatten().or(start);
            }
        }
        Ok(ActiveSolve { start, recycled, began, space: context.space.clone() })
    }

    /// Learns from a solve, if it converged.
    pub fn end(&mut self, active: ActiveSolve, b: &[f64], outcome: &Outcome<f64>) -> Result<()> {
        let (memory, space, iterations) = (&mut self.memory, &active.space, outcome.history.len() - 1);
        if outcome.status != Status::Converged {
            return Ok(());
        }
        memory.was_direct = outcome.context.preconditioner.is_direct() && iterations <= 4;
        memory.is_changed = false;
        match active.recycled {
            Some(recycled) => drop(affordable(memory.recycling.end(space, recycled))?),
            None => {
                let each = active.began.elapsed().as_nanos() as f64 / iterations.max(1) as f64;
                memory.recycling.measured = Some((iterations, each));
            }
        }
        affordable(memory.starts.record(space, &outcome.x, b)).map(drop)
    }
}
