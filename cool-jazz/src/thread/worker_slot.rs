//! How a pool's workers ask its dispatcher for messages.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use sched_policies::ThreadId;

use super::Control;
use crate::critical::CriticalLock;
use crate::domain::Shared;
use crate::sync::{Semaphore, SemaphorePermit};

/// What the dispatcher shares with its workers.
pub(super) struct PoolShared {
    shared: Arc<Shared>,
    dispatcher: ThreadId,
    /// The workers that have asked for work, with a signal for each.
    pub(super) idle_workers: CriticalLock<Vec<usize>>,
    pub(super) signals: Semaphore,
    pub(super) has_lost_a_worker: AtomicBool,
}

impl PoolShared {
    pub(super) fn new(shared: Arc<Shared>, dispatcher: ThreadId, workers: usize) -> PoolShared {
        PoolShared {
            shared,
            dispatcher,
            idle_workers: CriticalLock::new(Vec::with_capacity(workers)),
            signals: Semaphore::new(0).named("free worker"),
            has_lost_a_worker: AtomicBool::new(false),
        }
    }
}

/// One worker's place in its pool. Dropping it ends the pool.
pub(super) struct WorkerSlot {
    pool: Arc<PoolShared>,
    number: usize,
    worker: Control,
    _donation_target: SemaphorePermit,
}

impl WorkerSlot {
    pub(super) fn new(pool: Arc<PoolShared>, number: usize, thread: ThreadId) -> WorkerSlot {
        let _donation_target = pool.signals.donation_target(&pool.shared, thread);
        let worker = Control::of(&pool.shared, thread);
        WorkerSlot { pool, number, worker, _donation_target }
    }

    /// The scheduler has it ask once for each message that it is sent, so it is never listed twice.
    pub(super) fn ask_for_work(&self) {
        self.pool.idle_workers.with(|idle_workers| idle_workers.push(self.number));
        self.pool.signals.post();
    }
}

impl Drop for WorkerSlot {
    fn drop(&mut self) {
        let pool = &self.pool;
        // The pool's senders are about to be refused, and must know why.
        if let Some(cause) = self.worker.exit_state.cause() {
            pool.shared.record_failure(pool.dispatcher, cause);
        }
        pool.has_lost_a_worker.store(true, SeqCst);
        pool.signals.post();
        pool.shared.lock().close_mailbox(pool.dispatcher);
    }
}
