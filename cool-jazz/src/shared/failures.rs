//! Recording failures, and asking for them without the lock while there has been none.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use sched_policies::ThreadId;

use super::Shared;
use crate::fate::{Cause, Exit, Fate};
use crate::scheduler::InputId;

impl Shared {
    /// `thread` is going to end for `cause`. `None` if it has ended.
    #[cold]
    pub(crate) fn record_failure(&self, thread: ThreadId, cause: Cause) -> Option<Arc<Fate>> {
        self.has_failures.store(true, SeqCst);
        let mut locked = self.lock();
        let fate = locked.is_living(thread).then(|| locked.fate(thread))?;
        fate.record(cause);
        locked.note_failure(thread, &Arc::new(fate.exit()));
        Some(fate)
    }

    pub(crate) fn note_upstream_failure(&self, input: InputId, failure: Arc<Exit>) {
        self.has_failures.store(true, SeqCst);
        self.lock().note_upstream_failure(input, failure);
    }

    /// The failure of `thread`, or else one that has ended its stream. The id may be stale.
    #[inline]
    pub(crate) fn failure_of(&self, thread: ThreadId) -> Option<Arc<Exit>> {
        self.has_failures.load(SeqCst).then(|| self.lock().failure_of(thread))?
    }
}
