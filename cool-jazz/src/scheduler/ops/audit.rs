//! What the rules say, worked out the slow way and without the wait graph, for tests.

use std::collections::BTreeMap;

use sched_policies::{Constraint, ThreadId, Urgency};

use crate::scheduler::Scheduler;
use crate::scheduler::threads::{GraphLink, Tcb, TcbState};

/// What only the threads' own code knows.
#[derive(Default)]
pub(crate) struct Facts {
    /// Who waits for whom at locks, in calls and in joins.
    pub(crate) waits: Vec<(ThreadId, ThreadId)>,
    pub(crate) scopes: Vec<(ThreadId, Constraint)>,
}

impl Scheduler {
    /// Checks every effective urgency, and if `is_quiescent` that the right threads run.
    pub(crate) fn audit(&self, Facts { mut waits, scopes }: Facts, is_quiescent: bool) {
        let mut urgencies: BTreeMap<_, _> =
            self.threads.living().map(|tcb| (tcb.record.id, self.scan_messages(tcb))).collect();
        let mut raise = |id, by: Urgency| {
            let urgency = urgencies.get_mut(&id).filter(|urgency| by.outranks(**urgency));
            urgency.into_iter().for_each(|urgency| *urgency = by);
        };
        for (id, constraint) in &scopes {
            raise(*id, self.run_queue.policy().rank(&self.threads[*id].record, constraint));
        }
        for tcb in self.threads.living() {
            let senders = tcb.mailbox.main_input().map(|input| self.waiting_senders(input));
            for (sender, message) in senders.into_iter().flatten() {
                waits.extend(sender.map(|sender| (sender, tcb.record.id)));
                message.into_iter().for_each(|message| raise(tcb.record.id, message));
            }
        }
        while let Some((to, by)) = waits.iter().find_map(|(from, to)| {
            let by = *urgencies.get(from)?;
            by.outranks(*urgencies.get(to)?).then_some((*to, by))
        }) {
            urgencies.insert(to, by);
        }
        // Nothing depends on the urgency of an idle thread, unless it has a node.
        let is_seen = |tcb: &&Tcb| {
            tcb.state != TcbState::Unstarted
                && (tcb.state != TcbState::Idle || matches!(tcb.link, GraphLink::Node(_)))
        };
        for tcb in self.threads.living().filter(is_seen) {
            let (id, name) = (tcb.record.id, &tcb.name);
            assert_eq!(tcb.record.urgency, urgencies[&id], "of {id:?} {name:?}, by {waits:?}");
        }
        for ready in
            self.threads.living().filter(|tcb| is_quiescent && tcb.state == TcbState::Ready)
        {
            for p in 0..self.processors() {
                let running = self.running(p).expect("no processor idles while a thread is ready");
                assert!(!urgencies[&ready.record.id].outranks(urgencies[&running]));
            }
        }
    }

    pub(crate) fn has_no_waits(&self) -> bool {
        self.graph.is_empty() && self.locks.is_empty() && self.waits.is_empty()
    }

    fn scan_messages(&self, tcb: &Tcb) -> Urgency {
        let queued = self.mailboxes.queued(&tcb.mailbox);
        let constraints =
            tcb.current_message.into_iter().chain(queued).map(|id| &self.mailboxes[id].constraint);
        let urgencies =
            constraints.map(|constraint| self.run_queue.policy().rank(&tcb.record, constraint));
        let highest = urgencies.min_by_key(|urgency| urgency.sort_key());
        highest.unwrap_or_else(|| self.run_queue.policy().rank(&tcb.record, &Constraint::NONE))
    }
}
