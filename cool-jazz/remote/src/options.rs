//! The send options that cross a connection.

use std::cmp::Reverse;
use std::time::Duration;

use cool_jazz::port::Reserve;
use cool_jazz::time::{self, Time};
use cool_jazz::{Constraint, Handle, JoinHandle, Port, StartError};

use crate::config::Config;
use crate::frame::WireConstraint;

/// What a message asks for, on this end's clock.
#[derive(Clone, Debug, Default)]
pub(crate) struct SendOptions {
    pub(crate) urgency: Urgency,
    cost: Duration,
    is_barrier: bool,
    label: Option<Box<str>>,
}

/// What orders messages on their way to a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Urgency {
    priority: Option<i32>,
    deadline: Option<Time>,
}

/// The most urgent sorts first.
pub(crate) type UrgencyKey = (Reverse<i32>, Time);

impl SendOptions {
    pub(crate) fn of(constraint: &Constraint, is_barrier: bool) -> SendOptions {
        SendOptions {
            urgency: Urgency::of(constraint),
            cost: constraint.cost().unwrap_or_default(),
            is_barrier,
            label: constraint.label().map(Box::from),
        }
    }

    /// The options of a message that has just arrived, within the caps.
    pub(crate) fn from_wire(constraint: WireConstraint<'_>, config: &Config) -> SendOptions {
        let deadline = constraint.remaining.map(|nanos| {
            let (now, span) = (time::now(), Duration::from_nanos(nanos.unsigned_abs()));
            let claimed = if nanos < 0 { now - span } else { now + span };
            config.min_deadline.map_or(claimed, |least| claimed.max(now + least))
        });
        let priority = constraint.priority.map(|priority| priority.min(config.max_priority));
        SendOptions {
            urgency: Urgency { priority, deadline },
            cost: Duration::from_nanos(constraint.cost),
            is_barrier: constraint.is_barrier,
            label: constraint.label.map(Box::from),
        }
    }

    /// The options of a message that leaves now, and will be in transit for `one_way_delay`.
    pub(crate) fn to_wire(&self, one_way_delay: Duration) -> WireConstraint<'_> {
        let remaining = self.urgency.deadline.map(|deadline| {
            let arrival = time::now() + one_way_delay;
            let nanos = i128::from(deadline.as_nanos()) - i128::from(arrival.as_nanos());
            nanos.clamp(i64::MIN.into(), i64::MAX.into()) as i64
        });
        WireConstraint {
            priority: self.urgency.priority,
            remaining,
            cost: u64::try_from(self.cost.as_nanos()).unwrap_or(u64::MAX),
            is_barrier: self.is_barrier,
            label: self.label.as_deref(),
        }
    }

    /// Begins a reservation on exactly these options.
    pub(crate) fn reserve<'a, M: Send + 'static>(&self, port: &'a Port<M>) -> Reserve<'a, M> {
        let mut reserve = port.reserve().inherit_nothing().cost(self.cost);
        if let Some(deadline) = self.urgency.deadline {
            reserve = reserve.deadline(deadline);
        }
        if let Some(priority) = self.urgency.priority {
            reserve = reserve.priority(priority);
        }
        if let Some(label) = &self.label {
            reserve = reserve.label(label);
        }
        if self.is_barrier { reserve.barrier() } else { reserve }
    }
}

impl From<Urgency> for SendOptions {
    fn from(urgency: Urgency) -> SendOptions {
        SendOptions { urgency, ..SendOptions::default() }
    }
}

impl Urgency {
    pub(crate) fn of(constraint: &Constraint) -> Urgency {
        Urgency { priority: constraint.priority(), deadline: constraint.deadline() }
    }

    pub(crate) fn is_unconstrained(self) -> bool {
        self == Urgency::default()
    }

    pub(crate) fn has_priority(self) -> bool {
        self.priority.is_some()
    }

    pub(crate) fn key(self) -> UrgencyKey {
        (Reverse(self.priority.unwrap_or(0)), self.deadline.unwrap_or(Time::NEVER))
    }

    /// Starts a task that is this urgent.
    pub(crate) fn spawn(
        self,
        runtime: &Handle,
        name: &str,
        job: impl Future<Output = ()> + Send + 'static,
    ) -> Result<JoinHandle<()>, StartError> {
        let (Reverse(priority), deadline) = self.key();
        runtime.task(name).priority(priority).deadline(deadline).spawn(job)
    }
}
