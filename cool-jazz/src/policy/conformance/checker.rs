//! A policy that passes every call on to another, and checks the answers.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use parking_lot::Mutex;
use sched_policies::host::{self, Record};
use sched_policies::{
    Constraint, Cx, Offer, Pick, Policy, Refusal, Run, Spawn, Thread, ThreadId, Time, Urgency, Why,
};

/// Picks and alarms. A workload needs a few hundred in all, or with slices of 1 µs about 100,000.
const MAX_PER_INSTANT: u32 = 10_000;
const MAX_IN_ALL: u32 = 1_000_000;
const MAX_ALARMS_FOR_NOBODY: u32 = 100;

#[derive(Default)]
pub(super) struct Findings {
    pub(super) violation: Option<String>,
    picks: DefaultHasher,
}

impl Findings {
    pub(super) fn digest(&self) -> u64 {
        self.picks.finish()
    }
}

pub(super) struct Checker {
    policy: Box<dyn Policy>,
    findings: Arc<Mutex<Findings>>,
    living: usize,
    ready: BTreeMap<ThreadId, Record>,
    /// As they were when they were picked.
    running: BTreeMap<ThreadId, Record>,
    have_run: BTreeSet<ThreadId>,
    decisions: u32,
    /// The time of the last decision, and how many there were then.
    instant: (Time, u32),
    alarms_for_nobody: u32,
}

impl Checker {
    pub(super) fn new(policy: Box<dyn Policy>) -> (Checker, Arc<Mutex<Findings>>) {
        let findings = Arc::<Mutex<Findings>>::default();
        let checker = Checker {
            policy,
            findings: findings.clone(),
            living: 0,
            ready: BTreeMap::new(),
            running: BTreeMap::new(),
            have_run: BTreeSet::new(),
            decisions: 0,
            instant: (Time::ZERO, 0),
            alarms_for_nobody: 0,
        };
        (checker, findings)
    }

    /// A violation unwinds, which ends the simulation and, unlike a panic, prints nothing.
    fn require(&self, holds: bool, violation: impl FnOnce() -> String) {
        if !holds {
            self.findings.lock().violation.get_or_insert_with(violation);
            std::panic::resume_unwind(Box::new(()));
        }
    }

    fn check_choice(&self, method: &str, choice: Option<ThreadId>, offer: &Offer<'_>) {
        let Some(id) = choice else { return };
        let named = |which| format!("`{method}` named thread {id:?}, which {which}");
        self.require(self.ready.contains_key(&id), || named("was picked or removed before"));
        self.require(offer.suits(id), || named("does not suit the offer"));
    }

    fn count_decision(&mut self, now: Time) {
        self.decisions += 1;
        self.instant = (now, if self.instant.0 == now { self.instant.1 + 1 } else { 1 });
        self.require(self.instant.1 < MAX_PER_INSTANT, || {
            format!("time stands still at {now:?}: threads preempt each other, or the alarm keeps ringing")
        });
        self.require(self.decisions < MAX_IN_ALL, || {
            format!("work is left after {MAX_IN_ALL} picks and alarms")
        });
    }

    fn victims(&self, of: Thread<'_>, at: Time) -> BTreeSet<ThreadId> {
        let victims = self.running.values().filter(|it| self.policy.preempts(of, it.view(), at));
        victims.map(|record| record.id).collect()
    }
}

impl Policy for Checker {
    fn name(&self) -> &str {
        self.policy.name()
    }

    fn rank(&self, thread: Thread<'_>, constraint: &Constraint) -> Urgency {
        let [first, second] = [(); 2].map(|()| self.policy.rank(thread, constraint));
        self.require(first == second, || format!("`rank` gave {first:?} and then {second:?}"));
        first
    }

    fn admit(
        &mut self,
        thread: Thread<'_>,
        spawn: &Spawn<'_>,
        cx: &mut Cx<'_>,
    ) -> Result<(), Refusal> {
        self.policy.admit(thread, spawn, cx).inspect(|()| self.living += 1)
    }

    fn enqueue(&mut self, thread: Thread<'_>, why: Why, cx: &mut Cx<'_>) {
        let (id, asleep, now) = (thread.id(), host::snapshot(thread), cx.now());
        let has_slept = why == Why::Woken && self.have_run.contains(&id);
        let foreseen = has_slept.then(|| self.victims(asleep.view(), now));
        self.policy.enqueue(thread, why, cx);
        self.ready.insert(id, asleep);
        self.require(foreseen.is_none_or(|it| self.victims(thread, now).is_subset(&it)), || {
            format!("`preempts` said no for thread {id:?} while it slept, and yes once it woke")
        });
    }

    fn remove(&mut self, thread: Thread<'_>, cx: &mut Cx<'_>) {
        self.ready.remove(&thread.id());
        self.policy.remove(thread, cx);
    }

    fn pick(&mut self, offer: &Offer<'_>, cx: &mut Cx<'_>) -> Option<Pick> {
        self.count_decision(cx.now());
        let (peeked, pick) = (self.peek(offer), self.policy.pick(offer, cx));
        let picked = pick.map(|pick| pick.thread);
        self.check_choice("pick", picked, offer);
        self.require(peeked == picked, || format!("`peek` gave {peeked:?}, but `pick` {picked:?}"));
        self.running.extend(picked.and_then(|id| self.ready.remove_entry(&id)));
        self.have_run.extend(picked);
        (cx.now(), offer.processor(), picked).hash(&mut self.findings.lock().picks);
        pick
    }

    fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        let choice = self.policy.peek(offer);
        self.check_choice("peek", choice, offer);
        choice
    }

    fn preempts(&self, ready: Thread<'_>, running: Thread<'_>, at: Time) -> bool {
        self.policy.preempts(ready, running, at)
    }

    fn contests_from(&self, ready: Thread<'_>, running: Thread<'_>) -> Time {
        self.policy.contests_from(ready, running)
    }

    fn changed(&mut self, thread: Thread<'_>, cx: &mut Cx<'_>) {
        self.ready.insert(thread.id(), host::snapshot(thread));
        self.policy.changed(thread, cx);
    }

    /// So that it learns when a thread stops running.
    fn is_timed(&self) -> bool {
        true
    }

    fn is_proportional(&self) -> bool {
        self.policy.is_proportional()
    }

    fn told(&mut self, note: &dyn Any, cx: &mut Cx<'_>) {
        self.policy.told(note, cx);
    }

    fn ran(&mut self, thread: Thread<'_>, run: &Run, cx: &mut Cx<'_>) {
        self.running.remove(&thread.id());
        if self.policy.is_timed() || !run.duration().is_zero() {
            self.policy.ran(thread, run, cx);
        }
    }

    fn alarm(&mut self, cx: &mut Cx<'_>) {
        self.count_decision(cx.now());
        self.alarms_for_nobody = if self.living == 0 { self.alarms_for_nobody + 1 } else { 0 };
        self.require(self.alarms_for_nobody < MAX_ALARMS_FOR_NOBODY, || {
            "the alarm keeps ringing with no threads, so an idle runtime would never sleep"
                .to_owned()
        });
        self.policy.alarm(cx);
    }

    fn exited(&mut self, thread: Thread<'_>, cx: &mut Cx<'_>) {
        self.living -= 1;
        self.policy.exited(thread, cx);
    }
}
