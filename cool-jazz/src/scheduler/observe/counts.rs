//! What each decision adds to the statistics.

use std::time::Duration;

use cool_jazz_collections::IdMap;
use sched_policies::{ThreadId, Time};

use super::notes::Notes;
use crate::records::Activity;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::EnvelopeId;

#[derive(Default)]
pub(super) struct ActivityCounts {
    threads: IdMap<ThreadCounts>,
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

impl ActivityCounts {
    pub(super) fn of_thread(&mut self, id: ThreadId) -> &mut ThreadCounts {
        self.threads.get_or_insert_with(id.index(), ThreadCounts::default)
    }

    #[inline(never)]
    pub(super) fn add(
        &mut self,
        now: Time,
        notes: &mut Notes,
        (id, envelope): (ThreadId, Option<EnvelopeId>),
        what: Decision,
    ) {
        let ActivityCounts { threads, total } = self;
        let own = threads.get_or_insert_with(id.index(), ThreadCounts::default);
        let since = envelope.and_then(|it| notes.envelopes.get(it.index())?.since);
        let (stall, run_time) = (notes.stall, notes.thread(id));
        let elapsed = |since: Option<Time>| since.map(|since| now - since);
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
                let off_cpu = stall.lost + stall.asleep;
                let ran = elapsed(run_time.running_since).unwrap_or_default();
                add(&|it| it.cpu_time = (it.cpu_time + ran).saturating_sub(off_cpu));
                run_time.total = run_time.until(now);
                run_time.running_since = run_time.running_since.map(|_| now);
            }
            Decision::End => drop(threads.remove(id.index())),
            _ => {}
        }
    }
}
