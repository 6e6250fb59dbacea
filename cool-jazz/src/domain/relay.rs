//! Work that is asked for where no lock may be taken, and done by the watchdog.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use crate::critical::CriticalLock;
use crate::error::contain;

pub(crate) trait Relayed: Send + Sync {
    /// Does what has been asked of it, if anything has.
    fn run_pending(&self);
}

pub(crate) struct Relay {
    is_marked: AtomicBool,
    all: CriticalLock<Vec<Weak<dyn Relayed>>>,
}

impl Relay {
    pub(crate) fn new() -> Relay {
        Relay { is_marked: AtomicBool::new(false), all: CriticalLock::new(Vec::new()) }
    }

    pub(crate) fn add(&self, relayed: &Arc<impl Relayed + 'static>) {
        let relayed = Arc::downgrade(relayed);
        self.all.with(|all| {
            all.retain(|other| other.strong_count() > 0);
            all.push(relayed);
        });
    }

    pub(crate) fn mark(&self) {
        self.is_marked.store(true, SeqCst);
    }

    pub(crate) fn run(&self) {
        if self.is_marked.swap(false, SeqCst) {
            let all: Vec<_> = self.all.with(|all| all.iter().filter_map(Weak::upgrade).collect());
            all.into_iter().for_each(|relayed| contain(move || relayed.run_pending()));
        }
    }
}
