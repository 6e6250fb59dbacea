//! The receiving end of a queue: which items a stage gets, and when.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cool_jazz::sync::watch;
use cool_jazz::time::Time;

use crate::clock::{Clock, Epoch};
use crate::graph::Node;
use crate::link::Loss;

/// After a stop, a paced stage waits only for items that are at most this far ahead.
const PLAY_OUT: Duration = Duration::from_secs(1);
/// So that a cost which was once too high is measured again, an item is let through this often.
const PROBE_PERIOD: Duration = Duration::from_secs(1);

pub(crate) struct Intake {
    node: Arc<Node>,
    clock: Clock,
    changes: watch::Receiver<()>,
    loss: Loss,
    pub(crate) epoch: Epoch,
    pub(crate) has_ended: bool,
    last_time: Duration,
    /// The first item of those that have lately been dropped for their cost.
    dropping_since: Option<Duration>,
}

#[derive(PartialEq)]
pub(crate) enum Arrival {
    Stale,
    Next,
    AfterSeek,
}

/// An item that a stage is working on.
pub(crate) struct InHand {
    time: Duration,
    /// When it began, and for how many nanoseconds the stage had waited by then.
    timing: Option<(Time, Option<u64>)>,
}

impl Intake {
    pub(crate) fn new(node: &Arc<Node>, clock: &Clock, loss: Loss) -> Intake {
        Intake {
            node: node.clone(),
            clock: clock.clone(),
            changes: clock.changes(),
            loss,
            epoch: clock.epoch(),
            has_ended: false,
            last_time: Duration::ZERO,
            dropping_since: None,
        }
    }

    pub(crate) fn classify(&mut self, epoch: Epoch) -> Arrival {
        if epoch != self.clock.epoch() || (epoch == self.epoch && self.has_ended) {
            return Arrival::Stale;
        }
        if epoch == self.epoch {
            return Arrival::Next;
        }
        (self.epoch, self.has_ended) = (epoch, false);
        (self.last_time, self.dropping_since) = (Duration::ZERO, None);
        Arrival::AfterSeek
    }

    pub(crate) fn is_paced(&self) -> bool {
        self.node.lead().is_some()
    }

    /// Waits until a paced stage is to have the item at `time`. False if it is not to have it.
    pub(crate) async fn pace(&mut self, time: Duration) -> bool {
        let Intake { node, clock, epoch, changes, last_time, .. } = self;
        if time < clock.start() {
            return !node.is_sink.load(Relaxed);
        }
        if !clock.is_plausible(time, *last_time) {
            node.meter.bad_timestamps.add(1);
            return true;
        }
        *last_time = time;
        let is_cut = || clock.end().is_some_and(|end| time > end + PLAY_OUT);
        let position = time + node.arrival_latency();
        clock.reach(position, changes, || is_cut() || clock.epoch() != *epoch).await;
        node.meter.dropped.add(is_cut().into());
        !is_cut() && clock.epoch() == *epoch
    }

    /// Whether the rule for loss drops the item at `time`, which this then counts.
    pub(crate) fn drops(&mut self, time: Duration) -> bool {
        self.loss == Loss::DropLate && self.drops_late(time)
    }

    pub(crate) fn drops_late(&mut self, time: Duration) -> bool {
        let (now, deadline) = (self.clock.now(), self.clock.deadline(time, self.node.latency()));
        let cost = if self.is_paced() { Duration::ZERO } else { self.node.time_to_finish() };
        let is_probe =
            self.dropping_since.is_some_and(|it| time.saturating_sub(it) >= PROBE_PERIOD);
        let is_dropped = time >= self.clock.start() && now + cost * u32::from(!is_probe) > deadline;
        self.dropping_since = is_dropped.then_some(self.dropping_since.unwrap_or(time));
        self.node.meter.dropped.add(is_dropped.into());
        is_dropped
    }

    pub(crate) fn begin(&self, time: Duration) -> InHand {
        let meter = &self.node.meter;
        InHand {
            time,
            timing: meter.should_time().then(|| (self.clock.now(), Some(meter.waited.get()))),
        }
    }
}

impl InHand {
    /// For a parallel stage, whose waits are those of other workers.
    pub(crate) fn restart(&mut self, clock: &Clock) {
        self.timing = Some((clock.now(), None));
    }

    pub(crate) fn finish(self, node: &Node, clock: &Clock) {
        let is_sink = node.is_sink.load(Relaxed) && !clock.is_offline();
        node.meter.items.add(1);
        if !is_sink && self.timing.is_none() {
            return;
        }
        let now = clock.now();
        if let Some((since, waited)) = self.timing {
            let waited = Duration::from_nanos(waited.map_or(0, |it| node.meter.waited.get() - it));
            node.meter.note_cost((now - since).saturating_sub(waited));
        }
        if is_sink && self.time >= clock.start() {
            let latency = now - clock.time_of(self.time);
            node.meter.note_latency(latency, latency > node.latency());
        }
    }
}
