//! A message's way into an input: it inherits, gets a permit, passes the flushes that it has missed
//! while it waited for that, and is posted.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use sched_policies::{Constraint, ThreadId};

use crate::mailbox_rules::{Late, Undelivered};
use crate::records::MessageSpan;
use crate::scheduler::Scheduler;
use crate::scheduler::deferred::Deferred;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::{EnvelopeId, InputId, WaitId};
use crate::scheduler::mailbox::{FlushFilter, FlushMark, Kind, UndeliveredHook};
use crate::scheduler::waits::Wake;

/// The options of one send.
pub(crate) struct SendOptions {
    pub(crate) constraint: Constraint,
    pub(crate) is_barrier: bool,
    pub(crate) mode: SendMode,
    /// If not, the constraint is empty and need not be copied.
    pub(crate) has_options: bool,
    pub(crate) inheritance: Inheritance,
}

/// How a message gets into its mailbox.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SendMode {
    Normal,
    /// It gets in even if there is no room, and is not dropped to make some.
    Forced,
    /// As `Forced`, and to the front. It is a barrier.
    Overtaking,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Inheritance {
    Pending,
    /// The constraint has inherited all that it will.
    Complete,
    /// The same, and it carries the sender's current message onward.
    Forward,
}

/// One send. Unless it [is idle](Outgoing::is_idle), it must be [cancelled](Scheduler::cancel_send)
/// before it is dropped.
#[repr(C)] // Otherwise a new one is built on the stack and copied twice.
pub(crate) struct Outgoing {
    pub(crate) options: SendOptions,
    /// The call that it is the request of. It is cleared on posting if that has been answered.
    pub(crate) call: Option<WaitId>,
    pub(super) input: InputId,
    stage: Stage,
}

#[derive(Clone, Copy)]
enum Stage {
    Idle,
    Waiting(WaitId),
    /// It has room, and perhaps flushes to pass.
    Permitted(Option<FlushMark>),
}

/// Who sends.
pub(crate) struct Sender<'a> {
    /// `None` unless it is a thread of this runtime.
    pub(crate) thread: Option<ThreadId>,
    /// Taken if the send has to wait. Without one, it does not.
    pub(crate) wake: &'a mut Option<Wake>,
    pub(crate) span: &'a mut Option<Arc<MessageSpan>>,
}

/// What a sender has to put in the room that it gets.
pub(crate) enum Offered<'a> {
    /// An `Option<M>`.
    Message(&'a mut dyn Any),
    /// A message that is converted once there is room.
    Unconverted,
    /// Nothing yet. What is made later is newer than any flush.
    Nothing,
}

#[must_use]
pub(crate) enum Sent {
    Posted,
    /// It has room, and the message is to be [committed](Scheduler::commit). The hook is given now,
    /// as the thread may have ended by then.
    Permitted(Option<UndeliveredHook>),
    Waiting,
    Full,
    Closed,
    SelfCall,
}

#[must_use]
pub(crate) enum Committed {
    Posted,
    /// The message has to be tested, and then committed again.
    Missed(FlushFilter),
    /// It has been counted, and is for the hook.
    Dropped(Undelivered),
}

/// The answer to a request for a permit, which is room for one message.
#[must_use]
pub(super) enum Acquired {
    /// The caller must post a message or release the permit.
    Yes,
    /// The caller may wait.
    NotYet,
    /// The input is full and makes no sender wait.
    Refused,
    Closed,
}

impl SendOptions {
    pub(crate) const NONE: SendOptions = SendOptions {
        constraint: Constraint::NONE,
        is_barrier: false,
        mode: SendMode::Normal,
        has_options: false,
        inheritance: Inheritance::Pending,
    };
}

impl Outgoing {
    #[inline(always)]
    pub(crate) fn new(input: InputId) -> Outgoing {
        Outgoing { options: SendOptions::NONE, call: None, input, stage: Stage::Idle }
    }

    #[inline]
    pub(crate) fn input(&self) -> InputId {
        self.input
    }

