//! What is said to the policy from outside, and replacing one that is faulty.

use std::sync::Arc;

use crate::scheduler::Scheduler;
use crate::scheduler::deferred::{Deferred, Job};

impl Scheduler {
    pub(crate) fn policy_name(&self) -> Arc<str> {
        self.run_queue.policy().name().clone()
    }

    pub(crate) fn tell_policy(&mut self, note: &dyn std::any::Any) {
        self.run_queue.tell_policy(note, self.now);
    }

    /// What the policy did wrong. A simulation fails on it, where a runtime replaces the policy.
    pub(crate) fn policy_fault(&self) -> Option<&str> {
        self.run_queue.policy().fault()
    }

    /// Hands every thread over to the default policy.
    #[cold]
    pub(super) fn replace_faulty_policy(&mut self) {
        let faulty = self.run_queue.begin_policy_change();
        let fault = faulty.fault().unwrap_or_default();
        let report = format!("{fault}; {:?} takes over", self.policy_name());
        self.deferred.push(Deferred::Report(report));
        self.drop_later(faulty);
        self.update_time_exactness();
        self.hand_over_threads_from(0);
    }

    pub(super) fn hand_over_threads_from(&mut self, mut slot: usize) {
        self.for_one_piece(|this| {
            if let Some(id) = this.threads.living_at(slot) {
                this.rank_thread_again(id);
                this.run_queue.hand_over(&this.threads[id], this.now);
            }
            slot += 1;
            true
        });
        match slot < self.threads.end() {
            true => self.deferred.push(Deferred::Resume(Job::ChangePolicy(slot))),
            false => self.run_queue.end_policy_change(),
        }
    }
}
