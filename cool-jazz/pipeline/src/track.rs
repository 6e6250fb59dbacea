//! Builds a pipeline, stage by stage.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cool_jazz::mailbox::{Overflow, Undelivered};
use cool_jazz::thread::{Control, Unstarted};
use cool_jazz::{Port, Result, StartError};
use futures::Sink;
use parking_lot::Mutex;

use crate::builder::{Builder, Settings};
use crate::clock::nanos;
use crate::error::Error;
use crate::feed::MAX_INTERLEAVE;
use crate::graph::{Node, Queue, Role, Signal};
use crate::group::{Group, Member};
use crate::item::Item;
use crate::link::{Link, Loss, Message, Size};
use crate::maps::{AnyChain, Chain, Maps};
use crate::output::{Outlet, Output};
use crate::parallel::Parallel;
use crate::runner::{Runner, Single};
use crate::section::{self, SectionIo};
use crate::stage::{Forward, Stage, from_fn};

/// The most items in a queue that is bounded by time or by bytes.
const LONG_CAPACITY: usize = 4096;
/// A paced stage's queue holds the latency's worth of items, and this for those that come unevenly.
const JITTER: Duration = Duration::from_millis(100);

/// The output of a stage, to which the next is connected. It must end in a sink, a tee or a join.
///
/// Whatever goes wrong while stages are added is the error of [`Pipeline::start`](crate::Pipeline::start).
#[must_use = "a track must end in a sink"]
pub struct Track<T> {
    builder: Arc<Builder>,
    origin: Origin<T>,
    settings: Settings,
    next: Next<T>,
}

enum Origin<T> {
    Outlet(Arc<Outlet<T>>),
    /// Their thread is given them once there are no more.
    Maps(Chain<T>, Arc<Node>, Arc<Group>, Arc<Mutex<Option<Box<dyn AnyChain>>>>),
}

/// What has been said of the next stage alone, and of its queue.
pub(crate) struct Next<T> {
    capacity: Option<usize>,
    limit: Option<(Size<T>, u64)>,
    /// It follows a source of several tracks.
    is_read_ahead: bool,
    loss: Loss,
    pub(crate) lead: Option<Duration>,
}

