//! A pool is a thread that forwards each message to a worker that has asked for one.
//!
//! It takes a message from its mailbox only once it has a worker for it, so that mailbox's rules
//! apply until the last moment. Meanwhile it waits at a semaphore that all the workers hold, and so
//! donates the urgency of what is queued to them.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;

use super::worker_slot::{PoolShared, WorkerSlot};
use super::{Context, Control, Handler, Restart, ThreadHandle, Unstarted, supervision};
use crate::error::Result;
use crate::port::Port;
use crate::task::{JoinHandle, body};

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
    let pool = Arc::new(PoolShared::new(cx.shared.clone(), cx.thread, workers.len()));
    cx.control()
        .exit_state
        .workers
        .get_or_init(|| workers.iter().map(|it| it.context().thread).collect());
    let start_worker = |(number, worker): (usize, Unstarted<H::Message>)| {
        let (mut own, factory) = (worker.context(), factory.clone());
        let worker_slot = WorkerSlot::new(pool.clone(), number, own.thread);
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
