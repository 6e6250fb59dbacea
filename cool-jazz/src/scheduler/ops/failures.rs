//! Which threads have failed, for the threads on either side of them.

use std::sync::Arc;

use sched_policies::ThreadId;

use crate::exit_state::Exit;
use crate::scheduler::Scheduler;
use crate::scheduler::failures::{FailureRecord, PortUse};
use crate::scheduler::ids::InputId;
use crate::scheduler::threads::Tcb;

impl Scheduler {
    /// The living thread `id` has failed, as those whose sends it now refuses will be told.
    pub(crate) fn note_failure(&mut self, id: ThreadId, failure: &Arc<Exit>) {
        let Tcb { mailbox, has_home, .. } = &self.threads[id];
        let min_use = match (mailbox.was_opened, has_home) {
            (true, _) => PortUse::Held,
            // Tasks are often clients, which hold ports that they never get to use.
            (false, false) => PortUse::Used,
            // The caller of a `section(..)` gets its error, and may go on with the stream.
            (false, true) => PortUse::Last,
        };
        self.failures
            .insert(id.index(), FailureRecord { thread: id, exit: failure.clone(), min_use });
        let is_cut_short = mailbox.was_opened && self.refused_while_draining.contains(&id);
        for &input in mailbox.main.iter().chain(mailbox.extras.iter().flat_map(|it| &it.inputs)) {
            if self.inputs[input].is_open {
                self.inputs[input].extras().failure = Some(failure.clone());
            }
        }
        if is_cut_short {
            self.note_cut_short(id);
        }
    }

    /// What a port of `id` with `port_use` passes on: its failure, or else one that has ended its
    /// stream. The id may be stale.
    pub(crate) fn failure_of(&self, id: ThreadId, port_use: PortUse) -> Option<Arc<Exit>> {
        let own =
            self.failures.get(&id.index()).filter(|it| it.thread == id && port_use >= it.min_use);
        own.map(|failure| failure.exit.clone()).or_else(|| {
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
        let min_use = PortUse::Held;
        if let Some(exit) = self.upstream_failure(id).and_then(|_| self.failure_of(id, min_use)) {
            self.failures.insert(id.index(), FailureRecord { thread: id, exit, min_use });
        }
    }
}
