//! The kit passes every built-in policy, and names the fault of each broken one.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cool_jazz::Constraint;
use cool_jazz::policy::conformance::{Violation, check, check_with};
use cool_jazz::policy::*;
use cool_jazz::time::Time;

use crate::support::ms;

#[test]
fn every_built_in_policy_conforms() {
    for name in names() {
        check(|| by_name(name).unwrap()).unwrap_or_else(|violation| panic!("{name}: {violation}"));
    }
}

#[test]
fn cbs_conforms_with_reservations() -> Result<(), Violation> {
    check_with(Cbs::new, |task, number| match number % 3 {
        0 => task,
        _ => task.custom(Reservation::new(ms(1 + number / 3 % 2), ms(3 + number / 6 % 20))),
    })
}

#[test]
fn classes_conforms_with_threads_in_each() -> Result<(), Violation> {
    use InClass as In;
    let all = [In::REAL_TIME, In::REAL_TIME.quantum(ms(1)), In::SYSTEM, In::TIME_SHARING];
    check_with(Classes::new, |task, number| task.custom(all[number as usize % all.len()]))
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    None,
    KeepsRemoved,
    KeepsPicked,
    LosesYielded,
    IgnoresTheOffer,
    PeeksAtNothing,
    AlwaysPreempts,
    PreemptsOnlyOnceReady,
    RanksAtRandom,
    DependsOnEarlierRuns,
    RingsForEver,
    RingsAtOnce,
    IdlesFromAlarmToAlarm,
    NeverForgetsAnIndex,
    AssumesThreeProcessors,
    RefusesAll,
}

/// Fixed priorities, with one mistake.
struct Broken {
    fault: Fault,
    ready: ReadyQueue,
    indexes: HashSet<usize>,
}

static CALLS: AtomicU64 = AtomicU64::new(0);

impl Policy for Broken {
    fn rank(&self, thread: Thread<'_>, constraint: &Constraint) -> Urgency {
        let key = if self.fault == Fault::RanksAtRandom { CALLS.fetch_add(1, Relaxed) } else { 0 };
        Urgency::level(thread.priority_of(constraint)).key(key)
    }

    fn admit(&mut self, thread: Thread<'_>, _: &Spawn<'_>, cx: &mut Cx<'_>) -> Result<(), Refusal> {
        let is_new = self.indexes.insert(thread.id().index());
        assert!(is_new || self.fault != Fault::NeverForgetsAnIndex, "seen before");
        self.alarm(cx);
        if self.fault == Fault::RefusesAll { Err(Refusal::new("no")) } else { Ok(()) }
    }

    fn enqueue(&mut self, thread: Thread<'_>, why: Why, _: &mut Cx<'_>) {
        let order = match self.fault {
            Fault::LosesYielded if why == Why::Yielded => return,
            Fault::DependsOnEarlierRuns => thread.urgency().key(CALLS.fetch_add(1, Relaxed) % 13),
            _ => thread.urgency(),
        };
        self.ready.push(thread.id(), order, why);
    }

    fn remove(&mut self, thread: Thread<'_>, _: &mut Cx<'_>) {
        if self.fault != Fault::KeepsRemoved {
            self.ready.remove(thread.id());
        }
    }

    fn pick(&mut self, offer: &Offer<'_>, _: &mut Cx<'_>) -> Option<Pick> {
        assert!(offer.processor() < 3 || self.fault != Fault::AssumesThreeProcessors, "a fourth");
        let thread = match self.fault {
            Fault::KeepsPicked | Fault::IdlesFromAlarmToAlarm => self.peek(offer),
            _ => self.ready.pop(offer),
        };
        thread.map(Pick::new)
    }

    fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        match self.fault {
            Fault::PeeksAtNothing | Fault::IdlesFromAlarmToAlarm => None,
            Fault::IgnoresTheOffer => self.ready.first(),
            _ => self.ready.peek(offer),
        }
    }

    fn preempts(&self, ready: Thread<'_>, running: Thread<'_>, _: Time) -> bool {
        match self.fault {
            Fault::AlwaysPreempts => true,
            Fault::PreemptsOnlyOnceReady if !ready.is_ready() => false,
            _ => ready.urgency().outranks(running.urgency()),
        }
    }

    fn alarm(&mut self, cx: &mut Cx<'_>) {
        match self.fault {
            Fault::RingsForEver | Fault::IdlesFromAlarmToAlarm => cx.alarm_at(cx.now() + ms(5)),
            Fault::RingsAtOnce => cx.alarm_at(cx.now()),
            _ => {}
        }
    }
}

#[test]
fn each_mistake_is_caught_and_named() {
    let check =
        |fault| check(|| Broken { fault, ready: ReadyQueue::new(), indexes: HashSet::new() });
    check(Fault::None).unwrap();
    let cases = [
        (Fault::KeepsRemoved, "picked or removed before (while threads are suspended"),
        (Fault::KeepsPicked, "picked or removed before (while threads compute"),
        (Fault::LosesYielded, "stranded, with no alarm set (while threads sleep and yield"),
        (Fault::IgnoresTheOffer, "does not suit the offer (while threads are confined"),
        (Fault::PeeksAtNothing, "`peek` gave None, but `pick` Some("),
        (Fault::AlwaysPreempts, "time stands still"),
        (Fault::PreemptsOnlyOnceReady, "while it slept, and yes once it woke"),
        (Fault::RanksAtRandom, "`rank` gave"),
        (Fault::DependsOnEarlierRuns, "two different schedules"),
        (Fault::RingsForEver, "an idle runtime would never sleep"),
        (Fault::RingsAtOnce, "time stands still"),
        (Fault::IdlesFromAlarmToAlarm, "work is left after"),
        (Fault::NeverForgetsAnIndex, "panicked: seen before"),
        (Fault::AssumesThreeProcessors, "panicked: a fourth (while processors come and go"),
        (Fault::RefusesAll, "refused every task"),
    ];
    let found = cases.map(|(fault, expected)| (fault, expected, format!("{:?}", check(fault))));
    let wrong: Vec<_> = found.iter().filter(|(_, expected, it)| !it.contains(expected)).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}
