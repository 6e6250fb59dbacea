//! Turning the scheduler's plan of interruptions into lanes and timers.

use std::time::Duration;

use sched_policies::Time;

use super::{Crew, Duty, Roster, Scheduler, Standing, members, own_holding};
use crate::platform;

/// How long a thread that has just made a more urgent one ready, as by a reply, has to reach an
/// await by itself. It nearly always does, at a hundredth of the cost of a preemption.
pub(super) const GRACE: Duration = Duration::from_micros(50);

impl Roster {
    /// Publishes when each processor is due to be taken, and sees that a signal comes by then.
    #[inline(never)]
    pub(super) fn plan(&mut self, scheduler: &mut Scheduler, crew: &Crew, is_needed: bool) {
        if is_needed && crew.settings.signal.is_some() {
            let with_slices = crew.can_afford_slices(scheduler.processors());
            scheduler.plan_interruptions(with_slices, |p, due, since| {
                self.publish(crew, p, due, since);
            });
        } else {
            scheduler.invalidate_plan();
            members(std::mem::take(&mut self.published))
                .for_each(|p| crew.lane(p).due.set(Time::NEVER));
        }
    }

    #[inline]
    fn publish(&mut self, crew: &Crew, p: usize, mut due: Time, since: Option<Time>) {
        let lane = crew.lane(p);
        // A short step ends by itself sooner than it could be preempted.
        match since {
            Some(since) if due != Time::NEVER => due = lane.lead.ahead_of(due, since),
            _ => lane.lead.forgo(),
        }
        if due == Time::NEVER {
            self.published &= !(1 << p);
            return lane.due.set(due);
        }
        let is_own = own_holding(crew) == Some(p);
        if due == Time::ZERO && is_own {
            due = lane.due().min(platform::now() + GRACE);
        }
        self.published |= 1 << p;
        match is_own {
            true => lane.due.set(due),
            false => lane.due.announce(due),
        }
        let Some(holder) = self.holders[p].map(|host| crew.activation(host)) else { return };
        let is_holder = matches!(holder.standing(), Standing::Holds(_) | Standing::Promised(_));
        if is_holder && holder.want_timer(due) {
            self.duties.push(Duty::SetTimer(holder.host), crew);
        }
    }
}
