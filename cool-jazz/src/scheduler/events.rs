//! The scheduler's decisions, queued with their own time for whoever emits them.

use std::sync::Arc;

use sched_policies::{ThreadId, Time, Urgency, Why};

use super::envelope::EnvelopeId;
use super::observe::Observers;
use super::threads::{Tcb, TcbState};
use super::wait_graph::WaitEdge;
use super::{Deferred, EdgeId, Scheduler, WaitId, WaitKind};

/// Decisions beyond this many are counted as lost, so a slow subscriber costs bounded memory.
const CAPACITY: usize = 1 << 16;

#[derive(Clone, Copy)]
pub(crate) enum Decision {
    Ready(Why),
    Dispatch {
        processor: usize,
        reason: &'static str,
    },
    Block {
        is_declared: bool,
    },
    /// A wait for another thread has begun. `resource` tells it from the others, and for a lock is
    /// the same for all its waiters and holders.
    Wait {
        on: WaitKind,
        resource: u32,
        holder: Option<ThreadId>,
    },
    WaitEnded {
        on: WaitKind,
        resource: u32,
    },
    /// It holds a lock that is waited for.
    Hold {
        resource: u32,
    },
    /// Its urgency is now that of this thread, or is its own again.
    Inherit {
        from: Option<ThreadId>,
    },
    Finish,
    Miss,
    Drop(&'static str),
    /// Ticks that were passed over.
    Skip(u64),
    // The rest are for the observers, and mean what their namesakes in a trace do.
    Start,
    End,
    Pause,
    Rerank,
    Send,
    Release,
    Take,
    Forward,
    Save,
    Withdraw,
    Enter,
    LetGo {
        resource: u32,
    },
    Alarm {
        due: Time,
    },
    Stall,
    Delay,
}

/// Which kinds of decision anybody listens to.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct EventKinds {
    pub(crate) ready: bool,
    pub(crate) dispatch: bool,
    pub(crate) block: bool,
    pub(crate) wait: bool,
    pub(crate) inherit: bool,
    pub(crate) finish: bool,
    pub(crate) miss: bool,
    pub(crate) drop: bool,
}

pub(crate) struct Event {
    pub(crate) at: Time,
    pub(crate) decision: Decision,
    pub(crate) thread: ThreadId,
    pub(crate) name: Option<Arc<str>>,
    pub(crate) urgency: Urgency,
    pub(crate) deadline: Option<Time>,
    pub(crate) priority: Option<i32>,
    pub(crate) label: Option<Arc<str>>,
}

#[derive(Default)]
pub(super) struct EventQueue {
    /// A subscriber listens, or there are observers.
    is_on: bool,
    is_listened_to: bool,
    pub(super) observers: Option<Box<Observers>>,
    kinds: EventKinds,
    queue: Vec<Event>,
    lost: u64,
    is_collector_waiting: bool,
}

impl EventQueue {
    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.is_on
    }
}

impl Scheduler {
    pub(crate) fn listen_to(&mut self, kinds: EventKinds) {
        (self.events.kinds, self.events.is_listened_to) = (kinds, kinds != EventKinds::default());
        self.update_events_on();
    }

    pub(super) fn update_events_on(&mut self) {
        self.events.is_on = self.events.is_listened_to || self.events.observers.is_some();
        self.update_time_exactness();
    }

    /// Trades the queued events for the empty `spare`, and tells how many were lost after them.
    pub(crate) fn swap_events(&mut self, spare: &mut Vec<Event>) -> u64 {
        std::mem::swap(&mut self.events.queue, spare);
        std::mem::take(&mut self.events.lost)
    }

    /// Asks for [`Deferred::WakeCollector`] at the next event.
    pub(crate) fn await_events(&mut self) {
        self.events.is_collector_waiting = true;
    }

    #[inline(always)]
    pub(super) fn trace(
        &mut self,
        thread: ThreadId,
        envelope: Option<EnvelopeId>,
        decision: Decision,
    ) {
        if self.events.is_on {
            self.record(thread, envelope, decision);
        }
    }

    #[inline]
    pub(super) fn trace_envelope(&mut self, envelope: EnvelopeId, decision: Decision) {
        if self.events.is_on {
            self.record(self.envelopes[envelope].thread, Some(envelope), decision);
        }
    }

    /// Tells what becomes of the current message, if there is one.
    #[inline]
    pub(super) fn trace_current(&mut self, thread: ThreadId, decision: Decision) {
        if self.events.is_on && self.threads[thread].current_message.is_some() {
            self.record(thread, self.threads[thread].current_message, decision);
        }
    }

