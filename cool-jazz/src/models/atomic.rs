//! Atomics and a futex for the models.

use std::ops::Deref;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{self, Relaxed, SeqCst};

pub(super) use loom::sync::atomic::fence;
use loom::sync::{Condvar, Mutex, atomic};
use sched_policies::Time;

/// loom's cannot be made in a `const fn`, so this is made at its first use, which must come before
/// it is shared.
#[derive(Default)]
pub(super) struct AtomicU32 {
    initial: u32,
    word: OnceLock<atomic::AtomicU32>,
    futex: OnceLock<(Mutex<()>, Condvar)>,
}

impl AtomicU32 {
    pub(super) const fn new(initial: u32) -> AtomicU32 {
        AtomicU32 { initial, word: OnceLock::new(), futex: OnceLock::new() }
    }
}

impl Deref for AtomicU32 {
    type Target = atomic::AtomicU32;

    fn deref(&self) -> &atomic::AtomicU32 {
        self.word.get_or_init(|| atomic::AtomicU32::new(self.initial))
    }
}

/// A wait with a timeout gives up once the others have had their turn.
pub(super) fn futex_wait(word: &AtomicU32, value: u32, until: Time) {
    if until != Time::NEVER {
        return loom::thread::yield_now();
    }
    let (queue, woken) = word.futex.get_or_init(Default::default);
    let queue = queue.lock().unwrap();
    // The kernel sees the latest value, which a plain load need not.
    if word.fetch_add(0, Relaxed) == value {
        drop(woken.wait(queue));
    }
}

pub(super) fn futex_wake(word: &AtomicU32) {
    let (queue, woken) = word.futex.get_or_init(Default::default);
    let _queue = queue.lock().unwrap();
    woken.notify_one();
}

/// loom takes `SeqCst` for `AcqRel` except in a fence. So one follows each such write here, as on
/// x86, while a load gets none.
pub(super) struct AtomicU64(atomic::AtomicU64);

impl AtomicU64 {
    pub(super) fn new(initial: u64) -> AtomicU64 {
        AtomicU64(atomic::AtomicU64::new(initial))
    }

    pub(super) fn load(&self, order: Ordering) -> u64 {
        self.0.load(order)
    }

    pub(super) fn store(&self, value: u64, order: Ordering) {
        self.0.store(value, order);
        follow_write(order);
    }

    pub(super) fn swap(&self, value: u64, order: Ordering) -> u64 {
        let old = self.0.swap(value, order);
        follow_write(order);
        old
    }

    pub(super) fn fetch_min(&self, value: u64, order: Ordering) -> u64 {
        let old = self.0.fetch_min(value, order);
        follow_write(order);
        old
    }
}

fn follow_write(order: Ordering) {
    if order == SeqCst {
        fence(SeqCst);
    }
}
