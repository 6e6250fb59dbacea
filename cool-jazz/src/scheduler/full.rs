//! The mailboxes that are full of messages that their threads have set aside, and so may be stuck.
//! They are checked in rounds.

use std::time::Duration;

use cool_jazz_collections::{IdMap, List, Place};
use sched_policies::{ThreadId, Time};

use crate::error::describe;

#[derive(Default)]
pub(super) struct FullMailboxes {
    /// The first is the next to be checked.
    threads: List<ThreadId>,
    by_index: IdMap<Entry>,
    left_in_round: usize,
    unreported: usize,
}

struct Entry {
    place: Place,
    state: State,
    /// How many of its threads, which are several for a pool, have had nothing to do in this round.
    idle: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Busy,
    StuckSince(Time),
    Reported,
}

pub(crate) fn describe_full_mailbox(name: Option<&str>) -> String {
    format!(
        "the mailbox of {} is full of messages that it has saved or passed over, so its senders \
         wait and it gets no other; give the message that it needs an input of its own",
        describe(name)
    )
}

impl FullMailboxes {
    /// False if it is known.
    pub(super) fn add(&mut self, thread: ThreadId) -> bool {
        let is_new = self.by_index.get(thread.index()).is_none();
        if is_new {
            let place = self.threads.push_back(thread);
            self.by_index.insert(thread.index(), Entry { place, state: State::Busy, idle: 0 });
            self.unreported += 1;
        }
        is_new
    }

    pub(super) fn remove(&mut self, thread: ThreadId) {
        if let Some(entry) = self.by_index.remove(thread.index()) {
            self.threads.remove(entry.place);
            self.unreported -= usize::from(entry.state != State::Reported);
            self.left_in_round = self.left_in_round.min(self.threads.len());
        }
    }

    pub(super) fn threads(&self) -> impl Iterator<Item = ThreadId> {
        self.threads.iter()
    }

    pub(super) fn has_unreported(&self) -> bool {
        self.unreported > 0
    }

    pub(super) fn begin_round(&mut self) {
        self.left_in_round = self.threads.len();
    }

    /// The mailbox to look at, and which of its threads. The caller removes it, or notes what it finds.
    pub(super) fn next(&self) -> Option<(ThreadId, usize)> {
        let thread = self.threads.front().filter(|_| self.left_in_round > 0)?;
        Some((thread, self.by_index.get(thread.index())?.idle))
    }

    pub(super) fn note_idle(&mut self, thread: ThreadId) {
        self.entry(thread).idle += 1;
    }

    pub(super) fn note_busy(&mut self, thread: ThreadId) {
        let entry = self.move_on(thread);
        if entry.state != State::Reported {
            entry.state = State::Busy;
        }
    }

    /// None of its threads has anything to do. True, once, if that has lasted for `patience`.
    pub(super) fn note_stuck(&mut self, thread: ThreadId, now: Time, patience: Duration) -> bool {
        let entry = self.move_on(thread);
        match entry.state {
            State::Busy => entry.state = State::StuckSince(now),
            State::StuckSince(since) if now >= since + patience => {
                entry.state = State::Reported;
                self.unreported -= 1;
                return true;
            }
            State::StuckSince(_) | State::Reported => {}
        }
        false
    }

    fn move_on(&mut self, thread: ThreadId) -> &mut Entry {
        self.left_in_round -= 1;
        self.threads.pop_front();
        let place = self.threads.push_back(thread);
        let entry = self.entry(thread);
        (entry.place, entry.idle) = (place, 0);
        entry
    }

    fn entry(&mut self, thread: ThreadId) -> &mut Entry {
        self.by_index.get_mut(thread.index()).expect("it is among the full mailboxes")
    }
}
