//! The communicator of a set-up, with its collective operations. On one process they send nothing.
//!
//! A set-up may fail on one rank at any point. So each of its messages follows a check, which is an allreduce of one
//! flag. A rank that fails leaves by [`Communicator::collectively`], which raises that flag at the others' next check.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::Network;
use crate::{Error, Result};

/// A prime, so that the neighbours in a grid of ranks seldom share a colour.
const MOST_COLOURS: usize = 11;

#[derive(Clone, Default)]
pub struct Communicator(Option<Arc<Link>>);

struct Link {
    network: Arc<dyn Network>,
    /// All ranks know of an error, and are returning it.
    has_failed: AtomicBool,
}

impl Communicator {
    pub fn new(network: Arc<dyn Network>) -> Self {
        Self(Some(Arc::new(Link { network, has_failed: false.into() })))
    }

    pub(super) fn network(&self) -> Option<&dyn Network> {
        self.0.as_ref().map(|link| &*link.network)
    }

    pub fn is_serial(&self) -> bool {
        self.0.is_none()
    }

    pub fn rank(&self) -> usize {
        self.network().map_or(0, Network::rank)
    }

    pub fn size(&self) -> usize {
        self.network().map_or(1, Network::ranks)
    }

    /// Runs `body` on every rank. If it fails on one, it fails on all. It does not nest.
    pub fn collectively<T>(&self, body: impl FnOnce() -> Result<T>) -> Result<T> {
        let Some(link) = &self.0 else {
            return body();
        };
        let result = match catch_unwind(AssertUnwindSafe(body)) {
            Ok(Ok(value)) => self.check().map(|()| value),
            Ok(Err(error)) if link.has_failed.load(Relaxed) => Err(error),
            Ok(Err(error)) => Err(self.vote(Some(error)).expect_err("this rank has an error")),
            Err(panic) => {
                drop(self.vote(Some(Error::Invalid("internal error in Secant's set-up".into()))));
                resume_unwind(panic)
            }
        };
        link.has_failed.store(false, Relaxed);
        result
    }

    /// Fails if another rank has.
    pub fn check(&self) -> Result<()> {
        self.vote(None)
    }

    fn vote(&self, own: Option<Error>) -> Result<()> {
        let Some(Link { network, has_failed }) = self.0.as_deref() else {
            return own.map_or(Ok(()), Err);
        };
        let mut failures = [f64::from(u8::from(own.is_some()))];
        network.allreduce(&mut failures)?;
        if failures == [0.0] {
            return Ok(());
        }
        has_failed.store(true, Relaxed);
        Err(network.share(own))
    }

    pub fn allreduce(&self, values: &mut [f64]) -> Result<()> {
        self.check()?;
        self.network().map_or(Ok(()), |network| network.allreduce(values))
    }

    pub fn allreduce_counts<const N: usize>(&self, counts: [usize; N]) -> Result<[usize; N]> {
        let mut sums = counts.map(|count| count as f64);
        self.allreduce(&mut sums)?;
        Ok(sums.map(|sum| sum as usize))
    }

    /// Every rank's value.
    pub fn allgather(&self, own: f64) -> Result<Vec<f64>> {
        let mut all = vec![0.0; self.size()];
        all[self.rank()] = own;
        self.allreduce(&mut all).map(|()| all)
    }

    /// Every rank's values, end to end.
    pub fn allgatherv(&self, own: &[f64]) -> Result<Vec<f64>> {
        let lengths = self.allgather(own.len() as f64)?;
        let before = |rank: usize| lengths[..rank].iter().sum::<f64>() as usize;
        let mut all = vec![0.0; before(self.size())];
        all[before(self.rank())..][..own.len()].copy_from_slice(own);
        self.allreduce(&mut all).map(|()| all)
    }

    /// For a greedy pass over all the ranks' nodes, colour by colour: whether each colour is this rank's. Ranks of one
    /// colour work at once, and may make choices that clash.
    pub fn colours(&self) -> impl Iterator<Item = bool> + use<> {
        let own = self.rank() % MOST_COLOURS;
        (0..self.size().min(MOST_COLOURS)).map(move |colour| colour == own)
    }
}
