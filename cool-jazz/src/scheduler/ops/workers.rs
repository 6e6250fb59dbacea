//! What a pool's worker saves or passes over takes room in the pool's mailbox, as it would had the
//! pool handled it itself.

use sched_policies::ThreadId;

use crate::scheduler::Scheduler;
use crate::scheduler::ids::{EnvelopeId, InputId};

impl Scheduler {
    /// `thread` and, if it is a pool, its workers that have not ended.
    pub(super) fn with_workers(&self, thread: ThreadId) -> impl Iterator<Item = ThreadId> {
        let workers = self.exit_states.get(&thread).and_then(|exit_state| exit_state.workers.get());
        let workers = workers.into_iter().flatten().copied().filter(|&id| self.is_alive(id));
        std::iter::once(thread).chain(workers)
    }

    /// `worker` has been given a message that came through `input`.
    pub(super) fn note_pool_input(&mut self, worker: ThreadId, input: Option<InputId>) {
        input.inspect(|&input| self.ref_input(input));
        let old = std::mem::replace(&mut self.threads[worker].mailbox.extras().pool_input, input);
        old.inspect(|&old| self.unref_input(old));
    }

    /// The thread of `id` has put it aside.
    pub(super) fn acquire_pool_permit(&mut self, id: EnvelopeId) {
        let envelope = &mut self.envelopes[id];
        let extras = self.threads[envelope.thread].mailbox.extras();
        if let Some(input) = extras.pool_input.filter(|_| envelope.pool_input.is_none()) {
            envelope.pool_input = Some(input);
            self.ref_input(input);
            self.inputs[input].used += 1;
            self.revoke_excess_grants(input);
        }
    }

    /// `id` is handled or dropped.
    #[cold]
    pub(super) fn release_pool_permit(&mut self, id: EnvelopeId) {
        let Some(input) = self.envelopes[id].pool_input.take() else { return };
        self.note_pool_input(self.envelopes[id].thread, Some(input));
        self.release_permit(input);
        self.unref_input(input);
    }
}
