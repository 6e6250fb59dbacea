//! The sending end of a queue.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cool_jazz::Port;
use cool_jazz::mailbox::Overflow;
use cool_jazz::time::Time;
use futures::future::poll_fn;

use crate::clock::{Clock, Epoch, nanos};
use crate::graph::{Node, Queue, Ticket};
use crate::item::Item;

/// What a queue does when the stage behind it cannot keep up. Whatever is dropped is
/// [counted](crate::StageStats::dropped). An offline pipeline drops nothing, whatever the rule.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Loss {
    /// The sender waits for room, and so holds up any other branches of its tee.
    #[default]
    Never,
    /// The stage always gets the newest item. The queues of the later stages hold one item too.
    KeepLatest,
    /// An item is dropped if it can no longer reach the sink by its deadline, going by what the stages
    /// have lately cost. When the queue is full, the oldest is dropped.
    DropLate,
}

pub(crate) struct Message<T> {
    pub(crate) epoch: Epoch,
    pub(crate) content: Content<T>,
    pub(crate) ticket: Option<Ticket>,
}

pub(crate) enum Content<T> {
    Item(Item<T>),
    /// No more items will come with a timestamp up to this.
    Gap(Duration),
    End,
    Close,
}

/// What counts towards a queue's limit.
pub(crate) enum Size<T> {
    Nothing,
    Items,
    Time,
    Bytes(Box<dyn Fn(&T) -> usize + Send + Sync>),
}

pub(crate) struct Link<T> {
    pub(crate) queue: Arc<Queue>,
    pub(crate) to: Arc<Node>,
    items: Port<Message<T>>,
    /// In a queue that drops, gaps and the end have room of their own, or they would displace items.
    marks: Option<Port<Message<T>>>,
    size: Size<T>,
    last_time: AtomicU64,
}

impl Loss {
    pub(crate) fn overflow(self) -> Overflow {
        if self == Loss::Never { Overflow::Wait } else { Overflow::DropOldest }
    }
}

impl<T> Message<T> {
    pub(crate) fn close() -> Message<T> {
        Message { epoch: Epoch::MAX, content: Content::Close, ticket: None }
    }

    /// It belongs to no epoch, and so only makes a stage run.
    pub(crate) fn nothing() -> Message<T> {
        Message { epoch: Epoch::MAX, content: Content::End, ticket: None }
    }

    pub(crate) fn map<U>(self, convert: impl FnOnce(T) -> U) -> Message<U> {
        let content = match self.content {
            Content::Item(item) => Content::Item(Item::new(item.time, convert(item.value))),
            Content::Gap(time) => Content::Gap(time),
            Content::End => Content::End,
            Content::Close => Content::Close,
        };
        Message { epoch: self.epoch, content, ticket: self.ticket }
    }

    pub(crate) fn is_item(&self) -> bool {
        matches!(self.content, Content::Item(_))
    }
}

impl<T: Send + 'static> Link<T> {
    pub(crate) fn new(
        (queue, to): (Arc<Queue>, Arc<Node>),
        (items, marks): (Port<Message<T>>, Option<Port<Message<T>>>),
        size: Size<T>,
    ) -> Link<T> {
        Link { queue, to, items, marks, size, last_time: u64::MAX.into() }
    }

    pub(crate) fn would_wait(&self) -> bool {
        self.marks.is_none() && self.queue.is_full()
    }

    /// In a queue that drops, what has been read ahead would displace the items that are due.
    pub(crate) fn is_too_early(&self, time: Duration, clock: &Clock) -> bool {
        self.marks.is_some() && time > clock.position()
    }

    /// A stage that has gone takes nothing, and whatever ended it has been reported.
    pub(crate) async fn send(&self, from: &Node, clock: &Clock, epoch: Epoch, content: Content<T>) {
        let (port, time, size) = match &content {
            Content::Item(item) => (&self.items, item.time, Some(self.size_of(item))),
            Content::Gap(time) => (self.marks.as_ref().unwrap_or(&self.items), *time, None),
            _ => {
                let time = clock.position().max(clock.horizon());
                (self.marks.as_ref().unwrap_or(&self.items), time, None)
            }
        };
        let mut wait = Wait { queue: &self.queue, from, clock, since: None };
        if size.is_some() && self.is_too_early(time, clock) {
            wait.begin(false);
            let needless = || {
                clock.epoch() != epoch
                    || clock.end().is_some()
                    || !clock.is_plausible(time, Duration::ZERO)
            };
            clock.reach(time, &mut clock.changes(), needless).await;
        }
        if size > Some(0) && self.queue.is_at_limit() {
            if self.marks.is_some() {
                return self.to.meter.dropped.add(1);
            }
            wait.begin(true);
            self.queue.get_under_limit().await;
        }
        let is_full = self.would_wait();
        let message = Message { epoch, content, ticket: Some(self.queue.ticket(size)) };
        let send = port.send(message).inherit_nothing();
        let mut send = pin!(send.deadline(clock.deadline(time, self.to.latency())).into_future());
        poll_fn(|cx| {
            let poll = send.as_mut().poll(cx).map(drop);
            if poll.is_pending() {
                wait.begin(is_full);
            }
            poll
        })
        .await
    }

    fn size_of(&self, item: &Item<T>) -> u64 {
        match &self.size {
            Size::Nothing => 0,
            Size::Items => 1,
            Size::Time => {
                // A jump fills the queue, but must not overflow the sum.
                let time = nanos(item.time);
                time.saturating_sub(self.last_time.swap(time, Relaxed)).min(self.queue.limit())
            }
            Size::Bytes(size_of) => size_of(&item.value) as u64,
        }
    }
}

/// Keeps a wait out of the sender's cost, and charges it to the queue if that was full.
struct Wait<'a> {
    queue: &'a Queue,
    from: &'a Node,
    clock: &'a Clock,
    since: Option<Time>,
}

impl Wait<'_> {
    fn begin(&mut self, is_for_room: bool) {
        let since = *self.since.get_or_insert_with(|| self.clock.now());
        if is_for_room {
            self.queue.begin_stall(since);
        }
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        if let Some(since) = self.since {
            let now = self.clock.now();
            self.from.meter.waited.add(nanos(now - since));
            self.queue.end_stall(now);
        }
    }
}
