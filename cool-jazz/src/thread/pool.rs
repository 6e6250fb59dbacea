//! A pool is a thread that forwards each message to a worker that has asked for one.
//!
//! It takes a message from its mailbox only once it has a worker for it, so that mailbox's rules
//! apply until the last moment. Meanwhile it waits at a semaphore that all the workers hold, and so
//! donates the urgency of what is queued to them.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;

use sched_policies::ThreadId;

use super::{Context, Control, Handler, Restart, ThreadHandle, Unstarted, supervision};
use crate::critical::CriticalLock;
use crate::domain::Shared;
use crate::error::Result;
use crate::port::Port;
use crate::sync::{Semaphore, SemaphorePermit};
use crate::task::{JoinHandle, body};

struct PoolShared {
    shared: Arc<Shared>,
    dispatcher: ThreadId,
    /// The workers that have asked for work, with a signal for each.
    idle_workers: CriticalLock<Vec<usize>>,
    signals: Semaphore,
    has_lost_a_worker: AtomicBool,
}

/// One worker's place in its pool. Dropping it ends the pool.
pub(super) struct WorkerSlot {
    pool: Arc<PoolShared>,
    number: usize,
    worker: Control,
    has_asked: AtomicBool,
    _donation_target: SemaphorePermit,
}

impl WorkerSlot {
    /// The worker has found nothing to receive.
    pub(super) fn ask_for_work(&self) {
        if !self.has_asked.swap(true, SeqCst) {
            self.pool.idle_workers.with(|idle_workers| idle_workers.push(self.number));
            self.pool.signals.post();
        }
    }

    /// The worker has found a message.
    pub(super) fn note_work(&self) {
        self.has_asked.store(false, SeqCst);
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

/// Terminates the workers that are left if the dispatcher is.
struct TerminateOnDrop(Vec<Control>);

impl Drop for TerminateOnDrop {
    fn drop(&mut self) {
        self.0.iter().for_each(Control::terminate);
    }
}

pub(super) fn start<H: Handler>(
    front: Unstarted<H::Message>,
    workers: Vec<Unstarted<H::Message>>,
    restart: Restart,
    factory: impl Fn() -> Result<H> + Send + Sync + 'static,
) -> ThreadHandle<H::Message, Vec<H>> {
    let (cx, factory) = (front.context(), Arc::new(factory));
    let pool = Arc::new(PoolShared {
        shared: cx.shared.clone(),
        dispatcher: cx.thread,
        idle_workers: CriticalLock::new(Vec::with_capacity(workers.len())),
        signals: Semaphore::new(0).named("free worker"),
        has_lost_a_worker: AtomicBool::new(false),
    });
    cx.control()
        .exit_state
        .workers
        .get_or_init(|| workers.iter().map(|it| it.context().thread).collect());
    let start_worker = |(number, worker): (usize, Unstarted<H::Message>)| {
        let (mut own, factory) = (worker.context(), factory.clone());
        let _donation_target = pool.signals.donation_target(&own.shared, own.thread);
        let worker_slot = WorkerSlot {
            pool: pool.clone(),
            number,
            worker: own.control(),
            has_asked: false.into(),
            _donation_target,
        };
        (own.port, own.worker_slot) = (cx.port.clone(), Some(Arc::new(worker_slot)));
        let life = supervision::supervise(worker.name(), restart, move || factory(), own);
        worker.start(body::of_thread::<H::Message, _, _>(life), None).split()
    };
    let (ports, ends): (_, Vec<JoinHandle<H>>) =
        workers.into_iter().enumerate().map(start_worker).unzip();
    let terminator = TerminateOnDrop(ends.iter().map(JoinHandle::control).collect());
    let mut dispatcher = Dispatcher { _terminator: terminator, ports, free: Vec::new(), pool, cx };
    let life = async move {
        dispatcher.run().await;
        dispatcher.ports.clear();
        let mut states = Vec::new();
        for end in ends {
            states.push(end.await);
        }
        states.into_iter().collect::<Result<Vec<H>, _>>().map_err(|failure| {
            match failure.into_panic() {
                Ok(panic) => std::panic::resume_unwind(panic),
                Err(failure) => failure.into_error(),
            }
        })
    };
    front.start(body::of_thread::<H::Message, _, _>(life), None)
}

struct Dispatcher<M: Send + 'static> {
    /// Before the ports, whose drop would have the workers stop in good order.
    _terminator: TerminateOnDrop,
    ports: Vec<Port<M>>,
    free: Vec<usize>,
    pool: Arc<PoolShared>,
    cx: Context<M>,
}

impl<M: Send + 'static> Dispatcher<M> {
    /// Returns once the mailbox has drained, or a worker has ended.
    async fn run(&mut self) -> Option<()> {
        loop {
            self.await_message().await;
            self.await_free(1).await?;
            let message = self.cx.receive().await?;
            let (is_barrier, needed) = (self.cx.is_barrier(), self.ports.len());
            if is_barrier && self.free.len() < needed {
                // It waits in the mailbox, which accounts for it however the pool ends.
                self.cx.save("barrier", message);
                self.cx.replay("barrier");
                self.await_free(needed).await?;
                continue;
            }
            let worker = &self.ports[self.free.pop()?];
            if let Err(refusal) = self.cx.forward(worker, message).try_now() {
                // What is saved when a thread ends counts as undelivered.
                self.cx.save("refused", refusal.into_message());
                return None;
            }
            if is_barrier {
                self.await_free(needed).await?;
            }
        }
    }

    /// With no message it has no urgency to donate.
    async fn await_message(&mut self) {
        let (shared, thread) = (&self.cx.shared, self.cx.thread);
        poll_fn(|cx| {
            let mut wake = Some(shared.wake_for(cx.waker()));
            let has_messages = shared.lock().poll_messages(thread, &mut wake);
            if has_messages { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    /// `None` if a worker has ended.
    async fn await_free(&mut self, count: usize) -> Option<()> {
        while !self.pool.has_lost_a_worker.load(SeqCst) {
            if self.free.len() >= count {
                return Some(());
            }
            self.pool.signals.wait().await;
            self.free.extend(self.pool.idle_workers.with(Vec::pop));
        }
        None
    }
}
