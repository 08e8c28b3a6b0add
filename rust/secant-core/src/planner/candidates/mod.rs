//! The preconditioners that may take Jacobi's place during a run, each behind [`Candidate`].

mod factor;
mod incomplete;
mod multigrid;
mod peeling;
mod separator;

use super::Fingerprint;
use super::ledger::Outlook;
use crate::Result;
use crate::precond::multigrid::NearNullSpace;
use crate::precond::{Assembled, Preconditioner};
use crate::runtime::Space;

/// Those whose price is dear to find come late.
pub fn all(in_background: bool) -> Vec<Box<dyn Candidate>> {
    vec![
        Box::<peeling::Peeling>::default(),
        Box::<multigrid::Multigrid>::default(),
        Box::new(factor::Factor::new(in_background)),
        Box::new(incomplete::Incomplete),
    ]
}

/// Those that ranks can build together.
pub fn across_ranks() -> Vec<Box<dyn Candidate>> {
    vec![Box::<multigrid::Multigrid>::default()]
}

/// An error from `quote` or `build` puts the candidate out of the running for this matrix.
pub trait Candidate: Send {
    /// What it would cost; `None` if it has nothing to offer now. Finding that out may itself be
    /// dear, so a candidate looks only as closely as `outlook.saving` could repay.
    fn quote(&mut self, subject: Subject, outlook: &Outlook) -> Result<Option<Quote>>;

    /// Follows a quote. `None` if the result is of no use, or is still being made.
    fn build(&mut self, subject: Subject, outlook: &Outlook) -> Result<Option<Built>>;

    /// Turns to the next matrix of a sequence, and returns what it has built if that still serves.
    fn carry(&mut self, _subject: Subject, _signature: &Fingerprint) -> Result<Option<Built>> {
        Ok(None)
    }

    /// A right-hand side has been solved, whose last `iterations` were with what this candidate built.
    fn served(&mut self, _iterations: usize) {}

    /// Another candidate has been built, so whatever this one holds is of no more use.
    fn displaced(&mut self) {}

    /// It is building on another thread, and wants to be asked for a quote at every iteration.
    fn is_busy(&self) -> bool {
        false
    }
}

/// The matrix at hand.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub space: &'a Space,
    pub entries: &'a Assembled<'a>,
    pub near_null_space: &'a NearNullSpace,
    /// Solves the column at hand with another `M`, briefly, and tells whether that did better than the run.
    pub trial: &'a dyn Fn(&Preconditioner<f64>) -> Result<bool>,
}

/// In nanoseconds.
#[derive(Clone, Copy)]
pub struct Quote {
    pub set_up: f64,
    /// For each right-hand side.
    pub solve: f64,
}

impl Quote {
    /// For what is ready, or is a last resort: it is taken whatever the forecast.
    pub const FREE: Self = Self { set_up: 0.0, solve: 0.0 };

    pub fn total(&self, outlook: &Outlook) -> f64 {
        self.set_up + self.solve * (1.0 + outlook.others)
    }
}

#[derive(Clone)]
pub struct Built {
    pub name: &'static str,
    pub preconditioner: Preconditioner<f64>,
    /// What it cost to build, and what it adds to an iteration.
    pub set_up: f64,
    pub application: f64,
    /// The iterations that it is given before it is judged.
    pub patience: usize,
    /// Tells the user why it is in use.
    pub note: String,
}