impl<T: Send + 'static> Track<T> {
    pub(crate) fn new(
        builder: &Arc<Builder>,
        outlet: Arc<Outlet<T>>,
        settings: Settings,
    ) -> Track<T> {
        Track {
            builder: builder.clone(),
            origin: Origin::Outlet(outlet),
            settings,
            next: Next::new(),
        }
    }

    /// Adds `stage`, as a thread called `name`.
    pub fn then<S: Stage<In = T>>(self, name: &str, stage: S) -> Track<S::Out> {
        self.add(name, 1, |thread, outlet, member, loss| {
            let body = Single::new(stage, Output::new(outlet));
            Ok(thread.spawn(Runner::new(body, member, loss)).control())
        })
    }

    /// Converts each value. Adjacent maps and filters share one thread.
    pub fn map<U: Send + 'static>(
        self,
        mut convert: impl FnMut(T) -> U + Send + 'static,
    ) -> Track<U> {
        self.filter_map(move |value| Some(convert(value)))
    }

    /// Leaves out the values that fail `test`, and sends a gap for each.
    pub fn filter(self, mut test: impl FnMut(&T) -> bool + Send + 'static) -> Track<T> {
        self.filter_map(move |value| test(&value).then_some(value))
    }

    /// A map and a filter in one.
    pub fn filter_map<U: Send + 'static>(
        self,
        convert: impl FnMut(T) -> Option<U> + Send + 'static,
    ) -> Track<U> {
        let (builder, settings) = self.context();
        let origin = match self.origin {
            Origin::Maps(chain, node, group, slot) => {
                Origin::Maps(chain.then(convert), node, group, slot)
            }
            Origin::Outlet(ref outlet) => {
                let (name, slot) =
                    (format!("{}-map", outlet.node.name), Arc::new(Mutex::new(None)));
                let (node, group, thread) = self.connect(&name, 1);
                let chain = slot.clone();
                group.add(&node, move |member| {
                    let ((thread, loss), chain) = thread.zip(chain.lock().take()).expect(IS_WHOLE);
                    Ok(thread.spawn(Runner::new(Maps::new(chain), member, loss)).control())
                });
                Origin::Maps(Chain::new(convert), node, group, slot)
            }
        };
        Track { builder, origin, settings, next: Next::new() }
    }

    /// Adds a stage of its own that converts each item, and may fail.
    pub fn try_map<U: Send + 'static>(
        self,
        name: &str,
        convert: impl FnMut(Item<T>) -> Result<U> + Send + 'static,
    ) -> Track<U> {
        self.then(name, from_fn(convert))
    }

    /// Works on several items at once, with `workers` stages from `make`. What they send goes on in the
    /// order of the items. Each sees only some of those, so it should hold none back.
    pub fn parallel<S: Stage<In = T>>(
        self,
        name: &str,
        workers: usize,
        make: impl FnMut() -> S,
    ) -> Track<S::Out> {
        let stages = std::iter::repeat_with(make).take(workers).collect();
        self.add(name, workers, |thread, outlet, member, loss| {
            let body = Parallel::new(stages, outlet, member.clone());
            Ok(thread.spawn(Runner::new(body, member, loss)).control())
        })
    }

    /// Adds a stage that is synchronous code on a kernel thread of its own, for a library that pulls its
    /// input, or state that is not `Send`. It is preempted like any other.
    ///
    /// `code` should take items until the end of the stream, and return. It is called again if a seek
    /// then brings more. Gaps do not pass through it.
    pub fn section<U: Send + 'static>(
        self,
        name: &str,
        code: impl FnMut(&SectionIo<'_, T, U>) -> Result<()> + Send + 'static,
    ) -> Track<U> {
        self.add(name, 1, |thread, outlet, member, loss| {
            let thread = thread.spawn_section(move |section| {
                section::run(section, (&member, loss), Output::new(outlet), code);
                Ok(())
            });
            Ok(thread?.control())
        })
    }

    /// Ends the track with `stage`.
    pub fn sink<S: Stage<In = T, Out = ()>>(self, name: &str, stage: S) {
        self.then(name, stage).end();
    }

    /// Ends the track with a sink that gives each item to `consume`.
    pub fn for_each(self, name: &str, consume: impl FnMut(Item<T>) -> Result<()> + Send + 'static) {
        self.try_map(name, consume).end();
    }

    /// Ends the track with a [`Sink`] of `futures`, such as a [port](cool_jazz::Port::into_sink), or the
    /// sender of a channel whose receiver is a stream. That is closed when the pipeline finishes.
    pub fn forward<S>(self, name: &str, sink: S)
    where
        S: Sink<Item<T>, Error: Into<cool_jazz::Error>> + Send + 'static,
    {
        self.sink(name, Forward::new(sink));
    }

    /// Ends the track here. Its last stage is then a sink, and whatever that sends is discarded.
    pub fn end(self) {
        let (_, outlet, settings, _) = self.into_parts();
        outlet.node.is_connected.store(true, Relaxed);
        if matches!(outlet.node.role, Role::Stage { .. }) && outlet.copy.get().is_none() {
            outlet.node.is_sink.store(true, Relaxed);
            outlet.node.set_latency(settings.latency);
        }
    }

    /// Holds each item back until `lead` before its deadline, and then gives it to the next stage.
    ///
    /// `lead` is the time that this stage needs, or the length of a device's buffer. Its queue holds the
    /// latency's worth of items. An offline pipeline is not paced.
    pub fn paced(self, lead: Duration) -> Track<T> {
        self.set(|_, next| next.lead = Some(lead))
    }

    /// Lets `items` wait before the next stage. The default is 8.
    pub fn queue(self, items: usize) -> Track<T> {
        self.set(|_, next| next.capacity = Some(items))
    }

    /// Bounds the next queue by the span of its timestamps, and to 4,096 items unless that is set too.
    pub fn queue_time(self, span: Duration) -> Track<T> {
        self.set(|_, next| next.limit = Some((Size::Time, nanos(span).max(1))))
    }

    /// Bounds the next queue by the sizes of its values, and to 4,096 items unless that is set too.
    /// It can go over by one item.
    pub fn queue_bytes(
        self,
        bytes: usize,
        size_of: impl Fn(&T) -> usize + Send + Sync + 'static,
    ) -> Track<T> {
        self.set(|_, next| next.limit = Some((Size::Bytes(Box::new(size_of)), bytes.max(1) as u64)))
    }

    /// Sets what the next queue does when its stage cannot keep up.
    pub fn loss(self, loss: Loss) -> Track<T> {
        self.set(|settings, next| {
            next.loss = loss;
            settings.capacity = if loss == Loss::KeepLatest { 1 } else { settings.capacity };
        })
    }

    /// Gives the sink in which this track ends a latency of its own. A stage that feeds several sinks
    /// goes by the least.
    pub fn latency(self, latency: Duration) -> Track<T> {
        self.set(|settings, _| settings.latency = latency)
    }

    /// Sets the priority of the later stages, which is 0 by default. A source has that of the stages that it
    /// feeds, and a join at least that of its inputs.
    pub fn priority(self, priority: i32) -> Track<T> {
        self.set(|settings, _| settings.priority = priority)
    }

    /// The same for the weight, which only some [policies](cool_jazz::policy) use.
    pub fn weight(self, weight: u32) -> Track<T> {
        self.set(|settings, _| settings.weight = weight)
    }

    pub(crate) fn read_ahead(self) -> Track<T> {
        self.set(|_, next| next.is_read_ahead = true)
    }

    /// Gives it a stage, if there would otherwise be no queue for what has been said of the next.
    pub(crate) fn with_queue(self) -> Track<T> {
        if self.next.is_plain() { self } else { self.map(|value| value) }
    }

    pub(crate) fn is_of(&self, group: &Arc<Group>) -> bool {
        match &self.origin {
            Origin::Outlet(outlet) => Arc::ptr_eq(&outlet.group, group),
            Origin::Maps(_, _, own, _) => Arc::ptr_eq(own, group),
        }
    }

    pub(crate) fn context(&self) -> (Arc<Builder>, Settings) {
        (self.builder.clone(), self.settings)
    }

    pub(crate) fn into_parts(self) -> (Arc<Builder>, Arc<Outlet<T>>, Settings, Next<T>) {
        let outlet = match self.origin {
            Origin::Outlet(outlet) => outlet,
            Origin::Maps(chain, node, group, slot) => {
                let outlet = Outlet::new(&node, &group);
                *slot.lock() = Some(chain.sending_to(Output::new(outlet.clone())));
                outlet
            }
        };
        if let Role::Source { .. } = outlet.node.role {
            outlet.node.raise_urgency(self.settings.priority, self.settings.weight);
        }
        (self.builder, outlet, self.settings, self.next)
    }

    fn set(self, change: impl FnOnce(&mut Settings, &mut Next<T>)) -> Track<T> {
        let Track { builder, origin, mut settings, mut next } = self;
        change(&mut settings, &mut next);
        let track = Track { builder, origin, settings, next };
        if let Origin::Outlet(_) = track.origin {
            return track;
        }
        let (builder, outlet, settings, next) = track.into_parts();
        Track { builder, origin: Origin::Outlet(outlet), settings, next }
    }

    fn add<U: Send + 'static>(
        self,
        name: &str,
        workers: usize,
        spawn: impl FnOnce(
            Unstarted<Message<T>>,
            Arc<Outlet<U>>,
            Member,
            Loss,
        ) -> Result<Control, StartError>
        + Send
        + 'static,
    ) -> Track<U> {
        let (builder, settings) = self.context();
        let (node, group, thread) = self.connect(name, workers);
        let outlet = Outlet::new(&node, &group);
        let track = Track::new(&builder, outlet.clone(), settings);
        group.add(&node, move |member| {
            let (thread, loss) = thread.expect(IS_WHOLE);
            spawn(thread, outlet, member, loss)
        });
        track
    }

    /// Makes the next stage's mailbox. If that fails, so has the group.
    fn connect(self, name: &str, workers: usize) -> (Arc<Node>, Arc<Group>, Option<Mailbox<T>>) {
        let (builder, from, settings, mut next) = self.into_parts();
        let is_offline = builder.main.clock.is_offline();
        next.lead = next.lead.filter(|_| !is_offline);
        let (node, group) = builder.node(name, Role::Stage { workers, lead: next.lead }, settings);
        if workers == 0 {
            group.fail(Error::new(Some(&node.name), "a parallel stage needs at least one worker"));
        }
        let (loss, capacity) = next.rule(settings, is_offline);
        let is_by_latency = next.lead.is_some() && next.capacity.is_none() && loss == Loss::Never;
        let by_latency =
            is_by_latency.then(|| (Size::Time, nanos(settings.latency.saturating_add(JITTER))));
        let (size, limit) =
            next.take_limit(&node, &group).or(by_latency).unwrap_or((Size::Nothing, u64::MAX));
        let counted = Arc::downgrade(&node);
        let thread = builder.thread(&node).capacity(capacity).overflow(loss.overflow());
        let thread = thread.on_undelivered(move |message: Message<T>, why| {
            if why == Undelivered::Overflow && message.is_item() {
                counted.upgrade().inspect(|node| node.meter.dropped.add(1));
            }
        });
        let mailbox = group.check(&node, thread.prepare()).and_then(|thread| {
            let port = thread.port();
            let marks = || port.input(|mark| mark).overflow(Overflow::DropOldest).open();
            let marks = group.check(&node, (loss != Loss::Never).then(marks).transpose())?;
            let queue = Queue::between(&from.node, &node, capacity, limit);
            from.connect(Link::new((queue, node.clone()), (port.clone(), marks), size), &group);
            node.on_signal.get_or_init(|| Box::new(move |signal| pass_on(signal, &port)));
            Some((thread, loss))
        });
        (node, group, mailbox)
    }
}

