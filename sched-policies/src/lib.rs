//! Scheduling policies for the cool-jazz runtime, and the trait for writing your own.
//!
//! A [`Policy`] ranks each message's [`Constraint`] into an [`Urgency`], keeps the ready threads,
//! and picks the next to run. It is handed the time, and does no I/O.
//!
//! | Name | Type | Runs next |
//! |---|---|---|
//! | `short-first` | [`ShortFirst`] | The highest priority, and within it near deadlines and then short work |
//! | `priority-edf` | [`PriorityEdf`] | The highest priority, and within it the earliest deadline |
//! | `edf` | [`Edf`] | The earliest deadline |
//! | `fixed-priority` | [`FixedPriority`] | The highest priority |
//! | `stride` | [`Stride`] | The thread furthest behind its share |
//! | `fifo` | [`Fifo`] | The thread that has been ready longest, until it waits |
//! | `round-robin` | [`RoundRobin`] | The same, for a quantum |
//! | `lottery` | [`Lottery`] | A thread drawn at random, by weight |
//! | `cbs` | [`Cbs`] | The reservation with budget left whose period ends first |
//! | `classes` | [`Classes`] | Real-time threads, then system ones, then those that compute least |
//! | `real-rate` | [`RealRate`] | As `stride`, with shares that grow as mailboxes fill |
//!
//! [`analysis`] tells beforehand whether periodic work will keep its deadlines.
//!
//! Programs reach all of this through `cool_jazz::policy`.

#![forbid(unsafe_code)]

pub mod analysis;
mod builtin;
mod constraint;
mod decision;
#[doc(hidden)]
pub mod host;
mod named;
mod policy;
mod ready_queue;
mod thread;
mod time;
mod urgency;

pub use builtin::{
    Cbs, Class, Classes, Edf, Feedback, Fifo, FixedPriority, InClass, Lottery, PriorityEdf,
    RealRate, Reservation, RoundRobin, ShortFirst, Stride, from_rank,
};
pub use constraint::Constraint;
pub use decision::{Cx, Offer, Pick, Refusal, Run, Spawn, Why};
pub use named::{UnknownPolicy, by_name, names};
pub use policy::Policy;
pub use ready_queue::ReadyQueue;
pub use thread::{Profile, Thread, ThreadId};
pub use time::Time;
pub use urgency::Urgency;
