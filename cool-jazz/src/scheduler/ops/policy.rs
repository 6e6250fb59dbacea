use sched_policies::Why;

use crate::scheduler::Scheduler;
use crate::scheduler::deferred::Deferred;
use crate::scheduler::policy::GuardedPolicy;
use crate::scheduler::threads::TcbState;

impl Scheduler {
    pub(crate) fn policy_name(&self) -> &str {
        &self.policy.name
    }

    pub(crate) fn tell_policy(&mut self, note: &dyn std::any::Any) {
        self.policy.told(note, self.now);
        self.run_queue.note_change();
        self.request_timer_check();
    }

    /// What the policy did wrong. A simulation fails on it, where a runtime replaces the policy.
    pub(crate) fn policy_fault(&self) -> Option<&str> {
        self.policy.fault.get().map(String::as_str)
    }

    /// Hands every thread over to the default policy.
    #[cold]
    pub(super) fn replace_faulty_policy(&mut self) {
        let faulty = std::mem::replace(&mut self.policy, GuardedPolicy::new(None));
        let fault = faulty.fault.into_inner().unwrap_or_default();
        self.deferred.push(Deferred::Report(format!("{fault}; {:?} takes over", self.policy.name)));
        self.drop_later(faulty.policy);
        self.update_time_exactness();
        let threads: Vec<_> = self.threads.living().map(|tcb| tcb.record.id).collect();
        threads.into_iter().for_each(|thread| self.rank_thread_again(thread));
        let ready = self.threads.living().filter(|tcb| tcb.state == TcbState::Ready);
        for tcb in ready {
            self.policy.remove(&tcb.record, self.now);
            self.policy.enqueue(&tcb.record, Why::Changed, self.now);
        }
        self.run_queue.note_change();
    }
}
