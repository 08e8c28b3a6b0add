//! One problem on several processes, each with a block of rows. The engine is the same: sums go
//! through its [`Reducer`], and the product through [`DistributedCsr`].
//!
//! A process that fails must not leave, or the others would wait for it for ever. It notes the
//! error and carries on with any values. Each reduction has one more slot, for a flag, so at the
//! next one all of them learn of the error and stop together.

mod floating;
mod rows;

use std::sync::{Arc, Mutex, PoisonError};

pub use rows::DistributedCsr;

use crate::operator::Operator;
use crate::precond::{Apply, Preconditioner};
use crate::ranks::Network;
use crate::runtime::{Budget, Reducer, Space};
use crate::{Error, Result, Status};

pub struct RankReducer {
    network: Arc<dyn Network>,
    budget: Budget,
    error_state: Mutex<ErrorState>,
}

#[derive(Default)]
struct ErrorState {
    noted: Option<Error>,
    /// Set once all ranks know that the run is ending. It holds the status, unless the cause is an exception.
    shared: Option<Option<(Status, String)>>,
}

impl RankReducer {
    /// Makes `space` one part of a problem with `global_len` unknowns.
    pub fn join(space: &mut Space, network: Arc<dyn Network>, global_len: usize) -> Arc<Self> {
        space.budget.allow_overdraft();
        let team = Arc::new(Self { network, budget: space.budget.clone(), error_state: Mutex::default() });
        space.reducer = Some(team.clone());
        space.global_len = global_len;
        team
    }

    fn error_state(&self) -> std::sync::MutexGuard<'_, ErrorState> {
        self.error_state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Clears the errors for another run.
    pub fn begin(&self) {
        *self.error_state() = ErrorState::default();
    }
}

impl Reducer for RankReducer {
    fn rank(&self) -> usize {
        self.network.rank()
    }

    fn ranks(&self) -> usize {
        self.network.ranks()
    }

    fn allreduce(&self, values: &mut [f64]) -> Result<()> {
        let own = {
            let mut error_state = self.error_state();
            let is_ending = error_state.shared.is_some();
            error_state.noted.take().or_else(|| self.budget.overdraft().filter(|_| !is_ending))
        };
        let mut message: Vec<f64> = values.iter().copied().chain([f64::from(u8::from(own.is_some()))]).collect();
        self.network.allreduce(&mut message)?;
        if message.pop() == Some(0.0) {
            values.copy_from_slice(&message);
            return Ok(());
        }
        let error = self.network.share(own);
        self.error_state().shared =
            Some(if let Error::Halt(status, cause) = &error { Some((*status, cause.clone())) } else { None });
        Err(error)
    }

    fn defer(&self, error: Error) {
        self.error_state().noted.get_or_insert(error);
    }

    fn agree(&self, error: Option<Error>) -> Result<()> {
        // Once an error has been shared, the others may be past this point already.
        let shared = self.error_state().shared.clone();
        match (shared, error) {
            (Some(Some((status, cause))), _) => Err(Error::Halt(status, cause)),
            (Some(None), error) => Err(error.unwrap_or_else(|| Error::Invalid("another rank has failed".into()))),
            (None, error) => {
                error.into_iter().for_each(|error| self.defer(error));
                self.allreduce(&mut [0.0])
            }
        }
    }
}

/// A preconditioner or operator that works on this process's rows, and whose errors are deferred.
pub struct Local<T>(pub T);

fn locally(space: &Space, out: &mut [f64], body: impl FnOnce(&Space, &mut [f64]) -> Result<()>) -> Result<()> {
    let mut alone = space.clone();
    alone.reducer = None;
    let result = body(&alone, out);
    if result.is_err() {
        out.fill(0.0);
    }
    space.deferred(result)
}

impl Apply<f64> for Local<Preconditioner<f64>> {
    fn apply(&self, space: &Space, g: &[f64], z: &mut [f64]) -> Result<()> {
        locally(space, z, |alone, z| self.0.apply(alone, g, z))
    }

    fn unapply(&self, space: &Space, v: &[f64], out: &mut [f64]) -> Result<bool> {
        let is_known = std::cell::Cell::new(false);
        locally(space, out, |alone, out| self.0.unapply(alone, v, out).map(|known| is_known.set(known)))?;
        // All the ranks take the inner solve, or none.
        let mut unknown = [f64::from(u8::from(!is_known.get()))];
        space.reduce(&mut unknown)?;
        Ok(unknown == [0.0])
    }

    fn diagonal(&self) -> Option<&[f64]> {
        self.0.diagonal()
    }

    fn is_user_defined(&self) -> bool {
        self.0.is_user_defined()
    }
}

impl Operator<f64> for Local<Arc<dyn Operator<f64>>> {
    fn apply_as_given(&self, space: &Space, v: &[f64], out: &mut [f64]) -> Result<()> {
        locally(space, out, |alone, out| self.0.apply_as_given(alone, v, out))
    }
}
