//! What follows the scheduler's decisions besides a subscriber: the recorder, the statistics and
//! the spans. Their data lives in tables of their own, so that it takes no memory while unwanted.

mod buffer;
mod counts;
mod notify;
mod snapshot;
mod translate;

use std::sync::Arc;
use std::time::Duration;

use sched_policies::{ThreadId, Time};

pub(crate) use self::buffer::{Retention, TraceBuffer, WakeWhen};
use self::counts::ActivityCounts;
use crate::records::MessageSpan;
use crate::scheduler::Scheduler;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::EnvelopeId;

#[derive(Default)]
pub(in crate::scheduler) struct Observers {
    buffer: Option<TraceBuffer>,
    /// The trace buffer may be kept for a while after this, to be read.
    is_recording: bool,
    counts: Option<ActivityCounts>,
    follows_spans: bool,
    envelopes: SideTable<EnvelopeInfo>,
    threads: SideTable<RunTime>,
    last_number: u64,
    /// The origin of the envelope that is about to be submitted.
    sender: Option<ThreadId>,
    span: Option<Arc<MessageSpan>>,
    /// The details of the decision being told, which would make every [`Decision`] larger.
    stall: Stall,
}

/// What the kernel has done to the step that began at `since`, as in a trace.
#[derive(Clone, Copy)]
pub(crate) struct Stall {
    pub(crate) since: Time,
    pub(crate) ran: Duration,
    pub(crate) lost: Duration,
    pub(crate) asleep: Duration,
    pub(crate) lost_aside: Duration,
}

impl Default for Stall {
    fn default() -> Stall {
        let none = Duration::ZERO;
        Stall { since: Time::ZERO, ran: none, lost: none, asleep: none, lost_aside: none }
    }
}

#[derive(Default)]
struct EnvelopeInfo {
    /// Zero if it has none yet.
    number: u64,
    /// From when it could have been handled, if its sending was seen.
    since: Option<Time>,
    is_current: bool,
    has_missed: bool,
    span: Option<Arc<MessageSpan>>,
}

/// Time on a processor, in nanoseconds.
#[derive(Default)]
struct RunTime {
    running_since: Option<Time>,
    total: u64,
    /// The total when its latest step began.
    before_step: u64,
    /// Its driver knows of the observers, as it does not in a step that began before them.
    is_watched: bool,
}

/// Notes by the index of a thread or an envelope, made on first use.
#[derive(Default)]
struct SideTable<T>(Vec<T>);

impl<T: Default> SideTable<T> {
    #[inline(always)]
    fn at(&mut self, index: usize) -> &mut T {
        if index < self.0.len() { &mut self.0[index] } else { self.grow(index) }
    }

    #[cold]
    fn grow(&mut self, index: usize) -> &mut T {
        self.0.resize_with(index + 1, T::default);
        &mut self.0[index]
    }
}

#[inline(always)]
fn index_of(envelope: EnvelopeId) -> usize {
    envelope.number() as usize
}

impl RunTime {
    #[inline(always)]
    fn stop(&mut self, now: Time) {
        if self.running_since.is_some() {
            (self.total, self.running_since) = (self.until(now), None);
        }
    }

    #[inline(always)]
    fn until(&self, now: Time) -> u64 {
        let since = self.running_since.unwrap_or(now);
        self.total + now.as_nanos().saturating_sub(since.as_nanos())
    }
}

impl Observers {
    /// Numbers are unique within a recording, where an envelope's slot is used again and again.
    #[inline(always)]
    fn number(&mut self, envelope: EnvelopeId) -> u64 {
        let info = self.envelopes.at(index_of(envelope));
        if info.number == 0 {
            self.last_number += 1;
            info.number = self.last_number;
        }
        info.number
    }
}

impl Scheduler {
    #[inline]
    pub(crate) fn is_observed(&self) -> bool {
        self.events.observers.is_some()
    }

    pub(crate) fn follow_spans(&mut self) {
        self.observers().follows_spans = true;
    }

    /// Tells where the next envelope to be submitted comes from.
    #[inline(always)]
    pub(crate) fn note_origin(
        &mut self,
        sender: Option<ThreadId>,
        span: &mut Option<Arc<MessageSpan>>,
    ) {
        if let Some(observers) = &mut self.events.observers {
            observers.sender = sender;
            if span.is_some() {
                observers.span = span.take();
            }
        }
    }

    pub(crate) fn current_span(&mut self, thread: ThreadId) -> Option<Arc<MessageSpan>> {
        let current = self.threads[thread].current_message?;
        self.observers().envelopes.at(index_of(current)).span.clone()
    }

    pub(crate) fn name_of(&self, thread: ThreadId) -> Option<Arc<str>> {
        self.threads[thread].name.clone()
    }

    /// A step begins, at the time that this gives.
    #[inline]
    pub(crate) fn watch_step(&mut self, thread: ThreadId) -> Time {
        if let Some(observers) = &mut self.events.observers {
            let run_time = observers.threads.at(thread.index());
            (run_time.before_step, run_time.is_watched) = (run_time.until(self.now), true);
        }
        self.now
    }

    /// Whether only the observers need the time, and would be told of the fast paths on `p`.
    #[inline(never)]
    pub(super) fn is_exact_only_for_observers(&self, p: usize) -> bool {
        let running = self.events.observers.as_ref().zip(self.running(p));
        let run_time = running.and_then(|(observers, id)| observers.threads.0.get(id.index()));
        run_time.is_some_and(|it| it.is_watched) && !self.run_queue.policy().is_timed()
    }

    /// How long `thread` has had a processor in a step that is being watched.
    pub(crate) fn time_in_step(&mut self, thread: ThreadId) -> Duration {
        let Some(observers) = &mut self.events.observers else { return Duration::ZERO };
        let run_time = observers.threads.at(thread.index());
        Duration::from_nanos(run_time.until(self.now).saturating_sub(run_time.before_step))
    }

    /// Tells of what only a driver can know.
    pub(crate) fn observe_kernel(&mut self, thread: ThreadId, decision: Decision, stall: Stall) {
        if let Some(observers) = &mut self.events.observers {
            observers.stall = stall;
            self.trace(thread, None, decision);
        }
    }

    fn observers(&mut self) -> &mut Observers {
        if self.events.observers.is_none() {
            let mut observers = Box::<Observers>::default();
            for id in self.run_queue.running_threads() {
                observers.threads.at(id.index()).running_since = Some(self.now);
            }
            self.events.observers = Some(observers);
            self.update_events_on();
        }
        self.events.observers.as_mut().expect("they have just been made")
    }

    fn drop_unused_observers(&mut self) {
        let is_idle = |it: &mut Box<Observers>| {
            it.buffer.is_none() && it.counts.is_none() && !it.follows_spans
        };
        if let Some(observers) = self.events.observers.take_if(is_idle) {
            self.drop_later(observers);
            self.update_events_on();
        }
    }
}
