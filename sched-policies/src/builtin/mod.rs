//! The policies that come with the runtime. They use the public trait alone.

/// The methods of a policy whose `ready` field holds threads at their effective urgency.
macro_rules! queue_by_urgency {
    () => {
        fn enqueue(&mut self, thread: Thread<'_>, why: Why, _: &mut Cx<'_>) {
            self.ready.push_with_affinity(thread.id(), thread.affinity(), thread.urgency(), why);
        }

        fn remove(&mut self, thread: Thread<'_>, _: &mut Cx<'_>) {
            self.ready.remove(thread.id());
        }

        fn pick(&mut self, offer: &Offer<'_>, _: &mut Cx<'_>) -> Option<Pick> {
            self.ready.pop(offer).map(Pick::new)
        }

        fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
            self.ready.peek(offer)
        }
    };
}

/// All but `pick` of a policy whose `ready` field holds threads in the order that they came.
macro_rules! queue_by_arrival {
    () => {
        fn rank(&self, thread: Thread<'_>, constraint: &Constraint) -> Urgency {
            super::by_priority_and_deadline(thread, constraint)
        }

        fn enqueue(&mut self, thread: Thread<'_>, why: Why, _: &mut Cx<'_>) {
            self.ready.push_with_affinity(thread.id(), thread.affinity(), Urgency::level(0), why);
        }

        fn remove(&mut self, thread: Thread<'_>, _: &mut Cx<'_>) {
            self.ready.remove(thread.id());
        }

        fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
            self.ready.peek(offer)
        }

        fn preempts(&self, _: Thread<'_>, _: Thread<'_>, _: Time) -> bool {
            false
        }

        fn changed(&mut self, _: Thread<'_>, _: &mut Cx<'_>) {}
    };
}

mod backlog;
mod cbs;
mod class;
mod classes;
mod edf;
mod fifo;
mod fixed_priority;
mod lingering;
mod lottery;
mod priority_edf;
mod ranking;
mod real_rate;
mod reservation;
mod round_robin;
mod short_first;
mod stride;
mod tickets;

use std::ops::{Index, IndexMut};
use std::time::Duration;

use cool_jazz_collections::IdMap;

pub use cbs::Cbs;
pub use class::{Class, Feedback, InClass};
pub use classes::Classes;
pub use edf::Edf;
pub use fifo::Fifo;
pub use fixed_priority::FixedPriority;
pub use lottery::Lottery;
pub use priority_edf::PriorityEdf;
pub use ranking::from_rank;
pub use real_rate::RealRate;
pub use reservation::Reservation;
pub use round_robin::RoundRobin;
pub use short_first::ShortFirst;
pub use stride::Stride;

use crate::{Constraint, Thread, ThreadId, Urgency};

/// The order of messages and waiters that users expect, whatever decides who runs.
#[inline]
fn by_priority_and_deadline(thread: Thread<'_>, constraint: &Constraint) -> Urgency {
    Urgency::level(thread.priority_of(constraint)).due(constraint.deadline())
}

pub(crate) fn sane(quantum: Duration) -> Duration {
    quantum.clamp(Duration::from_micros(1), Duration::from_secs(3600))
}

/// What a policy keeps about each thread, from `admit` until `exited`.
#[derive(Debug)]
struct PerThread<T>(IdMap<T>);

impl<T> PerThread<T> {
    fn new() -> PerThread<T> {
        PerThread(IdMap::new())
    }

    fn insert(&mut self, thread: ThreadId, value: T) {
        self.0.insert(thread.index(), value);
    }

    fn remove(&mut self, thread: ThreadId) -> Option<T> {
        self.0.remove(thread.index())
    }

    fn get(&self, thread: ThreadId) -> Option<&T> {
        self.0.get(thread.index())
    }
}

const ADMITTED: &str = "a thread is admitted before any other call about it";

impl<T> Index<ThreadId> for PerThread<T> {
    type Output = T;

    fn index(&self, thread: ThreadId) -> &T {
        self.get(thread).expect(ADMITTED)
    }
}

impl<T> IndexMut<ThreadId> for PerThread<T> {
    fn index_mut(&mut self, thread: ThreadId) -> &mut T {
        self.0.get_mut(thread.index()).expect(ADMITTED)
    }
}
