//! Every record of a trace.
//!
//! A tag keeps its meaning, its fields and their words for good, so anything new takes a new tag.
//! Old traces would lack a new field, old readers a new word, and either ends the reading.

use std::fmt;
use std::time::Duration;

use sched_policies::{Time, Urgency};

use super::wire::{Field, In, Out, records, words};

records! {
    /// What happened to a thread, which is stored before the fields. Messages are numbered.
    pub Kind {
        16 Start {}
        17 End {}
        /// It is off its processor, if it had one, and wants one.
        18 Ready { reason: Readiness, rank: Rank }
        /// `passed_over` is the policy's next choice among the `waiting` ready threads.
        19 Dispatch {
            processor: u16,
            reason: Vacancy,
            rank: Rank,
            waiting: u32,
            passed_over: Option<ThreadNo>,
        }
        /// It is off its processor, if it had one, and wants none.
        20 Pause { reason: Rest }
        21 Block { is_declared: bool }
        /// Its urgency has changed while it runs.
        22 Rerank { rank: Rank }
        /// A message is on its way to it. `parent` is the one that the sender had in hand.
        23 Send {
            message: u64,
            sender: Option<ThreadNo>,
            parent: Option<u64>,
            deadline: Option<Time>,
            release: Option<Time>,
            priority: Option<i32>,
            cost: Option<Duration>,
            label: Option<&'a str>,
        }
        /// A delayed message has joined its mailbox, which may be long after it was `due`.
        24 Release { message: u64, due: Time }
        25 Take { message: u64 }
        /// A task without a constraint finishes no message.
        26 Finish { message: Option<u64> }
        27 Miss { message: u64, deadline: Time, label: Option<&'a str> }
        /// A tick that is skipped stands for `count` of them.
        28 Drop { message: Option<u64>, count: u64, reason: &'a str }
        29 Forward { message: u64 }
        30 Save { message: u64 }
        /// The timer of its sleep has fired, which may be long after it was `due`.
        31 Alarm { due: Time }
        /// `resource` tells a wait from others of its kind. A lock's is that of all its users.
        32 Wait { on: Resource, resource: u32, holder: Option<ThreadNo>, name: Option<&'a str> }
        33 WaitEnded { on: Resource, resource: u32 }
        /// Its urgency now comes from that thread, or is its own again.
        34 Inherit { from: Option<ThreadNo>, rank: Rank }
        /// Of the time that it `ran` in the step that began at `since`, its kernel thread was
        /// denied a CPU for `lost`, and slept in the kernel for `asleep`. While it had no
        /// processor, it was denied a CPU for `lost_aside`.
        35 Stall {
            since: Time,
            ran: Duration,
            lost: Duration,
            asleep: Duration,
            lost_aside: Duration,
        }
        /// The kernel thread that began its step at `since` had just waited so long for a CPU.
        36 Delay { since: Time, lost: Duration }
        /// A tick has been called off, or a handler cut short.
        37 Withdraw { message: u64 }
        /// It holds a lock that is waited for.
        38 Hold { resource: u32 }
        39 LetGo { resource: u32 }
        /// The message is a scope, which it works on beside the message in hand.
        40 Enter { message: u64 }
        /// That thread has just started it, or has woken it in the middle of a message.
        41 By { thread: ThreadNo }
        /// The message that it has just been sent is a ticker's.
        42 Tick { period: Duration, catches_up: bool }
        /// Its step has been found asleep on a futex, as for a lock of `std`.
        43 Futex {}
    }
}

records! {
    /// What a reader needs in order to understand the events.
    pub(crate) Frame {
        1 About { policy: &'a str, is_simulated: bool }
        /// Nothing after this depends on anything before it. `lost` events are missing here.
        2 Block { lost: u64 }
        /// The time of the records that follow.
        3 Clock { now: Time }
        4 Processors { count: u32 }
        /// Who is in a slot. It comes before a block's first mention of that thread.
        5 Thread {
            slot: u32,
            generation: u32,
            priority: i32,
            affinity: u64,
            is_preemptible: bool,
            name: Option<&'a str>,
        }
        /// Who was running when the block began.
        6 Seat { processor: u16, thread: ThreadNo, rank: Rank, message: Option<u64> }
        /// The trace is whole, but for `lost` events at its end.
        7 Close { lost: u64 }
        /// More about the thread of the record before. A task has no `capacity`.
        8 Profile {
            thread: ThreadNo,
            weight: u32,
            capacity: Option<u32>,
            is_by_urgency: bool,
            late: Lateness,
            class: Option<Class>,
            budget: Duration,
            period: Duration,
        }
        /// The kernel's totals: the time for which the process's `cpus` have been `idle`, and the CPU time of the
        /// whole `process` and of the `runtime`'s activations.
        9 Machine { cpus: u32, idle: Duration, process: Duration, runtime: Duration }
        /// It follows `Close`. A task set gives the thread these under other policies, and under `fixed-priority`
        /// the priority `fixed`.
        10 Task {
            thread: ThreadNo,
            priority: i32,
            fixed: i32,
            class: Class,
            budget: Duration,
            period: Duration,
        }
    }
}

words! {
    /// Why a thread is ready.
    Readiness {
        0 Woken "woken",
        1 Preempted "preempted",
        2 SliceEnded "slice-ended",
        3 Yielded "yielded",
        4 Changed "changed",
    }
}

words! {
    /// Why a processor was free for a dispatch.
    Vacancy {
        0 Idle "idle",
        1 Vacated "vacated",
        2 Preemption "preemption",
        3 Slice "slice",
        4 Turn "turn",
        5 Continued "continued",
    }
}

words! {
    /// Why a thread wants no processor.
    Rest {
        0 Idle "idle",
        1 Awaiting "awaiting",
        2 Held "held",
        3 Suspended "suspended",
    }
}

words! {
    /// What a thread can wait for another on.
    Resource {
        0 Lock "lock",
        1 Call "call",
        2 Room "room",
        3 Join "join",
        4 Home "home",
    }
}

words! {
    /// What a thread does with a message that is late.
    Lateness {
        0 Keep "keep",
        1 Demote "demote",
        2 Expire "expire",
        3 Terminate "terminate",
    }
}

words! {
    /// One of those that the policy `classes` always has.
    Class {
        0 TimeSharing "time-sharing",
        1 System "system",
        2 RealTime "real-time",
    }
}

impl Class {
    pub fn named(name: &str) -> Option<Class> {
        [Class::TimeSharing, Class::System, Class::RealTime]
            .into_iter()
            .find(|it| it.word() == name)
    }
}

/// A thread. It is written as its slot in the runtime, and read as an index into
/// [`Reader::threads`](super::Reader::threads).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ThreadNo(pub u32);

impl Field<'_> for ThreadNo {
    #[inline(always)]
    fn put(&self, out: &mut Out<'_>) {
        self.0.put(out);
    }

    fn take(input: &mut In<'_, '_>) -> Option<ThreadNo> {
        let slot = u32::take(input)?;
        input.threads.get(&slot).copied().map(ThreadNo)
    }
}

/// An [`Urgency`], taken apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rank {
    pub band: u8,
    pub level: i32,
    /// `u64::MAX` is none.
    pub key: u64,
}

impl Rank {
    pub fn urgency(self) -> Urgency {
        Urgency::level(self.level).band(self.band).key(self.key)
    }
}

impl From<Urgency> for Rank {
    #[inline(always)]
    fn from(urgency: Urgency) -> Rank {
        let (band, level, key) = urgency.parts();
        Rank { band, level, key }
    }
}

impl fmt::Display for Rank {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.urgency())
    }
}

impl Field<'_> for Rank {
    #[inline(always)]
    fn put(&self, out: &mut Out<'_>) {
        self.band.put(out);
        self.level.put(out);
        self.key.put(out);
    }

    fn take(input: &mut In<'_, '_>) -> Option<Rank> {
        Some(Rank { band: u8::take(input)?, level: i32::take(input)?, key: u64::take(input)? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rank_is_the_urgency_that_it_was_made_of() {
        for urgency in [Urgency::level(-3).band(2).key(7), Urgency::level(i32::MAX)] {
            assert_eq!(Rank::from(urgency).urgency(), urgency);
        }
    }
}
