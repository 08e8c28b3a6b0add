//! The one interface through which every preconditioner is made: estimate, build, refresh, and then [`super::Apply`].
//!
//! The planner asks all the methods, or just the one that the user has named.

use std::sync::Arc;

use super::multigrid::NearNullSpace;
use super::{Assembled, Offers, Preconditioner};
use crate::operator::{Fingerprint, Operator};
use crate::runtime::{Lease, Space};
use crate::scalar::Scalar;
use crate::{Error, Result};

/// A kind of preconditioner, with whatever it keeps from one matrix to the next. Only `build` is required.
pub trait Method<S: Scalar = f64>: Send {
    /// What it would cost, or `None` if the planner should not choose it now. Finding that out may itself be
    /// expensive, so a method looks only as closely as `demand.saving` could repay.
    fn estimate(&mut self, _input: Input<S>, _demand: &Demand) -> Result<Option<Estimate>> {
        Ok(None)
    }

    /// `None` if the result is of no use, or is still being made. A named method must give a result or an error.
    fn build(&mut self, input: Input<S>, demand: &Demand) -> Result<Option<Built<S>>>;

    /// Turns to the next matrix of a sequence, and returns an earlier preconditioner if one still serves.
    /// `unchanged` is this method's latest, if that is in use and the matrix has the same values as the last.
    fn refresh(
        &mut self,
        _input: Input<S>,
        _matrix: &Fingerprint,
        unchanged: Option<Built<S>>,
    ) -> Result<Option<Built<S>>> {
        Ok(unchanged)
    }

    /// A right-hand side has been solved, and its last `iterations` were with this method's preconditioner.
    fn served(&mut self, _iterations: usize) {}

    /// Another method has taken over, so whatever this one holds can be freed.
    fn displaced(&mut self) {}

    /// It is building on another thread, and wants to be asked for an estimate at every iteration.
    fn is_busy(&self) -> bool {
        false
    }
}

/// A method as the table in [`super::METHODS`] lists it.
#[derive(Clone)]
pub struct Entry<S = f64> {
    /// As in `M="multigrid"`.
    pub name: &'static str,
    /// What a note calls its result.
    pub noun: &'static str,
    /// MPI ranks build it together. Any other is built from each rank's own block.
    pub spans_ranks: bool,
    pub new: fn() -> Box<dyn Method<S>>,
}

/// What the user has said about the preconditioner.
#[derive(Clone)]
pub struct Settings<S = f64> {
    /// The method's own parameters, by name.
    pub parameters: Vec<(String, f64)>,
    /// A matrix to build from in place of `A`.
    pub source: Option<Arc<dyn Operator<S>>>,
    pub near_null_space: NearNullSpace,
    pub offers: Option<Arc<dyn Offers>>,
    /// The user has named the method, so there is no other to fall back on.
    pub is_named: bool,
    /// In a sequence, it may be lagged or refreshed. Otherwise each changed matrix gets a whole set-up.
    pub may_lag: bool,
    /// A set-up may run on another thread while the iteration goes on.
    pub in_background: bool,
}

impl<S> Default for Settings<S> {
    fn default() -> Self {
        let (parameters, source, near_null_space, offers) = Default::default();
        Self { parameters, source, near_null_space, offers, is_named: false, may_lag: true, in_background: false }
    }
}

impl<S> Settings<S> {
    pub fn parameter(&self, name: &str) -> Option<f64> {
        self.parameters.iter().find(|(given, _)| given == name).map(|&(_, value)| value)
    }
}

/// Solves the column at hand with another preconditioner, briefly, and tells whether that did better than the run.
pub type Trial<'a, S> = &'a dyn Fn(&Preconditioner<S>) -> Result<bool>;

/// What a method builds from.
pub struct Input<'a, S = f64> {
    pub space: &'a Space,
    pub matrix: &'a dyn Operator<S>,
    pub settings: &'a Settings<S>,
    pub trial: Trial<'a, S>,
}

impl<S> Clone for Input<'_, S> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<S> Copy for Input<'_, S> {}

/// CG's own vectors: `x`, `g`, `p` and `Hp`.
pub(super) const RUN_VECTORS: usize = 4;

