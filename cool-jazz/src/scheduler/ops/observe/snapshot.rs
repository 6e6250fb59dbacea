//! Describes the living threads, a few at a time, so that nobody waits long for the lock.

use std::ops::Range;
use std::time::Duration;

use sched_policies::ThreadId;

use super::Observers;
use crate::records::{Activity, ThreadState, ThreadStats, WaitFor};
use crate::scheduler::Scheduler;
use crate::scheduler::threads::GraphLink;
use crate::scheduler::threads::{Tcb, TcbState};

impl Scheduler {
    /// Adds the threads in `slots`. False if there are no slots beyond those.
    pub(crate) fn snapshot_threads(
        &mut self,
        slots: Range<usize>,
        into: &mut Vec<ThreadStats>,
    ) -> bool {
        let first = into.len();
        let tcbs = slots.clone().map_while(|slot| self.threads.in_slot(slot));
        into.extend(tcbs.filter_map(|tcb| self.describe(tcb)));
        if let Some(observers) = self.events.observers.as_deref_mut() {
            for thread in &mut into[first..] {
                let running_for = running_for(observers, thread.id, self.now);
                let counts = observers.counts.as_mut();
                thread.activity =
                    counts.map(|counts| counts.threads.at(thread.id.index()).show(running_for));
            }
        }
        self.threads.in_slot(slots.end).is_some()
    }

    /// The activity of all threads, past and present, if it is counted.
    pub(crate) fn total_activity(&mut self) -> Option<Activity> {
        let observers = self.events.observers.as_deref_mut()?;
        let running = self.run_queue.running_threads();
        let running_for = running.map(|id| running_for(observers, id, self.now)).sum();
        Some(observers.counts.as_mut()?.total.show(running_for))
    }

    fn describe(&self, tcb: &Tcb) -> Option<ThreadStats> {
        let state = match tcb.state {
            TcbState::Ended | TcbState::Vacant => return None,
            TcbState::Unstarted => ThreadState::Unstarted,
            TcbState::Idle => ThreadState::Idle,
            TcbState::Waiting | TcbState::Held => ThreadState::Waiting,
            TcbState::Suspended => ThreadState::Suspended,
            TcbState::Ready => ThreadState::Ready,
            TcbState::Running => ThreadState::Running,
            TcbState::Blocked => ThreadState::Blocked,
        };
        Some(ThreadStats {
            id: tcb.record.id,
            name: tcb.name.clone(),
            state,
            urgency: tcb.record.urgency,
            queued: tcb.record.queued as usize,
            capacity: self.mailboxes.capacity(&tcb.mailbox),
            activity: None,
            waits: self.waits_of(tcb),
        })
    }

    fn waits_of(&self, tcb: &Tcb) -> Vec<WaitFor> {
        match tcb.link {
            GraphLink::None => Vec::new(),
            GraphLink::Lazy(wait) => {
                let donation =
                    self.waits[wait].donation.filter(|donation| donation.from == tcb.record.id);
                let wait = donation.map(|it| WaitFor {
                    on: it.kind.into(),
                    holder: Some(it.to),
                    name: None,
                });
                wait.into_iter().collect()
            }
            GraphLink::Node(node) => {
                let waits = self.graph.waits_of(node).map(|(kind, to)| {
                    let holder = self.graph.holder(to);
                    WaitFor { on: kind.into(), holder, name: self.lock_name(to.number()).cloned() }
                });
                waits.collect()
            }
        }
    }
}

fn running_for(observers: &mut Observers, id: ThreadId, now: sched_policies::Time) -> Duration {
    observers.threads.at(id.index()).running_since.map_or(Duration::ZERO, |since| now - since)
}
