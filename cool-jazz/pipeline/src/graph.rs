//! The stages and the queues between them, whatever the types of their items.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock, Weak};
use std::task::Poll;
use std::time::Duration;

use cool_jazz::sync::Semaphore;
use cool_jazz::thread::Control;
use cool_jazz::time::Time;
use futures::future::poll_fn;
use futures::task::AtomicWaker;
use parking_lot::Mutex;

use crate::clock::{Epoch, nanos};
use crate::meter::{Counter, Meter};

const NOT_WAITING: u64 = u64::MAX;

static NEXT_ID: AtomicUsize = AtomicUsize::new(0);

pub(crate) struct Node {
    pub(crate) id: usize,
    pub(crate) name: Arc<str>,
    pub(crate) role: Role,
    pub(crate) meter: Meter,
    pub(crate) inputs: Mutex<Vec<Arc<Queue>>>,
    pub(crate) outputs: Mutex<Vec<Arc<Queue>>>,
    pub(crate) priority: AtomicI32,
    pub(crate) weight: AtomicU32,
    /// Whether anything has been done with its output.
    pub(crate) is_connected: AtomicBool,
    pub(crate) is_sink: AtomicBool,
    /// It may send an item without being sent one.
    pub(crate) is_producing: AtomicBool,
    /// A source that has been dropped, which no seek must wait for.
    pub(crate) is_gone: AtomicBool,
    /// Its thread holds the one permit, so that whoever waits for that lends it urgency.
    pub(crate) running: Semaphore,
    pub(crate) thread: OnceLock<Control>,
    pub(crate) on_signal: OnceLock<Box<dyn Fn(Signal) + Send + Sync>>,
    /// The least that any sink after it allows.
    latency: AtomicU64,
}

#[derive(Clone, Copy)]
pub(crate) enum Role {
    Source { can_seek: bool, is_live: bool },
    Stage { workers: usize, lead: Option<Duration> },
}

/// What reaches a stage past its queue.
#[derive(Clone, Copy)]
pub(crate) enum Signal {
    Seek(Epoch),
    /// Its thread has yet to run, and is wanted at this priority.
    Hurry(i32),
    /// No more is to come in.
    Stop,
    /// All has gone well, and its thread is to end.
    Close,
}

/// The count of what is on its way from one stage to the next.
pub(crate) struct Queue {
    pub(crate) from: Weak<Node>,
    pub(crate) to: Weak<Node>,
    capacity: usize,
    /// Sent or being sent, and not yet handled.
    pending: AtomicUsize,
    handled: AtomicU64,
    /// How many of those pending are gaps or ends.
    marks: AtomicUsize,
    /// Handled, and kept by a join.
    held: AtomicUsize,
    /// No item is sent while the sizes of those that have tickets add up to this.
    limit: AtomicU64,
    used: AtomicU64,
    sender: AtomicWaker,
    awaited_since: AtomicU64,
    stalled: Counter,
}

/// A message's place in a queue.
pub(crate) struct Ticket {
    queue: Arc<Queue>,
    /// Only an item has one.
    size: Option<u64>,
    is_pending: bool,
}

impl Node {
    pub(crate) fn new(name: &str, role: Role, latency: Duration) -> Node {
        Node {
            id: NEXT_ID.fetch_add(1, Relaxed),
            name: name.into(),
            role,
            meter: Meter::default(),
            inputs: Mutex::default(),
            outputs: Mutex::default(),
            priority: i32::MIN.into(),
            weight: 1.into(),
            is_connected: false.into(),
            is_sink: false.into(),
            is_gone: false.into(),
            is_producing: matches!(role, Role::Source { .. }).into(),
            running: Semaphore::new(1).named("a stage that holds buffers"),
            thread: OnceLock::new(),
            on_signal: OnceLock::new(),
            latency: nanos(latency).into(),
        }
    }

    pub(crate) fn signal(&self, signal: Signal) {
        self.on_signal.get().inspect(|on_signal| on_signal(signal));
    }

    /// A source or a join is as important as the most important of its neighbours.
    pub(crate) fn raise_urgency(&self, priority: i32, weight: u32) {
        self.priority.fetch_max(priority, Relaxed);
        self.weight.fetch_max(weight, Relaxed);
        self.apply_urgency();
    }

    pub(crate) fn apply_urgency(&self) {
        if let Some(thread) = self.thread.get() {
            thread.set_priority(self.priority.load(Relaxed));
            thread.set_weight(self.weight.load(Relaxed));
        }
    }

    /// From an item's timestamp to its deadline here.
    pub(crate) fn latency(&self) -> Duration {
        Duration::from_nanos(self.latency.load(Relaxed))
    }

    /// How long before its deadline a paced stage takes an item.
    pub(crate) fn lead(&self) -> Option<Duration> {
        if let Role::Stage { lead, .. } = self.role { lead } else { None }
    }

    /// From an item's timestamp to when it should have arrived here.
    pub(crate) fn arrival_latency(&self) -> Duration {
        self.latency().saturating_sub(self.lead().unwrap_or_default())
    }

    /// Sets it here, and has the stages before follow.
    pub(crate) fn set_latency(&self, latency: Duration) {
        if self.latency.swap(nanos(latency), Relaxed) != nanos(latency) {
            self.upstream().iter().for_each(|node| node.follow_outputs());
        }
    }

    pub(crate) fn follow_outputs(&self) {
        let least = self.downstream().iter().map(|node| node.arrival_latency()).min();
        least.into_iter().for_each(|latency| self.set_latency(latency));
    }

