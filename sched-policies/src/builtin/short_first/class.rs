//! The queue that a thread belongs in, by its deadline and by how long it has computed.

use std::time::Duration;

use crate::{Time, Urgency};

/// How long a thread stays at each level. Those at the last take turns of that length.
const QUANTA: [Duration; 4] = [
    Duration::from_micros(500),
    Duration::from_micros(1500),
    Duration::from_millis(8),
    Duration::from_millis(100),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Level(u8);

impl Level {
    pub(super) const FIRST: Level = Level(0);
    /// The last that counts as short work.
    pub(super) const SHORT: Level = Level(1);
    pub(super) const LAST: Level = Level(3);

    pub(super) fn after(used: Duration) -> Level {
        (0..Level::LAST.0).map(Level).find(|it| used < it.end()).unwrap_or(Level::LAST)
    }

    pub(super) fn quantum(self) -> Duration {
        QUANTA[usize::from(self.0)]
    }

    /// How long a thread has computed when its quantum at this level is over.
    pub(super) fn end(self) -> Duration {
        QUANTA[..=usize::from(self.0)].iter().sum()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// It has a deadline, and is not known to be overdue.
    Due,
    Overdue,
    /// It has no deadline.
    Plain,
    /// The same, and it was one of many behind a thread that used up its first quantum. A burst of long
    /// jobs ends up here, where what comes later need not wait until each has been tried.
    Backlog,
}

/// Within a priority, the classes run in this order, except that those which are due go by deadline.
const ORDER: [(Kind, u8); Class::COUNT] = [
    (Kind::Due, 0),
    (Kind::Overdue, 0),
    (Kind::Overdue, 1),
    (Kind::Due, 1),
    (Kind::Overdue, 2),
    (Kind::Due, 2),
    (Kind::Overdue, 3),
    (Kind::Due, 3),
    (Kind::Plain, 0),
    (Kind::Backlog, 0),
    (Kind::Plain, 1),
    (Kind::Plain, 2),
    (Kind::Plain, 3),
];

/// The lesser runs first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Class(pub(super) u8);

impl Class {
    pub(super) const COUNT: usize = 13;
    pub(super) const DUE: Class = Class(0);
    pub(super) const PLAIN: Class = Class(8);
    pub(super) const BACKLOG: Class = Class(9);

    pub(super) fn new(kind: Kind, level: Level) -> Class {
        let index = ORDER.iter().position(|&it| it == (kind, level.0));
        Class(index.expect("only the backlog lacks a level") as u8)
    }

    /// That of a thread that has hardly computed.
    #[inline(always)]
    pub(super) fn first(urgency: Urgency) -> Class {
        if deadline(urgency) == Time::NEVER { Class::PLAIN } else { Class::DUE }
    }

    pub(super) fn of(urgency: Urgency, level: Level, now: Time) -> Class {
        match deadline(urgency) {
            _ if level == Level::FIRST => Class::first(urgency),
            Time::NEVER => Class::new(Kind::Plain, level),
            deadline if deadline <= now => Class::new(Kind::Overdue, level),
            _ => Class::new(Kind::Due, level),
        }
    }

    pub(super) fn kind(self) -> Kind {
        ORDER[usize::from(self.0)].0
    }

    pub(super) fn level(self) -> Level {
        Level(ORDER[usize::from(self.0)].1)
    }

    pub(super) fn has_deadline(self) -> bool {
        self < Class::PLAIN
    }
}

#[inline(always)]
pub(super) fn deadline(urgency: Urgency) -> Time {
    Time::from_nanos(urgency.parts().2)
}

#[inline(always)]
pub(super) fn priority(urgency: Urgency) -> i32 {
    urgency.parts().1
}
