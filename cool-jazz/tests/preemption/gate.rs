//! A policy that sets alarms, and calls a test from inside the scheduler.

use cool_jazz::Constraint;
use cool_jazz::policy::{Cx, Offer, Pick, Policy, ReadyQueue, Thread, ThreadId, Urgency, Why};
use cool_jazz::time::Time;
use cool_jazz_collections::pooled;

use crate::support::ms;

/// Fixed priority, but a thread with a priority above 0 that wakes is held until an alarm.
pub(crate) struct Gate<F> {
    ready: ReadyQueue,
    held: pooled::Vec<(ThreadId, Urgency)>,
    on_question: F,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Asked {
    ToPick,
    /// Whether to preempt a running thread of this priority.
    ToPreempt(i32),
}

pub(crate) fn gate<F: Fn(Asked) + Send + 'static>(on_question: F) -> Gate<F> {
    Gate { ready: ReadyQueue::new(), held: pooled::Vec::new(), on_question }
}

impl<F: Fn(Asked) + Send + 'static> Policy for Gate<F> {
    fn rank(&self, thread: Thread<'_>, _: &Constraint) -> Urgency {
        Urgency::level(thread.profile().priority())
    }

    fn enqueue(&mut self, thread: Thread<'_>, why: Why, cx: &mut Cx<'_>) {
        if thread.profile().priority() > 0 && why == Why::Woken {
            self.held.push((thread.id(), thread.urgency()));
            cx.alarm_at(cx.now() + ms(2));
        } else {
            self.ready.push(thread.id(), thread.urgency(), why);
        }
    }

    fn alarm(&mut self, _: &mut Cx<'_>) {
        self.held.drain(..).for_each(|(id, urgency)| self.ready.push(id, urgency, Why::Woken));
    }

    fn remove(&mut self, thread: Thread<'_>, _: &mut Cx<'_>) {
        match self.held.iter().position(|&(id, _)| id == thread.id()) {
            Some(index) => _ = self.held.remove(index),
            None => self.ready.remove(thread.id()),
        }
    }

    fn pick(&mut self, offer: &Offer<'_>, _: &mut Cx<'_>) -> Option<Pick> {
        (self.on_question)(Asked::ToPick);
        self.ready.pop(offer).map(Pick::new)
    }

    fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        self.ready.peek(offer)
    }

    fn preempts(&self, ready: Thread<'_>, running: Thread<'_>, _: Time) -> bool {
        (self.on_question)(Asked::ToPreempt(running.profile().priority()));
        ready.urgency().outranks(running.urgency())
    }

    fn is_timed(&self) -> bool {
        true
    }
}
