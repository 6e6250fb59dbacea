//! Turning the scheduler's plan of interruptions into published deadlines and timers.

use std::time::Duration;

use sched_policies::Time;

use super::{ActivationState, Caller, ProcessorOwners, Scheduler, set_bits};

/// How long a thread that has just made a more urgent one ready, as by a reply, has to reach an
/// await by itself. It nearly always does, at a hundredth of the cost of a preemption.
pub(crate) const GRACE: Duration = Duration::from_micros(50);

impl ProcessorOwners {
    /// Publishes when each processor is due to be taken, and sees that a signal comes by then.
    #[inline(never)]
    pub(crate) fn plan(
        &mut self,
        scheduler: &mut Scheduler,
        caller: &Caller<impl Fn() -> Time>,
        is_needed: bool,
    ) {
        if is_needed && self.is_preemptive {
            let with_slices = self.table.can_afford_slices(scheduler.processors());
            scheduler.plan_interruptions(with_slices, |p, due, since| {
                self.publish(caller, p, due, since);
            });
        } else {
            scheduler.invalidate_plan();
            set_bits(std::mem::take(&mut self.published))
                .for_each(|p| self.table.processor(p).due.set(Time::NEVER));
        }
    }

    #[inline]
    fn publish(
        &mut self,
        caller: &Caller<impl Fn() -> Time>,
        p: usize,
        mut due: Time,
        since: Option<Time>,
    ) {
        let processor = self.table.processor(p);
        // A short step ends by itself sooner than it could be preempted.
        match since {
            Some(since) if due != Time::NEVER => due = processor.advance.preempt_at(due, since),
            _ => processor.advance.cancel(),
        }
        if due == Time::NEVER {
            self.published &= !(1 << p);
            return processor.due.set(due);
        }
        let is_own = caller.processor == Some(p);
        if due == Time::ZERO && is_own {
            due = processor.due().min((caller.clock)() + GRACE);
        }
        self.published |= 1 << p;
        match is_own {
            true => processor.due.set(due),
            false => processor.due.publish(due),
        }
        let Some(owner) = self.owners[p].map(|activation_id| self.table.activation(activation_id))
        else {
            return;
        };
        let is_owner =
            matches!(owner.state(), ActivationState::Owns(_) | ActivationState::Promised(_));
        if is_owner && owner.request_timer(due) {
            self.effects.set_timer(owner);
        }
    }
}