    /// Whether it has neither a permit nor a place among the waiting senders.
    #[inline]
    pub(crate) fn is_idle(&self) -> bool {
        matches!(self.stage, Stage::Idle)
    }
}

impl Scheduler {
    /// Takes a send as far as it can go. It is called again after [`Sent::Waiting`], and to fill a
    /// reservation.
    pub(crate) fn send(&mut self, send: &mut Outgoing, sender: Sender, offered: Offered) -> Sent {
        let receiver = self.mailboxes[send.input].receiver();
        let wait = match send.stage {
            Stage::Permitted(_) if receiver.is_none() => return Sent::Closed,
            Stage::Permitted(_) => return self.fill_permit(send, sender, offered),
            Stage::Waiting(wait) => Some(wait),
            Stage::Idle => None,
        };
        self.inherit_once(&mut send.options, sender.thread, receiver);
        if send.call.is_some() && sender.thread.is_some() && receiver == sender.thread {
            return Sent::SelfCall;
        }
        let way = (send.input, sender.thread);
        let refusal = match self.acquire_permit(way, &send.options, wait) {
            Acquired::Yes => {
                let is_flushable =
                    !(send.options.is_barrier || matches!(offered, Offered::Nothing));
                let missed = wait.filter(|_| is_flushable).and_then(|it| self.take_missed(it));
                wait.inspect(|&wait| self.end_wait(wait));
                send.stage = Stage::Permitted(missed);
                return self.fill_permit(send, sender, offered);
            }
            Acquired::NotYet => {
                let Some(wake) = sender.wake.take() else { return Sent::Full };
                send.stage = Stage::Waiting(self.wait_for_permit(way, &send.options, wait, wake));
                return Sent::Waiting;
            }
            Acquired::Refused => Sent::Full,
            Acquired::Closed => Sent::Closed,
        };
        self.cancel_send(send);
        refusal
    }

    /// Posts the `Option<M>` in `message` after [`Sent::Permitted`], unless the last flush that it had
    /// missed has found it unwanted. If the port has closed since, the message counts as dropped,
    /// because a converted one cannot go back.
    pub(crate) fn commit(
        &mut self,
        send: &mut Outgoing,
        sender: Sender,
        message: &mut dyn Any,
        is_flushed: bool,
    ) -> Committed {
        if let Stage::Permitted(mark) = &mut send.stage
            && !is_flushed
            && let Some(filter) = self.next_missed_flush(mark)
        {
            return Committed::Missed(filter);
        }
        let why = match self.mailboxes[send.input].receiver() {
            _ if is_flushed => Undelivered::Flushed,
            Some(_) => {
                self.post(send, sender, message);
                return Committed::Posted;
            }
            None => Undelivered::Ended,
        };
        self.mailboxes.count_dropped(send.input);
        if let Some(thread) = self.mailboxes[send.input].thread() {
            self.trace(thread, None, Decision::Drop(why.text()));
        }
        self.cancel_send(send);
        send.call = None;
        Committed::Dropped(why)
    }

    /// Gives up the wait or the permit of `send`.
    pub(crate) fn cancel_send(&mut self, send: &mut Outgoing) {
        match std::mem::replace(&mut send.stage, Stage::Idle) {
            Stage::Idle => {}
            Stage::Waiting(wait) => self.end_wait(wait),
            Stage::Permitted(mark) => {
                mark.inspect(|&mark| self.release_flush_mark(mark));
                self.release_permit(send.input);
            }
        }
    }

    /// Completes the constraint of `send` for an admission test, and tells how many messages are pending
    /// at its input, and their expected cost. `None` if that is closed.
    pub(crate) fn begin_admission(
        &mut self,
        send: &mut Outgoing,
        sender: Option<ThreadId>,
    ) -> Option<(usize, Duration)> {
        let input = &self.mailboxes[send.input];
        self.inherit_once(&mut send.options, sender, input.receiver());
        input.is_open().then(|| input.load())
    }