    pub(crate) fn upstream(&self) -> Vec<Arc<Node>> {
        self.inputs.lock().iter().filter_map(|queue| queue.from.upgrade()).collect()
    }

    pub(crate) fn downstream(&self) -> Vec<Arc<Node>> {
        self.outputs.lock().iter().filter_map(|queue| queue.to.upgrade()).collect()
    }

    /// How long an item that it takes now is likely to need, as far as a sink, a tee or a paced stage.
    pub(crate) fn time_to_finish(&self) -> Duration {
        let only_output = |node: &Node| match &node.outputs.lock()[..] {
            [queue] => Some((queue.to.upgrade()?, queue.length())),
            _ => None,
        };
        let mut time = self.meter.recent_cost();
        let mut next = only_output(self);
        while let Some((node, backlog)) = next
            && let Role::Stage { workers, lead: None } = node.role
        {
            let cost = node.meter.recent_cost();
            time = time.max(cost.saturating_mul((backlog / workers) as u32)) + cost;
            next = only_output(&node);
        }
        time
    }
}

impl Queue {
    pub(crate) fn between(
        from: &Arc<Node>,
        to: &Arc<Node>,
        capacity: usize,
        limit: u64,
    ) -> Arc<Queue> {
        let queue = Arc::new(Queue {
            from: Arc::downgrade(from),
            to: Arc::downgrade(to),
            capacity,
            pending: 0.into(),
            handled: 0.into(),
            marks: 0.into(),
            held: 0.into(),
            limit: limit.into(),
            used: 0.into(),
            sender: AtomicWaker::new(),
            awaited_since: NOT_WAITING.into(),
            stalled: Counter::default(),
        });
        to.inputs.lock().push(queue.clone());
        from.outputs.lock().push(queue.clone());
        from.is_connected.store(true, Relaxed);
        from.follow_outputs();
        queue
    }

    pub(crate) fn remove(self: &Arc<Queue>) {
        let is_other = |queue: &Arc<Queue>| !Arc::ptr_eq(queue, self);
        self.to.upgrade().inspect(|to| to.inputs.lock().retain(is_other));
        if let Some(from) = self.from.upgrade() {
            from.outputs.lock().retain(is_other);
            from.follow_outputs();
        }
    }

    pub(crate) fn ticket(self: &Arc<Queue>, size: Option<u64>) -> Ticket {
        self.pending.fetch_add(1, SeqCst);
        match size {
            None => _ = self.marks.fetch_add(1, SeqCst),
            Some(0) => {}
            Some(size) => _ = self.used.fetch_add(size, SeqCst),
        }
        Ticket { queue: self.clone(), size, is_pending: true }
    }

    pub(crate) fn pending(&self) -> usize {
        self.pending.load(SeqCst)
    }

    /// How many of its items have not been passed on.
    pub(crate) fn length(&self) -> usize {
        let pending = self.pending().min(self.capacity.saturating_add(1));
        pending.saturating_sub(self.marks.load(SeqCst)) + self.held.load(SeqCst)
    }

    pub(crate) fn handled(&self) -> u64 {
        self.handled.load(Relaxed)
    }

    pub(crate) fn is_full(&self) -> bool {
        self.pending() > self.capacity || self.is_at_limit()
    }

    pub(crate) fn is_at_limit(&self) -> bool {
        self.used() >= self.limit()
    }

    pub(crate) fn used(&self) -> u64 {
        self.used.load(SeqCst)
    }

    pub(crate) fn limit(&self) -> u64 {
        self.limit.load(SeqCst)
    }

    pub(crate) fn set_limit(&self, limit: u64) {
        self.limit.store(limit, SeqCst);
        self.sender.wake();
    }

    pub(crate) async fn get_under_limit(&self) {
        poll_fn(|cx| {
            self.sender.register(cx.waker());
            if self.is_at_limit() { Poll::Pending } else { Poll::Ready(()) }
        })
        .await
    }

    pub(crate) fn is_awaited(&self) -> bool {
        self.awaited_since.load(SeqCst) != NOT_WAITING
    }

    pub(crate) fn begin_stall(&self, now: Time) {
        self.awaited_since.store(now.as_nanos(), SeqCst);
    }

    pub(crate) fn end_stall(&self, now: Time) {
        self.stalled
            .add(now.as_nanos().saturating_sub(self.awaited_since.swap(NOT_WAITING, SeqCst)));
    }

    /// For how long its sender has had to wait for room.
    pub(crate) fn stalled(&self, now: Time) -> Duration {
        let present = now.as_nanos().saturating_sub(self.awaited_since.load(SeqCst));
        Duration::from_nanos(self.stalled.get() + present)
    }
}

impl Ticket {
    /// Its item has been handled, but is kept and so still counts towards the limit.
    pub(crate) fn hold(&mut self) {
        self.is_pending = false;
        self.queue.held.fetch_add(1, SeqCst);
        self.queue.pending.fetch_sub(1, SeqCst);
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let queue = &*self.queue;
        match self.size {
            None => _ = queue.marks.fetch_sub(1, SeqCst),
            Some(0) => {}
            Some(size) => {
                queue.used.fetch_sub(size, SeqCst);
                queue.sender.wake();
            }
        }
        // It is only a sign of change, so it does not matter if a count is lost.
        queue.handled.store(queue.handled.load(Relaxed) + 1, Relaxed);
        if self.is_pending { &queue.pending } else { &queue.held }.fetch_sub(1, SeqCst);
    }
}
