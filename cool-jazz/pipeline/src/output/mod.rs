//! Where a stage sends its items.

mod outlet;

use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use cool_jazz::Result;
use cool_jazz::time::{self, Time};

use self::outlet::Connection;
pub(crate) use self::outlet::Outlet;
use crate::clock::{Clock, Epoch};
use crate::graph::Node;
use crate::item::Item;
use crate::link::{Content, Link};
use crate::pool::{Buffer, Pool};

/// A branch that holds up its tee for this long beyond the latency is reported.
const LONG_STALL: Duration = Duration::from_secs(1);

/// Where a [`Stage`](crate::Stage) sends its items.
pub struct Output<T> {
    outlet: Arc<Outlet<T>>,
    /// A copy of the outlet's.
    connections: Vec<Connection<T>>,
    /// Which of them get the present item, those that have room first.
    order: Vec<usize>,
    epoch: Epoch,
    last_time: Option<Duration>,
    has_reported_stall: bool,
    /// A parallel stage's worker keeps what it sends here until it is its turn.
    kept: Option<Vec<Content<T>>>,
}

impl<T: Send + 'static> Output<T> {
    pub(crate) fn new(outlet: Arc<Outlet<T>>) -> Output<T> {
        let (connections, order, epoch, last_time, has_reported_stall, kept) = Default::default();
        Output { outlet, connections, order, epoch, last_time, has_reported_stall, kept }
    }

    pub(crate) fn keeping(outlet: Arc<Outlet<T>>) -> Output<T> {
        let mut output = Output::new(outlet);
        output.kept = Some(Vec::new());
        output
    }

    /// Sends `value` on, once there is room. Its deadline comes from `time`, and not from the item in hand.
    pub fn send(&mut self, time: Duration, value: T) -> impl Future<Output = ()> + Send {
        self.pass(Content::Item(Item::new(time, value)))
    }

    /// Says that nothing more will be sent with a timestamp up to `time`, so that a join need not wait.
    /// A stage that leaves an item out calls this in place of `send`.
    pub fn gap(&mut self, time: Duration) -> impl Future<Output = ()> + Send {
        self.pass(Content::Gap(time))
    }

    /// Waits for a buffer, lending this stage's urgency to the stages after it.
    ///
    /// # Errors
    /// If those never give any back; see [`Pool`].
    pub fn take<B: Send>(&self, pool: &Pool<B>) -> impl Future<Output = Result<Buffer<B>>> + Send {
        pool.take(self.node(), self.clock())
    }

    /// The pipeline's clock.
    pub fn clock(&self) -> &Clock {
        &self.outlet.group.clock
    }

    /// When this stage should have finished with the item at `time`. Offline, that is never.
    pub fn deadline(&self, time: Duration) -> Time {
        self.clock().deadline(time, self.node().latency())
    }

    /// Makes this sink's device the pipeline's clock, by telling when that will play the item at `time`.
    ///
    /// Call it after each write. The clock moves a little each time, until the device plays each item at
    /// its deadline. If the device is later by more than the latency, the clock waits for it at once.
    pub fn sync_clock(&self, time: Duration, plays_at: Time) {
        let latency = self.node().latency();
        if self.epoch == self.clock().epoch() {
            self.clock().follow(time.saturating_add(latency), plays_at, latency);
        }
    }

    pub(crate) fn node(&self) -> &Arc<Node> {
        &self.outlet.node
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub(crate) fn last_time(&self) -> Option<Duration> {
        self.last_time
    }

    pub(crate) fn begin(&mut self, epoch: Epoch) {
        (self.epoch, self.last_time) = (epoch, None);
    }

    pub(crate) fn take_kept(&mut self) -> Vec<Content<T>> {
        self.kept.as_mut().map(std::mem::take).unwrap_or_default()
    }

    pub(crate) fn is_drained(&self) -> bool {
        self.connections.iter().all(|it| it.link.queue.pending() == 0)
    }

    /// Whether a send at `time` would wait for a later stage, or for the clock.
    pub(crate) fn would_wait(&self, time: Duration) -> bool {
        self.connections
            .iter()
            .any(|it| it.link.would_wait() || it.link.is_too_early(time, self.clock()))
    }

    pub(crate) fn is_discarded(&self) -> bool {
        self.outlet.is_unused()
    }

    pub(crate) async fn pass(&mut self, content: Content<T>) {
        let time = match &content {
            Content::Item(Item { time, .. }) | Content::Gap(time) => Some(*time),
            _ => None,
        };
        self.last_time = time.or(self.last_time);
        if let Some(kept) = &mut self.kept {
            return kept.push(content);
        }
        let (outlet, epoch) = (&*self.outlet, self.epoch);
        if epoch != outlet.group.clock.epoch() {
            return;
        }
        outlet.before_sending(epoch, time, &mut self.connections);
        match (&self.connections[..], outlet.copy.get()) {
            ([only], None) => {
                only.link.send(&outlet.node, &outlet.group.clock, epoch, content).await
            }
            (_, None) => {}
            (_, Some(&copy)) => {
                self.send_to_all(content, time, copy).await;
                self.outlet.after_sending();
            }
        }
    }

    async fn send_to_all(
        &mut self,
        content: Content<T>,
        time: Option<Duration>,
        copy: fn(&T) -> T,
    ) {
        let Output { outlet, connections, order, epoch, has_reported_stall, .. } = self;
        let (node, clock) = (&outlet.node, &outlet.group.clock);
        order.clear();
        for (index, connection) in connections.iter().enumerate() {
            if time.is_none_or(|time| connection.admits(*epoch, time)) {
                order.insert(if connection.link.would_wait() { order.len() } else { 0 }, index);
            }
        }
        let mut original = Some(content);
        for (place, &index) in order.iter().enumerate() {
            let content = match &original {
                Some(Content::Item(item)) if place + 1 < order.len() => {
                    Content::Item(Item::new(item.time, copy(&item.value)))
                }
                Some(Content::Gap(time)) => Content::Gap(*time),
                _ => original.take().unwrap_or(Content::End),
            };
            let link = &*connections[index].link;
            let may_report = link.would_wait() && order.len() > 1 && !*has_reported_stall;
            let mut send = pin!(link.send(node, clock, *epoch, content));
            if may_report && !clock.is_offline() {
                if time::timeout(node.latency() + LONG_STALL, &mut send).await.is_ok() {
                    continue;
                }
                *has_reported_stall = report_stall(node, link, clock);
            }
            send.await;
        }
    }
}

/// False if a pause explains it.
fn report_stall<T>(tee: &Node, link: &Link<T>, clock: &Clock) -> bool {
    let is_running = clock.reaches_at(Duration::MAX) != Time::NEVER;
    if is_running {
        tracing::warn!(
            "stage {:?} holds up the other branches after {:?}; give it a longer queue or a rule for loss",
            link.to.name,
            tee.name
        );
    }
    is_running
}

impl<T> Drop for Output<T> {
    fn drop(&mut self) {
        if self.kept.is_none() {
            self.outlet.disconnect();
        }
    }
}

impl<T> fmt::Debug for Output<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Output").field(&self.outlet.node.name).finish()
    }
}
