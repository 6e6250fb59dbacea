//! What each decision adds to the statistics.

use std::time::Duration;

use sched_policies::{ThreadId, Time};

use super::{Observers, SideTable, index_of};
use crate::records::Activity;
use crate::scheduler::Scheduler;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::EnvelopeId;

#[derive(Default)]
pub(super) struct ActivityCounts {
    pub(super) threads: SideTable<ThreadCounts>,
    pub(super) total: ThreadCounts,
}

#[derive(Default)]
pub(super) struct ThreadCounts {
    /// Its CPU time leaves out whatever is running now.
    activity: Activity,
    /// Time that a step spent off the CPU is known only afterwards, and a counter must not fall.
    cpu_time_shown: Duration,
}

impl ThreadCounts {
    pub(super) fn show(&mut self, running_for: Duration) -> Activity {
        self.cpu_time_shown = self.cpu_time_shown.max(self.activity.cpu_time + running_for);
        Activity { cpu_time: self.cpu_time_shown, ..self.activity.clone() }
    }
}

impl Scheduler {
    pub(crate) fn keep_counts(&mut self) {
        self.observers().counts.get_or_insert_default();
    }

    /// This comes before the decision is noted in the observers' other tables.
    #[inline(never)]
    pub(super) fn count(
        &self,
        to: &mut Observers,
        id: ThreadId,
        envelope: Option<EnvelopeId>,
        what: Decision,
    ) {
        let Some(ActivityCounts { threads, total }) = &mut to.counts else { return };
        let (own, run_time) = (threads.at(id.index()), to.threads.at(id.index()));
        let since = envelope.and_then(|envelope| to.envelopes.at(index_of(envelope)).since);
        let elapsed = |since: Option<Time>| since.map(|since| self.now - since);
        let mut add = |change: &dyn Fn(&mut Activity)| {
            change(&mut own.activity);
            change(&mut total.activity);
        };
        match what {
            Decision::Take => add(&|it| it.wait.add(elapsed(since))),
            Decision::Finish | Decision::Forward => add(&|it| {
                it.handled += 1;
                it.response.add(elapsed(since));
            }),
            Decision::Miss => add(&|it| it.missed += 1),
            Decision::Drop(_) => add(&|it| it.dropped += 1),
            Decision::Skip(count) => add(&|it| it.dropped += count),
            Decision::Ready(_) | Decision::Pause => {
                let ran = elapsed(run_time.running_since).unwrap_or_default();
                add(&|it| it.cpu_time += ran);
            }
            Decision::Stall => {
                let off_cpu = to.stall.lost + to.stall.asleep;
                let ran = elapsed(run_time.running_since).unwrap_or_default();
                add(&|it| it.cpu_time = (it.cpu_time + ran).saturating_sub(off_cpu));
                run_time.total = run_time.until(self.now);
                run_time.running_since = run_time.running_since.map(|_| self.now);
            }
            Decision::End => {
                own.activity.clear();
                own.cpu_time_shown = Duration::ZERO;
            }
            _ => {}
        }
    }
}
