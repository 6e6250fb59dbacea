//! Keeps a faulty policy from taking the runtime down with it.

use std::cell::OnceCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use sched_policies::host::Record;
use sched_policies::{
    Constraint, Offer, Pick, Policy, Refusal, Run, ShortFirst, Spawn, ThreadId, Time, Urgency, Why,
    host,
};

use crate::error::panic_text;

/// A policy whose panics are caught. Its first fault is noted, and the next dispatch replaces it.
pub(in crate::scheduler) struct GuardedPolicy {
    policy: PolicyImpl,
    name: Arc<str>,
    is_timed: bool,
    is_proportional: bool,
    is_repeatable: bool,
    alarm: Time,
    fault: OnceCell<String>,
}

/// The default is called through the same trait, but statically, which saves a fifth of a hop.
#[allow(clippy::large_enum_variant, reason = "a runtime has one, and a box would slow each call")]
enum PolicyImpl {
    Default(ShortFirst),
    Custom(Box<dyn Policy>),
}

/// Calls a method of the policy. `None` if that panics.
macro_rules! call_policy {
    ($guarded:expr, $($call:tt)*) => {
        match &$guarded.policy {
            PolicyImpl::Default(policy) => Some(policy.$($call)*),
            PolicyImpl::Custom(policy) => catch_unwind(AssertUnwindSafe(|| policy.$($call)*))
                .map_err(|panic| $guarded.record_panic(panic))
                .ok(),
        }
    };
}

/// As [`call_policy`], for a method that takes `&mut self` and a `Cx`.
macro_rules! call_policy_mut {
    ($guarded:expr, $now:expr, |$cx:ident| $($call:tt)*) => {{
        let $cx = &mut host::cx($now, &mut $guarded.alarm);
        match &mut $guarded.policy {
            PolicyImpl::Default(policy) => Some(policy.$($call)*),
            PolicyImpl::Custom(policy) => catch_unwind(AssertUnwindSafe(|| policy.$($call)*))
                .map_err(|panic| $guarded.record_panic(panic))
                .ok(),
        }
    }};
}

impl GuardedPolicy {
    pub(super) fn new(policy: Option<Box<dyn Policy>>) -> GuardedPolicy {
        let policy =
            policy.map_or_else(|| PolicyImpl::Default(ShortFirst::new()), PolicyImpl::Custom);
        let asked: &dyn Policy = match &policy {
            PolicyImpl::Default(policy) => policy,
            PolicyImpl::Custom(policy) => &**policy,
        };
        let (name, is_timed) = (Arc::<str>::from(asked.name()), asked.is_timed());
        let (is_proportional, fault) = (asked.is_proportional(), OnceCell::new());
        // The default's choice moves with the time, which the caches do not follow.
        let is_repeatable = !is_timed && sched_policies::names().skip(1).any(|it| it == &*name);
        GuardedPolicy {
            policy,
            name,
            is_timed,
            is_proportional,
            is_repeatable,
            alarm: Time::NEVER,
            fault,
        }
    }

    #[inline]
    pub(in crate::scheduler) fn is_proportional(&self) -> bool {
        self.is_proportional
    }

    #[inline]
    pub(in crate::scheduler) fn is_timed(&self) -> bool {
        self.is_timed
    }

    pub(in crate::scheduler) fn name(&self) -> &Arc<str> {
        &self.name
    }

    #[inline(always)]
    pub(in crate::scheduler) fn alarm(&self) -> Time {
        self.alarm
    }

    pub(in crate::scheduler) fn fault(&self) -> Option<&str> {
        self.fault.get().map(String::as_str)
    }

    #[inline]
    pub(super) fn is_faulty(&self) -> bool {
        self.fault.get().is_some()
    }

    /// Whether its answers depend only on what it has been told. A user's policy may do anything.
    pub(super) fn is_repeatable(&self) -> bool {
        self.is_repeatable && !self.is_faulty()
    }

    #[cold]
    pub(super) fn record_fault(&self, fault: &str) {
        self.fault.get_or_init(|| format!("policy {:?} {fault}", self.name));
    }

    #[inline(always)]
    pub(in crate::scheduler) fn rank(&self, thread: &Record, constraint: &Constraint) -> Urgency {
        call_policy!(self, rank(thread.view(), constraint)).unwrap_or(Urgency::level(0))
    }

    #[inline]
    pub(super) fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        call_policy!(self, peek(offer))?
    }

    #[inline(always)]
    pub(in crate::scheduler) fn preempts(
        &self,
        ready: &Record,
        running: &Record,
        at: Time,
    ) -> bool {
        call_policy!(self, preempts(ready.view(), running.view(), at)).unwrap_or(false)
    }

    #[inline]
    pub(in crate::scheduler) fn contests_from(&self, ready: &Record, running: &Record) -> Time {
        call_policy!(self, contests_from(ready.view(), running.view())).unwrap_or(Time::NEVER)
    }

    #[inline(always)]
    pub(super) fn enqueue(&mut self, thread: &Record, why: Why, now: Time) {
        call_policy_mut!(self, now, |cx| enqueue(thread.view(), why, cx));
    }

    pub(super) fn remove(&mut self, thread: &Record, now: Time) {
        call_policy_mut!(self, now, |cx| remove(thread.view(), cx));
    }

    #[inline(always)]
    pub(super) fn pick(&mut self, offer: &Offer<'_>, now: Time) -> Option<Pick> {
        call_policy_mut!(self, now, |cx| pick(offer, cx))?
    }

    pub(super) fn changed(&mut self, thread: &Record, now: Time) {
        call_policy_mut!(self, now, |cx| changed(thread.view(), cx));
    }

    pub(super) fn ran(&mut self, thread: &Record, run: &Run, now: Time) {
        call_policy_mut!(self, now, |cx| ran(thread.view(), run, cx));
    }

    pub(super) fn told(&mut self, note: &dyn std::any::Any, now: Time) {
        call_policy_mut!(self, now, |cx| told(note, cx));
    }

    pub(super) fn fire_alarm(&mut self, now: Time) {
        self.alarm = Time::NEVER;
        call_policy_mut!(self, now, |cx| alarm(cx));
    }

    #[inline]
    pub(super) fn admit(
        &mut self,
        thread: &Record,
        spawn: &Spawn<'_>,
        now: Time,
    ) -> Result<(), Refusal> {
        call_policy_mut!(self, now, |cx| admit(thread.view(), spawn, cx)).unwrap_or(Ok(()))
    }

    #[inline]
    pub(super) fn exited(&mut self, thread: &Record, now: Time) {
        call_policy_mut!(self, now, |cx| exited(thread.view(), cx));
    }

    #[cold]
    fn record_panic(&self, panic: Box<dyn std::any::Any + Send>) {
        self.record_fault(&format!("panicked: {}", panic_text(&*panic)));
    }
}
