//! The part of a constraint that travels.

use std::cmp::Reverse;
use std::time::Duration;

use cool_jazz::port::Reserve;
use cool_jazz::time::{self, Time};
use cool_jazz::{Constraint, Handle, JoinHandle, Port, StartError};

use crate::config::Config;
use crate::wire::frame::Stamp;

/// What a message asks for, on this end's clock.
#[derive(Clone, Debug, Default)]
pub(crate) struct Terms {
    pub(crate) rank: Rank,
    cost: Duration,
    is_barrier: bool,
    label: Option<Box<str>>,
}

/// What orders messages on their way to a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Rank {
    priority: Option<i32>,
    deadline: Option<Time>,
}

/// The most urgent sorts first.
pub(crate) type RankKey = (Reverse<i32>, Time);

impl Terms {
    pub(crate) fn of(constraint: &Constraint, is_barrier: bool) -> Terms {
        Terms {
            rank: Rank::of(constraint),
            cost: constraint.cost().unwrap_or_default(),
            is_barrier,
            label: constraint.label().map(Box::from),
        }
    }

    /// The terms of a message that has just arrived, within the caps.
    pub(crate) fn granted(stamp: Stamp<'_>, config: &Config) -> Terms {
        let deadline = stamp.remaining.map(|nanos| {
            let (now, span) = (time::now(), Duration::from_nanos(nanos.unsigned_abs()));
            let claimed = if nanos < 0 { now - span } else { now + span };
            config.min_deadline.map_or(claimed, |least| claimed.max(now + least))
        });
        let priority = stamp.priority.map(|priority| priority.min(config.max_priority));
        Terms {
            rank: Rank { priority, deadline },
            cost: Duration::from_nanos(stamp.cost),
            is_barrier: stamp.is_barrier,
            label: stamp.label.map(Box::from),
        }
    }

    /// The terms of a message that leaves now, and will be on its way for `transit`.
    pub(crate) fn stamp(&self, transit: Duration) -> Stamp<'_> {
        let remaining = self.rank.deadline.map(|deadline| {
            let arrival = time::now() + transit;
            let nanos = i128::from(deadline.as_nanos()) - i128::from(arrival.as_nanos());
            nanos.clamp(i64::MIN.into(), i64::MAX.into()) as i64
        });
        Stamp {
            priority: self.rank.priority,
            remaining,
            cost: u64::try_from(self.cost.as_nanos()).unwrap_or(u64::MAX),
            is_barrier: self.is_barrier,
            label: self.label.as_deref(),
        }
    }

    /// Begins a reservation on exactly these terms.
    pub(crate) fn reserve<'a, M: Send + 'static>(&self, port: &'a Port<M>) -> Reserve<'a, M> {
        let mut reserve = port.reserve().inherit_nothing().cost(self.cost);
        if let Some(deadline) = self.rank.deadline {
            reserve = reserve.deadline(deadline);
        }
        if let Some(priority) = self.rank.priority {
            reserve = reserve.priority(priority);
        }
        if let Some(label) = &self.label {
            reserve = reserve.label(label);
        }
        if self.is_barrier { reserve.barrier() } else { reserve }
    }
}

impl From<Rank> for Terms {
    fn from(rank: Rank) -> Terms {
        Terms { rank, ..Terms::default() }
    }
}

impl Rank {
    pub(crate) fn of(constraint: &Constraint) -> Rank {
        Rank { priority: constraint.priority(), deadline: constraint.deadline() }
    }

    pub(crate) fn is_plain(self) -> bool {
        self == Rank::default()
    }

    pub(crate) fn has_priority(self) -> bool {
        self.priority.is_some()
    }

    pub(crate) fn key(self) -> RankKey {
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
