//! The values that pass between the scheduler and a policy.

use std::fmt;
use std::time::Duration;

use crate::time::saturating_nanos;
use crate::{Thread, ThreadId, Time};

/// Why a thread is being enqueued.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Why {
    /// It has started, or what it waited for has happened.
    Woken,
    /// It lost its processor through no fault of its own.
    Preempted,
    /// It used up its slice.
    SliceEnded,
    /// It yielded, or has handled a full run of messages.
    Yielded,
    /// It was ready already, and its urgency or its affinity has changed.
    Changed,
}

/// The scheduler, as a policy sees it during one call.
#[derive(Debug)]
pub struct Cx<'a> {
    pub(crate) now: Time,
    pub(crate) alarm: &'a mut Time,
}

impl Cx<'_> {
    /// The time. Unless the policy [is timed](crate::Policy::is_timed), it may be stale.
    #[inline]
    pub fn now(&self) -> Time {
        self.now
    }

    /// Asks for one call of [`Policy::alarm`](crate::Policy::alarm) at `time`, in place of any
    /// asked for before. [`Time::NEVER`] cancels it.
    #[inline]
    pub fn alarm_at(&mut self, time: Time) {
        *self.alarm = time;
    }
}

/// A processor that is looking for a thread.
pub struct Offer<'a> {
    pub(crate) processor: usize,
    pub(crate) processors: usize,
    pub(crate) filter: Option<&'a dyn Fn(ThreadId) -> bool>,
}

impl Offer<'_> {
    /// Which processor it is, from 0.
    #[inline]
    pub fn processor(&self) -> usize {
        self.processor
    }

    /// How many processors the runtime has.
    #[inline]
    pub fn processors(&self) -> usize {
        self.processors
    }

    /// Whether `thread` may run on this processor. A policy must pick only such a thread.
    #[inline]
    pub fn suits(&self, thread: ThreadId) -> bool {
        self.filter.is_none_or(|filter| filter(thread))
    }

    /// Whether a thread with this [affinity](Thread::affinity) can suit it. A policy that keeps its
    /// threads by affinity need not look at those of any other.
    #[inline]
    pub fn allows(&self, affinity: u64) -> bool {
        // An affinity counts only while one of its processors exists.
        affinity == 0
            || affinity.trailing_zeros() as usize >= self.processors
            || affinity.checked_shr(self.processor as u32).unwrap_or(0) & 1 == 1
    }
}

impl fmt::Debug for Offer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Offer({} of {})", self.processor, self.processors)
    }
}

/// A policy's choice of thread.
#[derive(Clone, Copy, Debug)]
pub struct Pick {
    #[doc(hidden)]
    pub thread: ThreadId,
    pub(crate) slice: u64,
    #[doc(hidden)]
    pub is_among_equals: bool,
    #[doc(hidden)]
    pub is_afresh: bool,
}

impl Pick {
    /// Runs `thread` until it waits, yields or is preempted.
    #[inline]
    pub fn new(thread: ThreadId) -> Pick {
        Pick { thread, slice: u64::MAX, is_among_equals: false, is_afresh: false }
    }

    /// Also ends the run after `slice`, if another thread is ready by then.
    #[inline]
    #[must_use]
    pub fn slice(self, slice: Duration) -> Pick {
        Pick { slice: saturating_nanos(slice).max(1), is_among_equals: false, ..self }
    }

    /// As [`slice`](Pick::slice), but only for a ready thread that [contests](crate::Policy::contests_from) it: by default,
    /// one of the same urgency. It spares the thread an interruption after which it would be picked again.
    #[inline]
    #[must_use]
    pub fn slice_among_equals(self, slice: Duration) -> Pick {
        Pick { is_among_equals: true, ..self.slice(slice) }
    }

    /// Gives the whole slice. Otherwise a thread that was preempted gets at most what was left of its last one.
    #[inline]
    #[must_use]
    pub fn afresh(self) -> Pick {
        Pick { is_afresh: true, ..self }
    }

    #[doc(hidden)]
    #[inline]
    pub fn slice_nanos(self) -> u64 {
        self.slice
    }
}

/// One stay of a thread on a processor.
#[derive(Debug)]
pub struct Run {
    pub(crate) duration: Duration,
    pub(crate) is_still_ready: bool,
}

impl Run {
    /// How long it lasted.
    pub fn duration(&self) -> Duration {
        self.duration
    }

    /// Whether the thread could go on. It is then enqueued again, unless it is suspended or another
    /// thread has its home.
    pub fn is_still_ready(&self) -> bool {
        self.is_still_ready
    }
}

/// The circumstances in which a thread is spawned.
#[derive(Debug)]
pub struct Spawn<'a> {
    pub(crate) parent: Option<Thread<'a>>,
    pub(crate) processors: usize,
}

impl<'a> Spawn<'a> {
    /// The thread that spawns it, if that is one of this runtime's.
    pub fn parent(&self) -> Option<Thread<'a>> {
        self.parent
    }

    /// How many processors the runtime has.
    pub fn processors(&self) -> usize {
        self.processors
    }
}

/// Why a policy did not admit a thread.
#[derive(Clone)]
pub struct Refusal(pub(crate) Reason);

/// Those of the built-in policies are put into words only after the scheduler's lock is released.
#[derive(Clone)]
pub(crate) enum Reason {
    Text(String),
    NoClass(&'static str),
    BadBudget {
        budget: Duration,
        period: Duration,
    },
    /// With the fractions of a processor that are wanted and left.
    NoBandwidth {
        budget: Duration,
        period: Duration,
        fractions: [f64; 2],
    },
}

impl Refusal {
    /// A refusal that the spawner will see as `reason`.
    pub fn new(reason: impl Into<String>) -> Refusal {
        Refusal(Reason::Text(reason.into()))
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Reason::Text(text) => f.write_str(text),
            Reason::NoClass(name) => write!(f, "there is no class {name:?}"),
            Reason::BadBudget { budget, period } => {
                let why = "a budget must be longer than zero and no longer than its period";
                write!(f, "{why}, unlike {budget:?} in {period:?}")
            }
            Reason::NoBandwidth { budget, period, fractions } => {
                let [wanted, room] = fractions.map(|it| 100.0 * it);
                write!(f, "{budget:?} in {period:?} is {wanted:.1}% of a processor, ")?;
                write!(f, "and {room:.1}% is left")
            }
        }
    }
}

impl fmt::Debug for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Refusal").field(&self.to_string()).finish()
    }
}

impl std::error::Error for Refusal {}
