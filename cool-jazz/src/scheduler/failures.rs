//! Which threads have failed, for the threads on either side of them.

use std::sync::Arc;

use sched_policies::ThreadId;

use super::{InputId, Scheduler};
use crate::fate::Exit;

impl Scheduler {
    /// The living thread `id` has failed, as those whose sends it now refuses will be told.
    pub(crate) fn note_failure(&mut self, id: ThreadId, failure: &Arc<Exit>) {
        self.failures.insert(id.index(), (id, failure.clone()));
        let mailbox = &self.threads[id].mailbox;
        for &input in mailbox.main.iter().chain(mailbox.extras.iter().flat_map(|it| &it.inputs)) {
            if self.inputs[input].is_open {
                self.inputs[input].extras().failure = Some(failure.clone());
            }
        }
    }

    /// The failure of `id`, or else one that has ended its stream. The id may be stale.
    pub(crate) fn failure_of(&self, id: ThreadId) -> Option<Arc<Exit>> {
        let own = self.failures.get(&id.index()).filter(|(thread, _)| *thread == id);
        own.map(|(_, failure)| failure.clone()).or_else(|| {
            self.threads.get(id).filter(|tcb| tcb.mailbox.is_closed)?;
            self.upstream_failure(id)
        })
    }

    /// The failure that has closed `input`.
    pub(crate) fn failure_behind(&self, input: InputId) -> Option<Arc<Exit>> {
        self.inputs[input].extras.as_ref()?.failure.clone()
    }

    /// A thread that has failed lets go of a port to `input`. The first such failure stands.
    pub(crate) fn note_upstream_failure(&mut self, input: InputId, failure: Arc<Exit>) {
        if let Some(thread) = self.receiver_of(input) {
            self.threads[thread].mailbox.extras().upstream_failure.get_or_insert(failure);
        }
    }

    pub(crate) fn upstream_failure(&self, id: ThreadId) -> Option<Arc<Exit>> {
        self.threads[id].mailbox.extras.as_ref()?.upstream_failure.clone()
    }

    /// The mailbox of `id` is about to go, and its state may be dropped later.
    pub(super) fn keep_upstream_failure(&mut self, id: ThreadId) {
        if let Some(failure) = self.upstream_failure(id).and_then(|_| self.failure_of(id)) {
            self.failures.insert(id.index(), (id, failure));
        }
    }
}
