//! Stages that bring several tracks together by their timestamps.

mod handler;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cool_jazz::Port;
use cool_jazz::mailbox::{Overflow, Undelivered};

use self::handler::{Event, Input, Join, Rule};
use crate::builder::{Builder, Settings};
use crate::error::Error;
use crate::graph::{Node, Queue, Role, Signal};
use crate::group::Group;
use crate::link::{Link, Loss, Message, Size};
use crate::output::{Outlet, Output};
use crate::track::Track;

/// How many items of one input a join holds at the most, and a merge, whose items are usually coded.
const MAX_JOINED: u64 = 512;
const MAX_MERGED: u64 = 4096;

/// Adds tracks to a [merge](crate::Pipeline::merge) or a [join](crate::Pipeline::join), before it starts
/// or in a [branch](crate::Run::attach). That stage ends once this has been dropped and they have all ended.
pub struct Inputs<T> {
    /// Dropping it tells the stage.
    port: Option<Port<Event<T>>>,
    node: Arc<Node>,
    group: Arc<Group>,
    max_held: u64,
    count: AtomicUsize,
}

enum Side<A, B> {
    Left(A),
    Right(B),
}

impl<T: Send + 'static> Inputs<T> {
    pub(crate) fn merge(
        builder: &Arc<Builder>,
        name: &str,
        settings: Settings,
    ) -> (Inputs<T>, Track<T>) {
        Inputs::new(
            builder,
            name,
            settings,
            Rule { combine: |values| values, keeps_late: true, hold: None },
        )
    }

    pub(crate) fn join(
        builder: &Arc<Builder>,
        name: &str,
        settings: Settings,
    ) -> (Inputs<T>, Track<Vec<T>>) {
        Inputs::new(
            builder,
            name,
            settings,
            Rule { combine: |values| vec![values], keeps_late: false, hold: None },
        )
    }

    fn new<U: Send + 'static>(
        builder: &Arc<Builder>,
        name: &str,
        settings: Settings,
        mut rule: Rule<T, U>,
    ) -> (Inputs<T>, Track<U>) {
        let (node, group) = builder.node(name, Role::Stage { workers: 1, lead: None }, settings);
        let (outlet, counted) = (Outlet::new(&node, &group), Arc::downgrade(&node));
        let max_held = if rule.keeps_late { MAX_MERGED } else { MAX_JOINED };
        rule.keeps_late |= group.clock.is_offline();
        let thread = builder.thread(&node).on_undelivered(move |event: Event<T>, why| {
            if why == Undelivered::Overflow && matches!(&event, Event::From(_, it) if it.is_item())
            {
                counted.upgrade().inspect(|node| node.meter.dropped.add(1));
            }
        });
        let port = group.check(&node, thread.prepare()).and_then(|thread| {
            let (port, out) = (thread.port(), Output::new(outlet.clone()));
            let inputs = port.input(|event| event).on_end(Event::NoMoreInputs).open();
            node.on_signal.get_or_init(|| Box::new(move |signal| pass_on(signal, &port)));
            group.add(&node, |member| Ok(thread.spawn(Join::new(rule, out, member)).control()));
            group.check(&node, inputs)
        });
        (
            Inputs { port, node, group, max_held, count: 0.into() },
            Track::new(builder, outlet, settings),
        )
    }

    /// Makes `track` the next input.
    pub fn add(&self, track: Track<T>) {
        self.add_as(track, |value| value);
    }

    fn add_as<A: Send + 'static>(&self, track: Track<A>, convert: fn(A) -> T) {
        let (group, node) = (track.context().0.building(), &self.node);
        // A branch needs a stage of its own, whose end takes it away.
        let has_stage = track.is_of(&group) || Arc::ptr_eq(&group, &self.group);
        let (_, from, settings, mut next) =
            if has_stage { track } else { track.map(|it| it) }.into_parts();
        let Some(port) = &self.port else { return };
        if next.lead.is_some() {
            return group
                .fail(Error::new(Some(&node.name), "its inputs cannot be paced; pace its output"));
        }
        node.raise_urgency(settings.priority, settings.weight);
        let (loss, capacity) = next.rule(settings, group.clock.is_offline());
        let (size, limit, max_limit) = match next.take_limit(node, &group) {
            Some((size, limit)) => (size, limit, limit),
            // Offline it grows only as needed, or a quick source would fill it for nothing.
            None if group.clock.is_offline() => {
                (Size::Items, capacity as u64, self.max_held.max(capacity as u64))
            }
            None => (Size::Items, self.max_held.max(capacity as u64), 0),
        };
        let queue = Queue::between(&from.node, node, capacity, limit);
        let (index, is_attached) =
            (self.count.fetch_add(1, Relaxed), !Arc::ptr_eq(&group, &self.group));
        let input =
            || port.input(move |message: Message<A>| Event::From(index, message.map(convert)));
        let items =
            input().capacity(capacity).overflow(loss.overflow()).on_end(Event::Removed(index));
        let marks = (loss != Loss::Never).then(|| input().overflow(Overflow::DropOldest).open());
        let added = Event::Added(
            index,
            Input { queue: queue.clone(), max_limit, loss, is_attached, last_time: Duration::ZERO },
        );
        let is_added = port.send(added).overtake().try_now().is_ok();
        let ports = items.open().and_then(|items| Ok((items, marks.transpose()?))).ok();
        match ports.filter(|_| is_added) {
            Some(ports) => from.connect(Link::new((queue, node.clone()), ports, size), &group),
            None => {
                group.fail(Error::new(Some(&node.name), "it has ended, and takes no more inputs"))
            }
        }
        if is_attached {
            self.group.add_dependent(&group);
        }
    }
}

