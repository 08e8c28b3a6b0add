//! One problem on several processes, each with a block of rows. The engine is the same: sums go
//! through its [`Reducer`], and the product through [`Rows`].
//!
//! A process that fails must not leave, or the others would wait for it for ever. It notes the
//! error and carries on with any values. Each reduction has one more slot, for a flag, so at the
//! next one all of them learn of the error and stop together.

mod floating;
mod rows;

use std::sync::{Arc, Mutex, PoisonError};

pub use rows::Rows;

use crate::operator::Operator;
use crate::precond::{Metric, Preconditioner};
use crate::ranks::Network;
use crate::runtime::{Budget, Reducer, Space};
use crate::{Error, Result, Status};

pub struct Team {
    network: Arc<dyn Network>,
    budget: Budget,
    trouble: Mutex<Trouble>,
}

#[derive(Default)]
struct Trouble {
    noted: Option<Error>,
    /// All know that the run is ending; with this status, unless it is by an exception.
    shared: Option<Option<(Status, String)>>,
}

impl Team {
    /// Makes `space` one part of a problem with `whole_len` unknowns.
    pub fn join(space: &mut Space, network: Arc<dyn Network>, whole_len: usize) -> Arc<Self> {
        space.budget.allow_overdraft();
        let team = Arc::new(Self { network, budget: space.budget.clone(), trouble: Mutex::default() });
        space.reducer = Some(team.clone());
        space.whole_len = whole_len;
        team
    }

    fn trouble(&self) -> std::sync::MutexGuard<'_, Trouble> {
        self.trouble.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Readies the team for another run.
    pub fn begin(&self) {
        *self.trouble() = Trouble::default();
    }
}

impl Reducer for Team {
    fn sum(&self, values: &mut [f64]) -> Result<()> {
        let own = {
            let mut trouble = self.trouble();
            let is_ending = trouble.shared.is_some();
            trouble.noted.take().or_else(|| self.budget.overdraft().filter(|_| !is_ending))
        };
        let mut message: Vec<f64> = values.iter().copied().chain([f64::from(u8::from(own.is_some()))]).collect();
        self.network.sum(&mut message)?;
        if message.pop() == Some(0.0) {
            values.copy_from_slice(&message);
            return Ok(());
        }
        let error = self.network.share(own);
        self.trouble().shared =
            Some(if let Error::Halt(status, cause) = &error { Some((*status, cause.clone())) } else { None });
        Err(error)
    }

    fn defer(&self, error: Error) {
        self.trouble().noted.get_or_insert(error);
    }

    fn agree(&self, error: Option<Error>) -> Result<()> {
        // Once an error has been shared, the others may be past this point already.
        let shared = self.trouble().shared.clone();
        match (shared, error) {
            (Some(Some((status, cause))), _) => Err(Error::Halt(status, cause)),
            (Some(None), error) => Err(error.unwrap_or_else(|| Error::Invalid("another rank has failed".into()))),
            (None, error) => {
                error.into_iter().for_each(|error| self.defer(error));
                self.sum(&mut [0.0])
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

impl Preconditioner<f64> for Local<Metric<f64>> {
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

    fn is_foreign(&self) -> bool {
        self.0.is_foreign()
    }
}

impl Operator<f64> for Local<Arc<dyn Operator<f64>>> {
    fn apply_as_given(&self, space: &Space, v: &[f64], out: &mut [f64]) -> Result<()> {
        locally(space, out, |alone, out| self.0.apply_as_given(alone, v, out))
    }
}
