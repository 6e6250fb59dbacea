//! Which threads have failed, for the threads on either side of them.

use std::sync::Arc;

use sched_policies::ThreadId;

use crate::exit_state::Exit;
use crate::scheduler::Scheduler;
use crate::scheduler::failures::{Failure, PortUse};
use crate::scheduler::ids::InputId;

impl Scheduler {
    /// The living thread `id` has failed, as those whose sends it now refuses will be told.
    pub(crate) fn note_failure(&mut self, id: ThreadId, failure: &Arc<Exit>) {
        let tcb = &mut self.threads[id];
        let has_mailbox = tcb.mailbox.exists();
        let min_use = match (has_mailbox, tcb.has_home) {
            (true, _) => PortUse::Held,
            // Tasks are often clients, which hold ports that they never get to use.
            (false, false) => PortUse::Used,
            // The caller of a `section(..)` gets its error, and may go on with the stream.
            (false, true) => PortUse::Last,
        };
        let old = has_mailbox.then(|| tcb.mailbox.replace_failure(failure.clone())).flatten();
        old.into_iter().for_each(|old| self.drop_later(old));
        self.keep_failure(id, Failure::own(failure.clone(), min_use));
        if has_mailbox && self.drain.was_refused(id) {
            self.note_cut_short(id);
        }
    }

    /// What a port of `id` with `port_use` passes on: its failure, or else one that has ended its
    /// stream. The id may be stale.
    pub(crate) fn failure_of(&self, id: ThreadId, port_use: PortUse) -> Option<Arc<Exit>> {
        let upstream = || {
            self.threads.get(id).filter(|tcb| !tcb.mailbox.is_open())?.mailbox.upstream_failure()
        };
        self.failures.get(id, port_use).or_else(upstream).cloned()
    }

    /// The failure that has closed `input`.
    pub(crate) fn failure_behind(&self, input: InputId) -> Option<Arc<Exit>> {
        self.mailboxes[input].failure().cloned()
    }

    /// A thread that has failed lets go of a port to `input`. The first such failure stands.
    pub(crate) fn note_upstream_failure(&mut self, input: InputId, failure: &Arc<Exit>) {
        if let Some(thread) = self.mailboxes[input].receiver() {
            self.threads[thread].mailbox.note_upstream_failure(failure);
        }
    }

    pub(crate) fn upstream_failure(&self, id: ThreadId) -> Option<Arc<Exit>> {
        self.threads[id].mailbox.upstream_failure().cloned()
    }

    /// The mailbox of `id` is about to go, and its state may be dropped later.
    pub(super) fn keep_upstream_failure(&mut self, id: ThreadId) {
        if let Some(exit) = self.upstream_failure(id)
            && self.failures.get(id, PortUse::Held).is_none()
        {
            self.keep_failure(id, Failure::upstream(exit));
        }
    }

    /// The slot of `id` is being freed.
    #[inline]
    pub(super) fn retire_failure(&mut self, id: ThreadId) {
        self.failures.retire(id).into_iter().for_each(|old| self.drop_later(old));
    }

    fn keep_failure(&mut self, id: ThreadId, failure: Failure) {
        self.failures.insert(id, failure).into_iter().for_each(|old| self.drop_later(old));
    }
}
