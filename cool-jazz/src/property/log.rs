//! What the threads of a random program say that they have done.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use sched_policies::{Constraint, ThreadId};

use crate::scheduler::Facts;

#[derive(Default)]
pub(super) struct FactLog(Mutex<FactTable>);

#[derive(Default)]
struct FactTable {
    last_number: usize,
    /// By message: whether it was accepted, and how often it was handled or undelivered.
    messages: BTreeMap<usize, (bool, u32)>,
    entries: BTreeMap<usize, Fact>,
}

#[derive(Clone)]
pub(super) enum Fact {
    /// One that is not to be counted yet.
    Blank,
    Waits(ThreadId, ThreadId),
    Scope(ThreadId, Constraint),
}

/// Removes its entry when it is dropped. Either of two for one entry does.
#[derive(Clone)]
pub(super) struct FactGuard(Arc<FactLog>, usize);

impl FactLog {
    pub(super) fn write(self: &Arc<Self>, entry: Fact) -> FactGuard {
        let number = self.number();
        self.0.lock().entries.insert(number, entry);
        FactGuard(self.clone(), number)
    }

    pub(super) fn number(&self) -> usize {
        let mut pages = self.0.lock();
        pages.last_number += 1;
        pages.last_number
    }

    pub(super) fn accept(&self, message: usize) {
        self.0.lock().messages.entry(message).or_default().0 = true;
    }

    pub(super) fn note_done(&self, message: usize) {
        self.0.lock().messages.entry(message).or_default().1 += 1;
    }

    pub(super) fn facts(&self) -> Facts {
        let mut facts = Facts::default();
        for entry in self.0.lock().entries.values().cloned() {
            match entry {
                Fact::Blank => {}
                Fact::Waits(from, to) => facts.waits.push((from, to)),
                Fact::Scope(thread, constraint) => facts.scopes.push((thread, constraint)),
            }
        }
        facts
    }

    pub(super) fn assert_each_done_once(&self) {
        for (message, &counts) in &self.0.lock().messages {
            assert_eq!(counts, (true, 1), "message {message}");
        }
    }
}

impl FactGuard {
    /// Does nothing once the entry has been removed.
    pub(super) fn replace(&self, entry: Fact) {
        self.0.0.lock().entries.entry(self.1).and_modify(|old| *old = entry);
    }
}

impl Drop for FactGuard {
    fn drop(&mut self) {
        self.0.0.lock().entries.remove(&self.1);
    }
}
