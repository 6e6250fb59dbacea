//! What the threads of a random program say that they have done.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use sched_policies::{Constraint, ThreadId};

use crate::scheduler::Facts;

#[derive(Default)]
pub(super) struct Ledger(Mutex<Pages>);

#[derive(Default)]
struct Pages {
    last_number: usize,
    /// By message: whether it was accepted, and how often it was handled or undelivered.
    messages: BTreeMap<usize, (bool, u32)>,
    entries: BTreeMap<usize, Entry>,
}

#[derive(Clone)]
pub(super) enum Entry {
    /// One that is not to be counted yet.
    Blank,
    Waits(ThreadId, ThreadId),
    Scope(ThreadId, Constraint),
}

/// Strikes its entry when it is dropped. Either of two for one entry does.
#[derive(Clone)]
pub(super) struct Line(Arc<Ledger>, usize);

impl Ledger {
    pub(super) fn write(self: &Arc<Self>, entry: Entry) -> Line {
        let number = self.number();
        self.0.lock().entries.insert(number, entry);
        Line(self.clone(), number)
    }

    pub(super) fn number(&self) -> usize {
        let mut pages = self.0.lock();
        pages.last_number += 1;
        pages.last_number
    }

    pub(super) fn accept(&self, message: usize) {
        self.0.lock().messages.entry(message).or_default().0 = true;
    }

    pub(super) fn settle(&self, message: usize) {
        self.0.lock().messages.entry(message).or_default().1 += 1;
    }

    pub(super) fn facts(&self) -> Facts {
        let mut facts = Facts::default();
        for entry in self.0.lock().entries.values().cloned() {
            match entry {
                Entry::Blank => {}
                Entry::Waits(from, to) => facts.waits.push((from, to)),
                Entry::Scope(thread, constraint) => facts.scopes.push((thread, constraint)),
            }
        }
        facts
    }

    pub(super) fn assert_balanced(&self) {
        for (message, &counts) in &self.0.lock().messages {
            assert_eq!(counts, (true, 1), "message {message}");
        }
    }
}

impl Line {
    /// Does nothing once the entry has been struck.
    pub(super) fn amend(&self, entry: Entry) {
        self.0.0.lock().entries.entry(self.1).and_modify(|old| *old = entry);
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.0.0.lock().entries.remove(&self.1);
    }
}
