//! Jobs on a thread of their own: to run beside the iteration, or because they cannot be interrupted and the caller
//! must be.

use std::sync::atomic::Ordering::Acquire;
use std::sync::atomic::fence;
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::{Space, threads};
use crate::{Result, Status};

/// A job that takes fewer nanoseconds than this is not worth a thread.
const SHORT_JOB: f64 = 2e7;
/// A caller who waits looks for Ctrl-C this often.
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// A job under way. Dropping it leaves the thread to finish, and discards its result.
pub struct Background<T> {
    receiver: Receiver<T>,
    /// The thread holds the other handle for as long as it works.
    at_work: Arc<()>,
    /// A thread does not survive `fork`.
    process: u32,
    _wanted: Option<Arc<()>>,
}

impl<T: Send + 'static> Background<T> {
    pub fn start(job: impl FnOnce() -> T + Send + 'static) -> Self {
        let ((sender, receiver), at_work) = (sync_channel(1), Arc::new(()));
        let token = at_work.clone();
        let job = Arc::new(Mutex::new(Some(move || drop((sender.send(job()), token)))));
        let run = move || job.lock().ok().and_then(|mut job| job.take()).map_or((), |job| job());
        // Where no thread can be had, the caller does the work.
        if threads::spawn(run.clone()).is_err() {
            run();
        }
        Self { receiver, at_work, process: std::process::id(), _wanted: None }
    }

    /// Whether there is nothing more to wait for.
    pub fn is_finished(&self) -> bool {
        let has_ended = Arc::strong_count(&self.at_work) == 1;
        // The count is read without order. The fence makes the result, which was sent before, visible too.
        fence(Acquire);
        has_ended || self.process != std::process::id()
    }

    pub fn result(&self) -> Option<T> {
        self.receiver.try_recv().ok()
    }

    pub fn wait(&self, space: &Space) -> Result<T> {
        loop {
            match self.receiver.recv_timeout(POLL_INTERVAL) {
                Ok(result) => return Ok(result),
                Err(RecvTimeoutError::Timeout) => space.poll()?,
                Err(RecvTimeoutError::Disconnected) => panic!("a background job panicked"),
            }
        }
    }
}

impl Space {
    /// Starts `job` on one thread of its own. It is interrupted once nobody waits for its result.
    pub fn in_background<T: Send + 'static>(&self, job: impl FnOnce(&Space) -> T + Send + 'static) -> Background<T> {
        let (mut space, wanted) = (Space::new(self.len(), 1, self.budget.clone()), Arc::new(()));
        let watch = Arc::downgrade(&wanted);
        space.interrupt =
            Some(Arc::new(move || watch.upgrade().map(drop).ok_or_else(|| Status::Stopped.because("unwanted"))));
        Background { _wanted: Some(wanted), ..Background::start(move || job(&space)) }
    }

    /// Runs a job of about `nanoseconds`, and gives up on it if the caller is interrupted.
    pub fn interruptibly<T: Send + 'static>(
        &self,
        nanoseconds: f64,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        if nanoseconds < SHORT_JOB { Ok(job()) } else { Background::start(job).wait(self) }
    }
}
