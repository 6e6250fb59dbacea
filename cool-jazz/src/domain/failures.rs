//! Recording failures, and asking for them without the lock while there has been none.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use sched_policies::ThreadId;

use super::{CallbackTimer, Shared};
use crate::exit_state::{Cause, Exit, ExitState};
use crate::scheduler::{InputId, PortUse};

const MAX_WAIT_FOR_CAUSE: Duration = Duration::from_secs(1);

impl Shared {
    /// `thread` is going to end for `cause`. `None` if it has ended.
    #[cold]
    pub(crate) fn record_failure(&self, thread: ThreadId, cause: Cause) -> Option<Arc<ExitState>> {
        self.has_failures.store(true, SeqCst);
        let exit_state = self.exit_state(thread).filter(|_| self.lock().is_alive(thread))?;
        exit_state.record(cause);
        self.note_failure(thread, exit_state.exit());
        Some(exit_state)
    }

    pub(crate) fn note_upstream_failure(&self, input: InputId, failure: Arc<Exit>) {
        self.has_failures.store(true, SeqCst);
        self.lock().note_upstream_failure(input, &failure);
    }

    /// A task has returned an error. That is its value, and so only its ports tell of it.
    #[cold]
    pub(crate) fn record_task_error(&self, thread: ThreadId, cause: Cause) {
        self.has_failures.store(true, SeqCst);
        let name = self.lock().name_of(thread);
        self.note_failure(thread, Exit::unwatched(name, cause));
    }

    fn note_failure(&self, thread: ThreadId, exit: Exit) {
        let exit = Arc::new(exit);
        self.locking(|it| it.is_alive(thread).then(|| it.note_failure(thread, &exit)));
    }

    /// What a port of `thread` with `port_use` passes on. The id may be stale.
    #[inline]
    pub(crate) fn failure_of(&self, thread: ThreadId, port_use: PortUse) -> Option<Arc<Exit>> {
        self.has_failures.load(SeqCst).then(|| self.lock().failure_of(thread, port_use))?
    }

    /// Tells the watchers of a thread that has ended. Those of a consequence wait for those of its cause,
    /// but not for ever, since that may be waiting for them in its stop hook.
    pub(super) fn notify_exit(&self, exit_state: Arc<ExitState>) {
        exit_state.notify_exit(|waker| {
            let timer =
                CallbackTimer::start(&self.own.upgrade()?, self.now() + MAX_WAIT_FOR_CAUSE, waker);
            Some(Box::new(timer))
        });
    }
}
