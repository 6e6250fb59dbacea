//! What a scheduling class is, and how a thread asks for one.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::sane;

/// A range of the global priorities of [`Classes`](crate::Classes), and the rule that places a thread
/// in it.
#[derive(Clone, Debug)]
pub struct Class {
    pub(super) name: &'static str,
    pub(super) lowest: u8,
    pub(super) highest: u8,
    /// For threads that bring none of their own, where there is no table.
    pub(super) quantum: Option<Duration>,
    /// A row for each level, or none at all.
    pub(super) table: Vec<Feedback>,
}

impl Class {
    /// A class in which a thread's priority is its level: 0 is the start of `range`, and what lies
    /// outside counts as the nearer end. A thread runs until it waits or is outranked.
    ///
    /// # Panics
    /// If the range is empty.
    #[track_caller]
    pub fn fixed(name: &'static str, range: RangeInclusive<u8>) -> Class {
        assert!(!range.is_empty(), "the range of class {name:?} is empty");
        let (lowest, highest) = range.into_inner();
        Class { name, lowest, highest, quantum: None, table: Vec::new() }
    }

    /// A class in which a thread's level follows its behaviour. `table` gives the row of each level,
    /// from 0 at the start of `range`. A thread starts in the middle, and its priority is added to
    /// its level.
    ///
    /// # Panics
    /// If the range is empty, or a row leads out of it.
    #[track_caller]
    pub fn feedback(
        name: &'static str,
        range: RangeInclusive<u8>,
        table: impl FnMut(u8) -> Feedback,
    ) -> Class {
        let class = Class::fixed(name, range);
        let top = class.highest - class.lowest;
        let table: Vec<_> = (0..=top).map(table).collect();
        for (level, row) in table.iter().enumerate() {
            let next = row.after_quantum.max(row.after_sleep).max(row.after_wait);
            assert!(next <= top, "level {level} of class {name:?} leads to {next}, past its {top}");
        }
        Class { table, ..class }
    }

    /// The class `time-sharing` with its usual table, fitted to `range`.
    ///
    /// Quanta run from 2 ms at the top to 20 ms at the bottom. A thread that uses one up sinks by a
    /// sixth of the range. One that has slept, or waited 100 ms, rises into the top sixth.
    ///
    /// # Panics
    /// If the range is empty.
    #[track_caller]
    pub fn time_sharing(range: RangeInclusive<u8>) -> Class {
        let top = range.end().saturating_sub(*range.start());
        let sixth = top / 6 + 1;
        Class::feedback(InClass::TIME_SHARING.name, range, |level| {
            let millis = 2 + 18 * u64::from(top - level) / u64::from(top.max(1));
            let raised = top - (top - level) / 6;
            Feedback::new(Duration::from_millis(millis), level.saturating_sub(sixth), raised)
                .after_wait(Duration::from_millis(100), raised)
        })
    }

    /// Has equals in a [fixed](Class::fixed) class take turns of `quantum`, which is kept between
    /// 1 µs and an hour.
    #[must_use]
    pub fn quantum(self, quantum: Duration) -> Class {
        Class { quantum: Some(sane(quantum)), ..self }
    }

    /// The global priority of `level`, kept within the range.
    pub(super) fn global(&self, level: i32) -> u8 {
        self.lowest + level.clamp(0, (self.highest - self.lowest).into()) as u8
    }
}

/// One row of the table of a [feedback](Class::feedback) class.
#[derive(Clone, Copy, Debug)]
pub struct Feedback {
    pub(super) quantum: Duration,
    pub(super) after_quantum: u8,
    pub(super) after_sleep: u8,
    pub(super) patience: Duration,
    pub(super) after_wait: u8,
}

impl Feedback {
    /// A thread at this level runs for `quantum`, which is kept between 1 µs and an hour. It goes to
    /// the level `after_quantum` if it uses that up, and to `after_sleep` when it wakes.
    pub fn new(quantum: Duration, after_quantum: u8, after_sleep: u8) -> Feedback {
        let (quantum, patience) = (sane(quantum), Duration::MAX);
        Feedback { quantum, after_quantum, after_sleep, patience, after_wait: 0 }
    }

    /// Raises a thread to `level` if it has not got through its quantum within `patience`. By default
    /// a thread at this level can starve.
    #[must_use]
    pub fn after_wait(self, patience: Duration, level: u8) -> Feedback {
        Feedback { patience, after_wait: level, ..self }
    }
}

/// A thread's choice of class under [`Classes`](crate::Classes). Give it to the builder's `custom`, or
/// to `Control::set_custom` while the thread runs. Other policies ignore it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InClass {
    pub(crate) name: &'static str,
    pub(super) quantum: Option<Duration>,
}

impl InClass {
    /// The class `real-time`.
    pub const REAL_TIME: InClass = InClass::named("real-time");
    /// The class `system`.
    pub const SYSTEM: InClass = InClass::named("system");
    /// The class `time-sharing`.
    pub const TIME_SHARING: InClass = InClass::named("time-sharing");

    /// The class called `name`. If there is none, a spawn is refused, and a change has no effect.
    pub const fn named(name: &'static str) -> InClass {
        InClass { name, quantum: None }
    }

    /// Sets the thread's own quantum in a [fixed](Class::fixed) class. It is kept between 1 µs and an
    /// hour.
    #[must_use]
    pub fn quantum(self, quantum: Duration) -> InClass {
        InClass { quantum: Some(sane(quantum)), ..self }
    }
}
