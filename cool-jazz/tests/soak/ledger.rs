//! Accounts for each message by comparing what its sender was told with what became of it.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use cool_jazz::mailbox::Undelivered;

#[derive(Default)]
pub(crate) struct Ledger {
    open: AtomicU64,
    handled: AtomicU64,
    undelivered: AtomicU64,
    refused: AtomicU64,
    /// Their senders were terminated in the middle of the send.
    abandoned: AtomicU64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Fate {
    Handled,
    Undelivered(#[expect(dead_code, reason = "a fault shows it")] Undelivered),
}

/// Shared by a message and its sender, and checked once both have let go of it.
pub(crate) struct Entry {
    ledger: Arc<Ledger>,
    /// The kind of thread that it is for.
    receiver: &'static str,
    is_accepted: OnceLock<bool>,
    fate: OnceLock<Fate>,
}

impl Ledger {
    pub(crate) fn open(self: &Arc<Self>, receiver: &'static str) -> Arc<Entry> {
        self.open.fetch_add(1, SeqCst);
        let (is_accepted, fate) = Default::default();
        Arc::new(Entry { ledger: self.clone(), receiver, is_accepted, fate })
    }

    /// Waits until no message is left anywhere.
    pub(crate) fn wait_for_balance(&self) {
        while self.open.load(SeqCst) > 0 {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

impl fmt::Display for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Ledger { handled, undelivered, refused, abandoned, .. } = self;
        write!(f, "{handled:?} handled, {undelivered:?} undelivered, ")?;
        write!(f, "{refused:?} refused, {abandoned:?} abandoned")
    }
}

impl Entry {
    pub(crate) fn tell_sender(&self, is_accepted: bool) {
        self.is_accepted.set(is_accepted).unwrap();
    }

    pub(crate) fn settle(&self, fate: Fate) {
        assert!(self.fate.set(fate).is_ok(), "{fate:?} after {:?}", self.fate);
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let ledger = &self.ledger;
        let count = |tally: &AtomicU64| _ = tally.fetch_add(1, SeqCst);
        match (self.is_accepted.get(), self.fate.get()) {
            (Some(true) | None, Some(Fate::Handled)) => count(&ledger.handled),
            (Some(true) | None, Some(Fate::Undelivered(_))) => count(&ledger.undelivered),
            (Some(false), None) => count(&ledger.refused),
            (None, None) => count(&ledger.abandoned),
            (is_accepted, fate) => panic!(
                "a message for a {} thread: accepted {is_accepted:?}, fate {fate:?}",
                self.receiver
            ),
        }
        ledger.open.fetch_sub(1, SeqCst);
    }
}
