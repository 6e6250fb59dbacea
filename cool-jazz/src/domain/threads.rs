//! What is done to threads in more than one hold of the lock.

use std::sync::Arc;

use sched_policies::ThreadId;

use super::Shared;
use crate::exit_state::ExitState;
use crate::scheduler::{ActivationId, PIECE, Scheduler};

impl Shared {
    /// Shows `visit` the threads that have not ended, a piece at a time, and collects its answers. It may
    /// miss one that starts meanwhile.
    pub(crate) fn visit_threads<T>(
        &self,
        mut visit: impl FnMut(&mut Scheduler, ThreadId) -> Option<T>,
    ) -> Vec<T> {
        let (mut answers, mut next) = (Vec::new(), Some(0));
        while let Some(start) = next {
            answers.reserve(PIECE);
            next = self.lock().visit_threads(start, |it, id| answers.extend(visit(it, id)));
        }
        answers
    }

    pub(crate) fn names_of_threads(
        &self,
        test: impl Fn(&Scheduler, ThreadId) -> bool,
    ) -> Vec<Option<Arc<str>>> {
        self.visit_threads(|scheduler, id| test(scheduler, id).then(|| scheduler.name_of(id)))
    }

    /// Terminates every thread, and gives those that have started.
    pub(crate) fn terminate_all(&self) -> Vec<ThreadId> {
        self.visit_threads(|it, id| it.is_started(id).then(|| it.terminate(id)).map(|()| id))
    }

    /// Ends every thread that is between steps and whose home, if it has one, passes `is_empty`.
    pub(crate) fn cancel_all(&self, is_empty: impl Fn(ActivationId) -> bool) {
        self.visit_threads(|scheduler, id| {
            scheduler.cancel_if_free(id, &is_empty);
            None::<()>
        });
        self.lock().wake_all_sleeps();
    }

    /// Where the end of `thread` is recorded. `None` if the id is stale.
    pub(crate) fn exit_state(&self, thread: ThreadId) -> Option<Arc<ExitState>> {
        let mut made = None;
        loop {
            let found = self.lock().exit_state(thread, &mut made)?;
            match found {
                Ok(exit_state) => return Some(exit_state),
                Err((name, has_ended, is_cancelled)) => {
                    made = Some(Arc::new(ExitState::new(name, has_ended, is_cancelled)))
                }
            }
        }
    }
}
