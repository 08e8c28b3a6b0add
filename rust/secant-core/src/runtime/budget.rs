//! Accounting against `memory_limit`, and the workspace that a sequence of solves reuses.

use std::any::Any;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};

use crate::{Error, Result};

/// The most arrays that are kept for reuse: a run's vectors and a few more.
const MOST_KEPT: usize = 16;

/// The system is asked whether it has the room each time the leases grow by this many bytes.
const PROBED: usize = 1 << 20;
/// Room for the small allocations that take no lease.
const HEADROOM: usize = 8 << 20;

/// A failed allocation inside a library ends the process, so a lease first tries one that may fail.
/// It asks for new pages, as room in this thread's heap is of no use to the others, and never touches them.
pub(crate) fn probe(bytes: usize) -> Result<()> {
    let trial = memmap2::MmapMut::map_anon(bytes.saturating_add(HEADROOM));
    trial.map(drop).map_err(|_| Error::Memory { needed: bytes, limit: None })
}

#[derive(Clone)]
pub struct Budget {
    account: Arc<Account>,
    pub(super) is_transient: bool,
}

/// Freed arrays with their bytes. They are dropped as soon as anything else needs the room.
type Workspace = Vec<(Box<dyn Any + Send>, usize)>;

struct Account {
    limit: AtomicUsize,
    used: AtomicUsize,
    allows_overdraft: AtomicBool,
    workspace: Option<Mutex<Workspace>>,
}

/// Bytes taken from a [`Budget`], given back on drop.
pub struct Lease {
    budget: Budget,
    bytes: usize,
}

impl Budget {
    /// With `reuses`, freed arrays are kept for the next request of their size.
    pub fn new(limit: usize, reuses: bool) -> Self {
        let account = Arc::new(Account {
            limit: limit.into(),
            used: 0.into(),
            allows_overdraft: false.into(),
            workspace: reuses.then(Mutex::default),
        });
        Self { account, is_transient: false }
    }

    /// The same budget, for a set-up's temporary arrays. They come in many sizes, so none is kept for reuse.
    pub fn transient(&self) -> Self {
        Self { account: self.account.clone(), is_transient: true }
    }

    /// The same budget, for an array that lasts, and whose storage the next set-up may reuse.
    pub fn reusable(&self) -> Self {
        Self { account: self.account.clone(), is_transient: false }
    }

    pub fn unlimited() -> Self {
        Self::new(usize::MAX / 2, false)
    }

    pub fn set_limit(&self, limit: usize) {
        self.account.limit.store(limit, Relaxed);
    }

    pub fn limit(&self) -> usize {
        self.account.limit.load(Relaxed)
    }

    /// Grants every lease but a set-up's, even beyond the limit. An MPI rank must not fail alone, so it looks at
    /// `overdraft` at the next reduction.
    pub fn allow_overdraft(&self) {
        self.account.allows_overdraft.store(true, Relaxed);
    }

    pub fn overdraft(&self) -> Option<Error> {
        let (needed, limit) = (self.used(), self.limit());
        (needed > limit).then_some(Error::Memory { needed, limit: Some(limit) })
    }

    /// The workspace, unless there is none or another thread has it: it only ever saves time.
    fn with_workspace<R>(&self, body: impl FnOnce(&mut Workspace) -> R) -> Option<R> {
        Some(body(&mut *self.account.workspace.as_ref()?.try_lock().ok()?))
    }

    fn kept_bytes(&self) -> usize {
        self.with_workspace(|kept| kept.iter().map(|(_, bytes)| bytes).sum()).unwrap_or(0)
    }

    pub fn used(&self) -> usize {
        self.account.used.load(Relaxed)
    }

    pub fn available(&self) -> usize {
        self.limit().saturating_sub(self.used())
    }

    pub fn lease(&self, bytes: usize) -> Result<Lease> {
        if bytes > self.available() && (self.is_transient || !self.account.allows_overdraft.load(Relaxed)) {
            return Err(Error::Memory { needed: self.used().saturating_add(bytes), limit: Some(self.limit()) });
        }
        if (self.used() + bytes) / PROBED != self.used() / PROBED {
            probe(bytes)?;
        }
        self.account.used.fetch_add(bytes, Relaxed);
        if self.kept_bytes() > self.available() {
            self.with_workspace(Vec::clear);
        }
        Ok(Lease { budget: self.clone(), bytes })
    }

    /// Two leases for memory that is allocated only once both are held.
    pub fn lease_both(&self, first: usize, second: usize) -> Result<(Lease, Lease)> {
        drop(self.lease(first.saturating_add(second))?);
        Ok((self.lease(first)?, self.lease(second)?))
    }

    /// A freed array of these many bytes, if one was kept.
    pub(crate) fn reclaim<T: 'static>(&self, bytes: usize) -> Option<Vec<T>> {
        let take = |kept: &mut Workspace| {
            let at = kept.iter().rposition(|(array, size)| *size == bytes && array.is::<Vec<T>>())?;
            kept.remove(at).0.downcast().ok().map(|array| *array)
        };
        if self.is_transient { None } else { self.with_workspace(take)? }
    }
}

impl Lease {
    /// Ends the lease, and offers the array that it was for to the workspace.
    pub(crate) fn end_with<T: Send + 'static>(self, array: Vec<T>) {
        if self.budget.is_transient {
            return;
        }
        self.budget.with_workspace(|kept| {
            kept.drain(..(kept.len() + 1).saturating_sub(MOST_KEPT));
            kept.push((Box::new(array), self.bytes));
        });
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.budget.account.used.fetch_sub(self.bytes, Relaxed);
    }
}