    #[inline(always)]
    pub(super) fn trace_send(&mut self, sender: ThreadId, to: ThreadId, envelope: EnvelopeId) {
        self.note_origin(Some(sender), &mut None);
        self.trace(to, Some(envelope), Decision::Send);
    }

    /// `thread` has left its processor, and wants none. If it is idle, it has finished its message.
    #[inline(always)]
    pub(super) fn trace_step_end(&mut self, thread: ThreadId) {
        let tcb = &self.threads[thread];
        if let Some(current) = tcb.current_message.filter(|_| tcb.state == TcbState::Idle) {
            self.trace_finish(thread, current);
        }
        self.trace(thread, None, Decision::Pause);
    }

    /// A task's constraint is told as a message that it is sent and takes as it starts.
    #[inline]
    pub(super) fn trace_start(&mut self, thread: ThreadId) {
        if self.events.is_on {
            self.record(thread, None, Decision::Start);
            self.trace_current(thread, Decision::Send);
            self.trace_current(thread, Decision::Take);
        }
    }

    /// A task with no constraint has no message to finish as it returns, but finishes all the same.
    #[inline]
    pub(super) fn trace_return(&mut self, thread: ThreadId) {
        let is_plain_task = |tcb: &Tcb| tcb.current_message.is_none() && !tcb.mailbox.was_opened;
        if self.events.is_on && is_plain_task(&self.threads[thread]) {
            self.record(thread, None, Decision::Finish);
        }
    }

    #[inline]
    pub(super) fn trace_alarm(&mut self, sleep: WaitId, due: Time) {
        let is_waiting =
            |&id: &ThreadId| self.threads.get(id).is_some_and(|tcb| tcb.state == TcbState::Waiting);
        if self.events.is_on
            && let Some(sleeper) = self.waits[sleep].sleeper().filter(is_waiting)
        {
            self.record(sleeper, None, Decision::Alarm { due });
        }
    }

    /// The edge `id` of the wait graph is about to go.
    #[inline]
    pub(super) fn trace_edge_removal(&mut self, id: EdgeId) {
        let WaitEdge { from, to, kind: on, .. } = self.graph.edges[id];
        match [from, to].map(|node| self.graph.nodes[node].thread()) {
            [Some(waiter), _] => {
                let resource = if on == WaitKind::Lock { to.number() } else { id.number() };
                self.trace(
                    waiter,
                    self.threads[waiter].current_message,
                    Decision::WaitEnded { on, resource },
                );
            }
            [None, Some(holder)] if on == WaitKind::Lock => {
                self.trace(holder, None, Decision::LetGo { resource: from.number() });
            }
            _ => {}
        }
    }

    /// Where `decision` is a constant, this leaves two tests and two calls, out of the way.
    #[inline(always)]
    fn record(&mut self, thread: ThreadId, envelope: Option<EnvelopeId>, decision: Decision) {
        if self.events.is_listened_to {
            self.queue_event(thread, envelope, decision);
        }
        self.observe(thread, envelope, decision);
    }

    #[cold]
    #[inline(never)]
    fn queue_event(&mut self, thread: ThreadId, envelope: Option<EnvelopeId>, decision: Decision) {
        let events = &mut self.events;
        let is_wanted = match decision {
            Decision::Ready(_) => events.kinds.ready,
            Decision::Dispatch { .. } => events.kinds.dispatch,
            Decision::Block { .. } => events.kinds.block,
            Decision::Wait { .. } | Decision::WaitEnded { .. } | Decision::Hold { .. } => {
                events.kinds.wait
            }
            Decision::Inherit { .. } => events.kinds.inherit,
            Decision::Finish => events.kinds.finish && envelope.is_some(),
            Decision::Miss => events.kinds.miss,
            Decision::Drop(_) | Decision::Skip(_) => events.kinds.drop,
            _ => false,
        };
        if !is_wanted {
            return;
        }
        if events.queue.len() >= CAPACITY {
            events.lost += 1;
            return;
        }
        let tcb = &self.threads[thread];
        let constraint = envelope.map(|envelope| &self.envelopes[envelope].constraint);
        events.queue.push(Event {
            at: self.now,
            decision,
            thread,
            name: tcb.name.clone(),
            urgency: tcb.record.urgency,
            deadline: constraint.and_then(|constraint| constraint.deadline()),
            priority: constraint.and_then(|constraint| constraint.priority()),
            label: constraint.and_then(|constraint| constraint.shared_label()),
        });
        if std::mem::take(&mut events.is_collector_waiting) {
            self.deferred.push(Deferred::WakeCollector);
        }
    }
}