type Mailbox<T> = (Unstarted<Message<T>>, Loss);

const IS_WHOLE: &str = "a group starts only if it has been built whole";

fn pass_on<T: Send + 'static>(signal: Signal, port: &Port<Message<T>>) {
    match signal {
        Signal::Seek(epoch) => _ = port.flush(move |message| message.epoch < epoch),
        Signal::Hurry(priority) => {
            _ = port
                .send(Message::nothing())
                .priority(priority)
                .deadline(Duration::ZERO)
                .overtake()
                .try_now()
        }
        Signal::Stop => {}
        Signal::Close => _ = port.send(Message::close()).inherit_nothing().overtake().try_now(),
    }
}

impl<T> Next<T> {
    fn new() -> Next<T> {
        Next { capacity: None, limit: None, is_read_ahead: false, loss: Loss::Never, lead: None }
    }

    fn is_plain(&self) -> bool {
        (self.capacity, self.lead, self.loss, self.is_read_ahead)
            == (None, None, Loss::Never, false)
            && self.limit.is_none()
    }

    /// What bounds the queue apart from its number of items, if anything has been said of that.
    pub(crate) fn take_limit(&mut self, node: &Node, group: &Group) -> Option<(Size<T>, u64)> {
        if self.limit.is_some() && self.loss != Loss::Never {
            group.fail(Error::new(
                Some(&node.name),
                "a queue that drops can be bounded only by `queue`",
            ));
        }
        let is_read_ahead = self.is_read_ahead && self.loss == Loss::Never;
        self.limit.take().or(is_read_ahead.then(|| (Size::Time, nanos(MAX_INTERLEAVE))))
    }

    /// The queue's rule for loss, and how many items it holds.
    pub(crate) fn rule(&self, settings: Settings, is_offline: bool) -> (Loss, usize) {
        let is_long = self.limit.is_some()
            || self.lead.is_some()
            || (self.is_read_ahead && self.loss != Loss::KeepLatest);
        let capacity =
            self.capacity.unwrap_or(if is_long { LONG_CAPACITY } else { settings.capacity });
        match self.loss {
            _ if is_offline => (Loss::Never, capacity),
            // The newest item is not yet due there.
            Loss::KeepLatest if self.lead.is_some() => (Loss::DropLate, capacity),
            loss => (loss, capacity),
        }
    }
}

impl<T> fmt::Debug for Track<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let node = match &self.origin {
            Origin::Outlet(outlet) => &outlet.node,
            Origin::Maps(_, node, ..) => node,
        };
        f.debug_tuple("Track").field(&node.name).finish()
    }
}
