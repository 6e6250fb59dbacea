//! Which threads have failed, for the threads on either side of them.

use std::sync::Arc;

use sched_policies::ThreadId;

use super::tcb::Tcb;
use super::{InputId, Scheduler};
use crate::fate::Exit;

/// How much a port that is dropped had to do with its stream.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stake {
    Held,
    Used,
    /// Dropping it closes the input.
    Last,
}

pub(super) struct Failure {
    thread: ThreadId,
    exit: Arc<Exit>,
    /// The ports with less pass nothing on.
    least: Stake,
}

impl Scheduler {
    /// The living thread `id` has failed, as those whose sends it now refuses will be told.
    pub(crate) fn note_failure(&mut self, id: ThreadId, failure: &Arc<Exit>) {
        let Tcb { mailbox, has_home, .. } = &self.threads[id];
        let least = match (mailbox.was_opened, has_home) {
            (true, _) => Stake::Held,
            // Tasks are often clients, which hold ports that they never get to use.
            (false, false) => Stake::Used,
            // The caller of a `section(..)` gets its error, and may go on with the stream.
            (false, true) => Stake::Last,
        };
        self.failures.insert(id.index(), Failure { thread: id, exit: failure.clone(), least });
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

    /// What a port of `id` with `stake` passes on: its failure, or else one that has ended its stream.
    /// The id may be stale.
    pub(crate) fn failure_of(&self, id: ThreadId, stake: Stake) -> Option<Arc<Exit>> {
        let own = self.failures.get(&id.index()).filter(|it| it.thread == id && stake >= it.least);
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
        let least = Stake::Held;
        if let Some(exit) = self.upstream_failure(id).and_then(|_| self.failure_of(id, least)) {
            self.failures.insert(id.index(), Failure { thread: id, exit, least });
        }
    }
}
