//! Scheduling policies: the built-in ones, and the trait for your own.

pub mod conformance;

pub use sched_policies::{
    Cbs, Class, Classes, Cx, Edf, Feedback, Fifo, FixedPriority, InClass, Lottery, Offer, Pick,
    Policy, PriorityEdf, Profile, ReadyQueue, RealRate, Refusal, Reservation, RoundRobin, Run,
    ShortFirst, Spawn, Stride, Thread, ThreadId, UnknownPolicy, Urgency, Why, by_name, from_rank,
    names,
};
