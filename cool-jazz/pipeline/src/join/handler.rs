//! The thread of a join or a merge.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cool_jazz::sync::SemaphorePermit;
use cool_jazz::thread::Control;
use cool_jazz::{Context, Flow, Handler, Result, time};

use crate::align::Aligner;
use crate::clock::Epoch;
use crate::graph::{Queue, Ticket};
use crate::group::Member;
use crate::intake::{Arrival, Intake};
use crate::item::Item;
use crate::link::{Content, Loss, Message};
use crate::output::Output;
use crate::stall;

pub(super) enum Event<T> {
    From(usize, Message<T>),
    Added(usize, Input),
    Removed(usize),
    NoMoreInputs,
    Timer,
    /// It only makes the stage run, as it must after a seek.
    Nothing,
    Close,
}

pub(super) struct Input {
    pub(super) queue: Arc<Queue>,
    /// What the queue's limit may grow to.
    pub(super) max_limit: u64,
    pub(super) loss: Loss,
    pub(super) last_time: Duration,
    /// It comes from another branch, and goes with that.
    pub(super) is_attached: bool,
}

pub(super) struct Rule<T, U> {
    /// Makes what is sent out of the items that have one timestamp.
    pub(super) combine: fn(Vec<T>) -> Vec<U>,
    /// Whether an item is sent on even if a later one has been.
    pub(super) keeps_late: bool,
    /// If its inputs are out of order: for how long after its timestamp an item is held.
    pub(super) hold: Option<Duration>,
}

pub(super) struct Join<T, U> {
    rule: Rule<T, U>,
    aligner: Aligner<(T, Option<Ticket>)>,
    inputs: BTreeMap<usize, Input>,
    may_get_inputs: bool,
    /// The latest timestamp that it has sent on.
    sent: Option<Duration>,
    /// Offline, while some queue is full: how long to wait before it looks for a stall.
    stall_check: Option<Duration>,
    intake: Intake,
    timer: Option<Timer>,
    out: Output<U>,
    running: Option<SemaphorePermit>,
    member: Member,
}

struct Timer {
    position: Duration,
    task: Control,
}

impl<T: Send + 'static, U: Send + 'static> Join<T, U> {
    pub(super) fn new(rule: Rule<T, U>, mut out: Output<U>, member: Member) -> Join<T, U> {
        let intake = Intake::new(&member.node, member.clock(), Loss::Never);
        out.begin(intake.epoch);
        let (aligner, timer) = (Aligner::new([]), None);
        let (inputs, sent, stall_check, running) = Default::default();
        Join {
            rule,
            aligner,
            inputs,
            may_get_inputs: true,
            sent,
            stall_check,
            intake,
            timer,
            out,
            running,
            member,
        }
    }

    /// Whether `epoch` is the present one, and its stream has not ended.
    fn enter(&mut self, epoch: Epoch) -> bool {
        let arrival = self.intake.classify(epoch);
        if arrival == Arrival::AfterSeek {
            (self.aligner, self.sent) = (Aligner::new(self.inputs.keys().copied()), None);
            self.out.begin(epoch);
            (self.timer, self.stall_check) = (None, None);
        }
        arrival != Arrival::Stale
    }

    /// This gives the ticket of a message that it has not kept.
    fn take(
        &mut self,
        index: usize,
        Message { epoch, content, mut ticket }: Message<T>,
    ) -> Option<Ticket> {
        let (true, true) = (self.enter(epoch), self.aligner.is_open(index)) else { return ticket };
        let (input, clock) = (self.inputs.get_mut(&index)?, self.member.clock());
        // One timestamp that is far out of line must not make its input's next items late.
        if let Content::Item(Item { time, .. }) | Content::Gap(time) = content
            && self.rule.hold.is_none()
            && clock.is_plausible(time, std::mem::replace(&mut input.last_time, time))
        {
            self.aligner.advance(index, time);
        }
        match content {
            Content::Item(item) => {
                if !self.rule.keeps_late && Some(item.time) <= self.sent {
                    self.member.node.meter.dropped.add(1);
                } else if input.loss != Loss::DropLate || !self.intake.drops_late(item.time) {
                    let busy = input.queue.ticket(None);
                    ticket.iter_mut().for_each(Ticket::hold);
                    self.aligner.hold(index, item.time, clock.position(), (item.value, ticket));
                    if clock.is_offline() && input.queue.is_at_limit() {
                        self.stall_check.get_or_insert(stall::next_check(Duration::ZERO));
                    }
                    return Some(busy);
                }
            }
            Content::Gap(_) => {}
            Content::End | Content::Close => self.aligner.end(index),
        }
        ticket
    }

    /// Sends on whatever every input has reached.
    async fn advance(&mut self) {
        if !self.enter(self.member.clock().epoch()) {
            return;
        }
        let settled = self.aligner.settled();
        while self.aligner.head().is_some_and(|(time, _)| Some(time) <= settled.max(self.sent)) {
            self.send_head().await;
        }
        if self.aligner.has_ended() && !self.may_get_inputs {
            self.intake.has_ended = true;
            self.out.pass(Content::End).await;
            self.member.note_end(self.intake.epoch);
        } else if let Some(time) =
            settled.filter(|_| settled > self.sent && !self.aligner.has_ended())
        {
            self.sent = settled;
            self.out.gap(time).await;
        }
    }

