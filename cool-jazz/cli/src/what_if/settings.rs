//! What each thread is given in a replay: what it had, but for the changes that were asked for.

use std::time::Duration;

use cool_jazz::mailbox::Late;
use cool_jazz::policy::{InClass, Reservation};
use cool_jazz::task::TaskBuilder;
use cool_jazz::thread::ThreadBuilder;
use cool_jazz::trace::format::{Class, Lateness};

use super::script::Thread;
use crate::trace::Nanos;

#[derive(Clone)]
pub(super) struct Settings {
    priority: i32,
    /// It also replaces that of the thread's messages.
    pub(super) forced_priority: Option<i32>,
    pub(super) weight: u32,
    pub(super) cost_factor: f64,
    processors: Vec<usize>,
    is_preemptible: bool,
    is_by_urgency: bool,
    late: Late,
    reservation: Option<Reservation>,
    class: Option<InClass>,
}

/// Threads and tasks have builders of their own, with the same methods.
macro_rules! apply {
    ($settings:expr, $builder:expr) => {{
        let (it, builder) = ($settings, $builder);
        let builder = builder.weight(it.weight).preemptible(it.is_preemptible).late(it.late);
        let builder = if it.processors.is_empty() {
            builder
        } else {
            builder.affinity(it.processors.clone())
        };
        match (it.reservation, it.class) {
            (Some(reservation), _) => builder.custom(reservation),
            (None, Some(class)) => builder.custom(class),
            (None, None) => builder,
        }
    }};
}

impl Settings {
    /// `policy` is a name with no parameters.
    pub(super) fn recorded(Thread { facts, .. }: &Thread, policy: &str) -> Settings {
        let (mut priority, mut class, mut reservation) =
            (facts.priority, facts.class, facts.reservation);
        if let Some(task) = facts.task {
            priority = if policy == "fixed-priority" { task.fixed } else { task.priority };
            (class, reservation) = (Some(task.class), Some((task.budget, task.period)));
        }
        Settings {
            priority,
            forced_priority: None,
            weight: facts.weight.unwrap_or(1).max(1),
            cost_factor: 1.0,
            processors: (0..u64::BITS as usize).filter(|p| facts.affinity >> p & 1 == 1).collect(),
            is_preemptible: facts.is_preemptible,
            is_by_urgency: facts.is_by_urgency,
            late: match facts.late {
                Lateness::Keep => Late::Keep,
                Lateness::Demote => Late::Demote,
                Lateness::Expire => Late::Expire,
                Lateness::Terminate => Late::Terminate,
            },
            reservation: reservation
                .filter(|_| policy == "cbs")
                .map(|(budget, period)| Reservation::new(budget, period)),
            class: class.map(|it: Class| InClass::named(it.word())),
        }
    }

    pub(super) fn thread<M: Send + 'static>(&self, builder: ThreadBuilder<M>) -> ThreadBuilder<M> {
        let builder = apply!(self, builder).priority(self.forced_priority.unwrap_or(self.priority));
        if self.is_by_urgency { builder.by_urgency() } else { builder }
    }

    pub(super) fn task(&self, builder: TaskBuilder) -> TaskBuilder {
        let builder = apply!(self, builder);
        if self.priority == 0 { builder } else { builder.priority(self.priority) }
    }

    pub(super) fn scale(&self, nanos: Nanos) -> Duration {
        Duration::from_nanos((nanos as f64 * self.cost_factor) as Nanos)
    }
}