fn pass_on<T: Send + 'static>(signal: Signal, port: &Port<Event<T>>) {
    let event = match signal {
        Signal::Seek(epoch) => {
            port.flush(move |event| matches!(event, Event::From(_, it) if it.epoch < epoch));
            Event::Nothing
        }
        Signal::Hurry(priority) => {
            let send = port.send(Event::Nothing).priority(priority).deadline(Duration::ZERO);
            return drop(send.overtake().try_now());
        }
        Signal::Stop => Event::NoMoreInputs,
        Signal::Close => Event::Close,
    };
    let _ = port.send(event).inherit_nothing().overtake().try_now();
}

impl<A: Send + 'static> Track<A> {
    /// Pairs the items of two tracks that have the same timestamp.
    ///
    /// A side is `None` once it is known to have no such item: it has sent a later one, a gap or its end.
    /// In real time the join also gives up on a silent side, early enough for the later stages, and after
    /// three quarters of the latency at the most. An item that comes after that is dropped and counted.
    pub fn join<B: Send + 'static>(
        self,
        name: &str,
        other: Track<B>,
    ) -> Track<(Option<A>, Option<B>)> {
        let (builder, settings) = self.context();
        let rule = Rule { combine: pair_up, keeps_late: false, hold: None };
        let (inputs, joined) = Inputs::new(&builder, name, settings, rule);
        inputs.add_as(self, Side::Left);
        inputs.add_as(other, Side::Right);
        joined
    }

    /// Puts a live track in the order of its timestamps, as a jitter buffer does.
    ///
    /// Each item is held until the clock is `hold` past its timestamp, or until the end of the stream. One that
    /// comes later is sent on at once. It holds up to 4,096 items, and offline goes by that limit alone.
    pub fn reorder(self, name: &str, hold: Duration) -> Track<A> {
        let (builder, settings) = self.context();
        let rule = Rule { combine: |values| values, keeps_late: true, hold: Some(hold) };
        let (inputs, sorted) = Inputs::new(&builder, name, settings, rule);
        inputs.add(self);
        sorted
    }
}

fn pair_up<A, B>(sides: Vec<Side<A, B>>) -> Vec<(Option<A>, Option<B>)> {
    let (mut pairs, mut rights) = (Vec::new(), 0);
    for side in sides {
        match side {
            Side::Left(left) => pairs.push((Some(left), None)),
            Side::Right(right) => {
                pairs.resize_with(pairs.len().max(rights + 1), Default::default);
                pairs[rights].1 = Some(right);
                rights += 1;
            }
        }
    }
    pairs
}

impl<T> fmt::Debug for Inputs<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Inputs").field(&self.node.name).finish()
    }
}