    async fn send_head(&mut self) {
        let Some((time, held)) = self.aligner.pop() else { return };
        let (values, _tickets): (Vec<_>, Vec<_>) = held.into_iter().unzip();
        self.sent = self.sent.max(Some(time));
        for value in (self.rule.combine)(values) {
            let in_hand = self.intake.begin(time);
            self.out.send(time, value).await;
            in_hand.finish(&self.member.node, self.member.clock());
        }
    }

    /// The position at which it stops waiting for the inputs that lack its earliest timestamp, so that later stages have time.
    fn gives_up_at(&self) -> Option<Duration> {
        let (node, clock) = (&self.member.node, self.member.clock());
        let (time, arrived) = self.aligner.head().filter(|_| !clock.is_offline())?;
        if let Some(hold) = self.rule.hold {
            return Some(time.saturating_add(hold));
        }
        let margin = (node.latency() / 4).max(node.time_to_finish() * 3 / 2);
        let patience = node.latency().saturating_sub(margin);
        Some(match time.saturating_add(patience) {
            _ if time < clock.start() => Duration::ZERO,
            // All is late, and the others are probably just behind.
            position if position < arrived => arrived + patience / 4,
            position => position,
        })
    }

    /// Makes room in the full queues, if the inputs that it waits for are held up behind those.
    async fn end_any_stall(&mut self, waited: Duration) {
        let full = Vec::from_iter(self.inputs.values().filter(|input| input.queue.is_at_limit()));
        self.stall_check = (!full.is_empty()).then(|| stall::next_check(waited));
        if full.is_empty() || !stall::is_starved(&self.member.node) {
            return;
        }
        self.stall_check = Some(stall::next_check(Duration::ZERO));
        let (small, grown): (Vec<_>, Vec<_>) =
            full.into_iter().partition(|it| it.queue.limit() < it.max_limit);
        small.iter().for_each(|it| it.queue.set_limit(it.max_limit.min(2 * it.queue.limit())));
        let grown =
            Vec::from_iter(grown.iter().filter(|_| small.is_empty()).map(|it| it.queue.clone()));
        for queue in grown {
            while queue.used() > queue.limit() / 2 && self.aligner.head().is_some() {
                self.send_head().await;
            }
        }
    }

    async fn on_timer(&mut self) {
        self.timer = None;
        if let Some(waited) = self.stall_check {
            return self.end_any_stall(waited).await;
        }
        let clock = self.member.clock().clone();
        while self.gives_up_at().is_some_and(|position| clock.reaches_at(position) <= clock.now()) {
            self.send_head().await;
        }
    }

    /// A task does the waiting, since the clock may stand or move meanwhile.
    fn set_timer(&mut self, cx: &Context<Event<T>>) -> Result<()> {
        let Some(position) = self.gives_up_at().or(self.stall_check.map(|_| Duration::ZERO)) else {
            return Ok(());
        };
        let (None, Some(port)) =
            (self.timer.as_ref().filter(|it| it.position <= position), cx.port())
        else {
            return Ok(());
        };
        let (node, clock, delay) =
            (&self.member.node, self.member.clock().clone(), self.stall_check);
        let deadline = clock.deadline(self.aligner.head().unwrap_or_default().0, node.latency());
        let task = cx.runtime().task(&*node.name).deadline(deadline);
        let task = task.priority(node.priority.load(Relaxed)).weight(node.weight.load(Relaxed));
        let task = task.spawn(async move {
            match delay {
                Some(delay) => time::sleep(delay).await,
                None => clock.reach(position, &mut clock.changes(), || false).await,
            }
            let _ = port.send(Event::Timer).await;
        })?;
        self.timer = Some(Timer { position, task: task.control() });
        Ok(())
    }
}

impl<T: Send + 'static, U: Send + 'static> Handler for Join<T, U> {
    type Message = Event<T>;

    async fn start(&mut self, _: &mut Context<Event<T>>) -> Result<()> {
        self.running = Some(self.member.node.running.acquire().await);
        Ok(())
    }

    async fn handle(&mut self, event: Event<T>, cx: &mut Context<Event<T>>) -> Result<Flow> {
        let mut _busy = None;
        self.enter(self.member.clock().epoch());
        match event {
            Event::From(index, message) => _busy = self.take(index, message),
            Event::Added(index, input) => {
                self.aligner.add(index);
                self.inputs.insert(index, input);
            }
            Event::Removed(index) => {
                self.aligner.end(index);
                self.inputs
                    .remove(&index)
                    .filter(|it| it.is_attached)
                    .inspect(|it| it.queue.remove());
            }
            Event::NoMoreInputs => self.may_get_inputs = false,
            Event::Timer => self.on_timer().await,
            Event::Nothing => {}
            Event::Close => return Ok(Flow::Stop),
        }
        self.advance().await;
        self.set_timer(cx).map(|()| Flow::Continue)
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.task.terminate();
    }
}