    /// Whether posting needs the time: for a release, or to tell whether the message is late.
    #[inline]
    pub(crate) fn is_time_needed_to_post(&self, send: &Outgoing) -> bool {
        let minds_lateness = |thread| self.threads[thread].mailbox.late != Late::Keep;
        send.options.constraint.release().is_some()
            || self.mailboxes[send.input].thread().is_some_and(minds_lateness)
    }

    /// Has a send from `sender` to `to` inherit, unless it has. Either may be of another runtime.
    pub(crate) fn inherit_once(
        &self,
        options: &mut SendOptions,
        sender: Option<ThreadId>,
        to: Option<ThreadId>,
    ) {
        if let Some(sender) = sender.filter(|_| options.inheritance == Inheritance::Pending) {
            (options.inheritance, options.has_options) = (Inheritance::Complete, true);
            self.inherit(&mut options.constraint, sender, to);
        }
    }

    /// Completes a constraint on its way from `sender` to `to`, if that is a thread here.
    #[inline]
    pub(crate) fn inherit(
        &self,
        constraint: &mut Constraint,
        sender: ThreadId,
        to: Option<ThreadId>,
    ) {
        if let Some(current) = self.threads[sender].active_envelope()
            && to != Some(sender)
        {
            constraint.inherit(&self.mailboxes[current].constraint);
        }
    }

    fn fill_permit(&mut self, send: &mut Outgoing, sender: Sender, offered: Offered) -> Sent {
        match (send.stage, offered) {
            (Stage::Permitted(None), Offered::Message(message)) => {
                self.post(send, sender, message);
                Sent::Posted
            }
            (_, Offered::Nothing) => Sent::Permitted(None),
            _ => {
                Sent::Permitted(self.mailboxes[send.input].thread().and_then(|it| self.hook_of(it)))
            }
        }
    }

    /// The input is open, and `send` has a permit and no flush to pass.
    fn post(&mut self, send: &mut Outgoing, sender: Sender, message: &mut dyn Any) {
        let (input, options) = (&self.mailboxes[send.input], &mut send.options);
        let thread = input.thread().expect("an open input has a thread");
        let drops = input.drops() && options.mode == SendMode::Normal;
        let ignores_constraints = self.threads[thread].mailbox.ignores_constraints();
        let kind = match (options.is_barrier, drops) {
            (true, _) => Kind::Barrier,
            (false, true) => Kind::Evictable,
            (false, false) => Kind::Plain,
        };
        let id = self.mailbox(thread).admit(send.input, message, kind, |constraint| {
            if options.has_options {
                constraint.take_from(&mut options.constraint);
            }
        });
        send.stage = Stage::Idle;
        if ignores_constraints {
            self.disregard_constraint(id);
        }
        self.note_origin(sender.thread, sender.span);
        self.trace(thread, Some(id), Decision::Send);
        match options.mode {
            SendMode::Overtaking => self.overtake(id),
            _ => self.submit(id),
        }
        // It may have expired on arrival, or be the one to make room.
        let survivor = |it: &Scheduler| it.mailboxes.get(id).map(|_| id);
        if drops && self.mailboxes[send.input].is_overfull() {
            let own = survivor(self).filter(|_| !options.is_barrier);
            let victim = self.mailboxes[send.input].first_evictable().or(own);
            victim.inspect(|&victim| self.discard(victim, Undelivered::Overflow));
        }
        let Some(id) = survivor(self) else { return send.call = None };
        send.call = send.call.filter(|&call| self.note_request(call, sender.thread, id));
        if let (Some(forwarder), Inheritance::Forward) = (sender.thread, options.inheritance) {
            self.note_pool_forward(forwarder, thread);
            self.note_forward(forwarder, id);
        }
    }

    /// Strips the deadline, the priority and the custom data from an envelope that is yet to be ranked.
    pub(super) fn disregard_constraint(&mut self, id: EnvelopeId) {
        let constraint = &mut self.mailboxes[id].constraint;
        // The copy keeps the custom data from being dropped under the lock.
        let original = constraint.has_annotations().then(|| constraint.clone());
        constraint.disregard();
        self.deferred.extend(original.map(Deferred::DropConstraint));
    }
}
