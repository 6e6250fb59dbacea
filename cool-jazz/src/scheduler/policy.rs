//! Keeps a faulty policy from taking the runtime down with it.

use std::cell::OnceCell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use sched_policies::host::{self, Record};
use sched_policies::{
    Constraint, Cx, Offer, Pick, Policy, PriorityEdf, Refusal, Run, Spawn, ThreadId, Time, Urgency,
    Why,
};

use super::tcb::State;
use super::{Owed, Scheduler};
use crate::error::panic_text;

/// A policy whose panics are caught. Its first fault is noted, and the next dispatch replaces it.
pub(super) struct Guarded {
    policy: Box<dyn Policy>,
    name: String,
    is_timed: bool,
    is_proportional: bool,
    pub(super) alarm: Time,
    fault: OnceCell<String>,
}

impl Guarded {
    pub(super) fn new(policy: Box<dyn Policy>) -> Guarded {
        let (name, is_timed) = (policy.name().to_owned(), policy.is_timed());
        let (is_proportional, fault) = (policy.is_proportional(), OnceCell::new());
        Guarded { policy, name, is_timed, is_proportional, alarm: Time::NEVER, fault }
    }

    #[inline]
    pub(super) fn is_proportional(&self) -> bool {
        self.is_proportional
    }

    #[inline]
    pub(super) fn is_timed(&self) -> bool {
        self.is_timed
    }

    #[inline]
    pub(super) fn is_faulty(&self) -> bool {
        self.fault.get().is_some()
    }

    #[cold]
    pub(super) fn blame(&self, fault: &str) {
        self.fault.get_or_init(|| format!("policy {:?} {fault}", self.name));
    }

    #[inline]
    pub(super) fn rank(&self, thread: &Record, constraint: &Constraint) -> Urgency {
        self.ask(|policy| policy.rank(thread.view(), constraint)).unwrap_or(Urgency::level(0))
    }

    #[inline]
    pub(super) fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        self.ask(|policy| policy.peek(offer))?
    }

    #[inline]
    pub(super) fn preempts(&self, ready: &Record, running: &Record, at: Time) -> bool {
        self.ask(|policy| policy.preempts(ready.view(), running.view(), at)).unwrap_or(false)
    }

    #[inline]
    pub(super) fn enqueue(&mut self, thread: &Record, why: Why, now: Time) {
        self.tell(now, |policy, cx| policy.enqueue(thread.view(), why, cx));
    }

    pub(super) fn remove(&mut self, thread: &Record, now: Time) {
        self.tell(now, |policy, cx| policy.remove(thread.view(), cx));
    }

    #[inline]
    pub(super) fn pick(&mut self, offer: &Offer<'_>, now: Time) -> Option<Pick> {
        self.tell(now, |policy, cx| policy.pick(offer, cx))?
    }

    pub(super) fn changed(&mut self, thread: &Record, now: Time) {
        self.tell(now, |policy, cx| policy.changed(thread.view(), cx));
    }

    pub(super) fn ran(&mut self, thread: &Record, run: &Run, now: Time) {
        self.tell(now, |policy, cx| policy.ran(thread.view(), run, cx));
    }

    pub(super) fn ring_alarm(&mut self, now: Time) {
        self.alarm = Time::NEVER;
        self.tell(now, |policy, cx| policy.alarm(cx));
    }

    #[inline]
    pub(super) fn admit(
        &mut self,
        thread: &Record,
        spawn: &Spawn<'_>,
        now: Time,
    ) -> Result<(), Refusal> {
        self.tell(now, |policy, cx| policy.admit(thread.view(), spawn, cx)).unwrap_or(Ok(()))
    }

    #[inline]
    pub(super) fn exited(&mut self, thread: &Record, now: Time) {
        self.tell(now, |policy, cx| policy.exited(thread.view(), cx));
    }

    #[inline]
    fn ask<R>(&self, call: impl FnOnce(&dyn Policy) -> R) -> Option<R> {
        let answer = catch_unwind(AssertUnwindSafe(|| call(&*self.policy)));
        answer.map_err(|panic| self.blame_panic(panic)).ok()
    }

    #[inline]
    fn tell<R>(
        &mut self,
        now: Time,
        call: impl FnOnce(&mut dyn Policy, &mut Cx<'_>) -> R,
    ) -> Option<R> {
        let (policy, mut cx) = (&mut *self.policy, host::cx(now, &mut self.alarm));
        let answer = catch_unwind(AssertUnwindSafe(|| call(policy, &mut cx)));
        answer.map_err(|panic| self.blame_panic(panic)).ok()
    }

    #[cold]
    fn blame_panic(&self, panic: Box<dyn std::any::Any + Send>) {
        self.blame(&format!("panicked: {}", panic_text(&*panic)));
    }
}

impl Scheduler {
    pub(crate) fn policy_name(&self) -> &str {
        &self.policy.name
    }

    pub(crate) fn tell_policy(&mut self, note: &dyn std::any::Any) {
        self.policy.tell(self.now, |policy, cx| policy.told(note, cx));
        self.ready.note_change();
        self.attend_timers();
    }

    /// What the policy did wrong. A simulation fails on it, where a runtime replaces the policy.
    pub(crate) fn policy_fault(&self) -> Option<&str> {
        self.policy.fault.get().map(String::as_str)
    }

    /// Hands every thread over to the default policy.
    #[cold]
    pub(super) fn replace_faulty_policy(&mut self) {
        let faulty = std::mem::replace(&mut self.policy, Guarded::new(PriorityEdf::new().into()));
        let fault = faulty.fault.into_inner().unwrap_or_default();
        self.owed.push(Owed::Report(format!("{fault}; {:?} takes over", self.policy.name)));
        self.drop_later(faulty.policy);
        self.review_time_needs();
        let threads: Vec<_> = self.threads.living().map(|tcb| tcb.record.id).collect();
        threads.into_iter().for_each(|thread| self.rank_thread_again(thread));
        let ready = self.threads.living().filter(|tcb| tcb.state == State::Ready);
        for tcb in ready {
            self.policy.remove(&tcb.record, self.now);
            self.policy.enqueue(&tcb.record, Why::Changed, self.now);
        }
        self.ready.note_change();
    }
}