impl<'a, S: Scalar> Input<'a, S> {
    /// For a set-up before any run, which has no column for a trial.
    pub fn new(space: &'a Space, operator: &'a dyn Operator<S>, settings: &'a Settings<S>) -> Self {
        Self { space, matrix: settings.source.as_deref().unwrap_or(operator), settings, trial: &|_| Ok(false) }
    }

    /// Holds back room for the run's vectors, so that a set-up which the user did not ask for cannot starve the run.
    pub fn reserve(&self) -> Result<Lease> {
        self.space.for_set_up().budget.lease(if self.settings.is_named {
            0
        } else {
            8 * RUN_VECTORS * self.space.len()
        })
    }
}

pub(super) fn needs_entries(name: &str) -> Error {
    Error::Invalid(format!("M={name:?} needs the entries of A, which an operator does not show"))
}

impl<'a> Input<'a> {
    /// The entries, which the method of this name cannot do without.
    pub fn assembled(&self, name: &str) -> Result<Assembled<'a>> {
        Assembled::of(self.space, self.matrix).ok_or_else(|| needs_entries(name))
    }
}

/// What a preconditioner is wanted for, and what it is up against. Costs are in nanoseconds.
#[derive(Clone, Copy)]
pub struct Demand {
    pub iteration: usize,
    /// What going on as now is predicted to cost, for all the right-hand sides.
    pub saving: f64,
    /// The right-hand sides expected: this one, waiting columns, and the rest of a sequence.
    pub solves: f64,
    /// What iterating has cost, on this matrix and on those just like it.
    pub spent: f64,
    /// What an iteration with Jacobi costs.
    pub jacobi_iteration: f64,
    /// The run still has Jacobi.
    pub is_jacobi: bool,
    /// Another method did not fit in the memory.
    pub lacks_room: bool,
    /// Another method expects to need few iterations, though it may not pay yet. So a gamble is worth less.
    pub has_quick_rival: bool,
}

impl Demand {
    /// A preconditioner must be built, at any cost.
    pub fn required(solves: f64) -> Self {
        let (iteration, spent, jacobi_iteration, is_jacobi, lacks_room, has_quick_rival) = Default::default();
        Self {
            iteration,
            saving: f64::INFINITY,
            solves,
            spent,
            jacobi_iteration,
            is_jacobi,
            lacks_room,
            has_quick_rival,
        }
    }

    /// Tells the user that the planner took this action now, and why.
    pub fn explain(&self, action: &str) -> String {
        format!("{action} at iteration {}, as iterating on was predicted to cost more", self.iteration)
    }
}

/// In nanoseconds.
#[derive(Clone, Copy)]
pub struct Estimate {
    pub set_up: f64,
    /// For each right-hand side.
    pub solve: f64,
}

impl Estimate {
    /// For what is ready, or is a last resort: it is taken whatever the forecast.
    pub const FREE: Self = Self { set_up: 0.0, solve: 0.0 };

    pub fn total(&self, demand: &Demand) -> f64 {
        self.set_up + self.solve * demand.solves
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// From a whole set-up on the present matrix.
    New,
    /// From the present matrix, with parts of an earlier set-up.
    Refreshed,
    /// From an earlier matrix.
    Lagged,
}

/// A preconditioner, with what the planner and the user should know of it.
#[derive(Clone)]
pub struct Built<S = f64> {
    /// What a result calls it.
    pub name: &'static str,
    pub preconditioner: Preconditioner<S>,
    pub origin: Origin,
    /// What it cost to build, and what it adds to an iteration.
    pub set_up: f64,
    pub application: f64,
    /// The iterations that it is given before it is judged.
    pub patience: usize,
    /// Why the planner has moved to it.
    pub reason: String,
    pub notes: Vec<String>,
    /// The products with `A` that the set-up took.
    pub products: usize,
}

impl<S> Built<S> {
    /// The patience with a preconditioner of unknown quality. Forecasts from fewer iterations mean little.
    pub const PATIENCE: usize = 8;
    /// A direct solve, even in float32, ends within these many.
    pub const DIRECT_PATIENCE: usize = 3;

    pub fn new(name: &'static str, preconditioner: Preconditioner<S>) -> Self {
        let (set_up, application, reason, notes, products) = Default::default();
        Self {
            name,
            preconditioner,
            origin: Origin::New,
            set_up,
            application,
            patience: Self::PATIENCE,
            reason,
            notes,
            products,
        }
    }
}
