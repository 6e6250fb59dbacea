use sched_policies::ThreadId;

use crate::scheduler::Scheduler;
use crate::scheduler::deferred::{Deferred, DeferredList, Job, PIECE};

impl Scheduler {
    #[inline]
    pub(crate) fn has_deferred(&self) -> bool {
        !self.deferred.is_empty()
    }

    /// Trades the list for the empty `spare`, so that neither has to allocate.
    pub(crate) fn swap_deferred(&mut self, spare: &mut DeferredList) {
        std::mem::swap(&mut self.deferred, spare);
    }

    /// Whether a job in `list` raises threads above `thread`, which is to run it.
    pub(crate) fn raises_above(&self, list: &DeferredList, thread: ThreadId) -> bool {
        let mut raised = list.iter().filter_map(Deferred::raises_to);
        raised.any(|it| self.threads.get(thread).is_some_and(|tcb| it.outranks(tcb.record.urgency)))
    }

    /// Does the next piece of `job`, and defers whatever is left of it.
    pub(crate) fn run_job(&mut self, job: Job) {
        match job {
            Job::WakeSleeps(start) => self.wake_sleeps_from(start),
            Job::ChangePolicy(start) => self.hand_over_threads_from(start),
            Job::CloseInput(input) => self.close_input(input),
            Job::Grant(input) => self.resume_granting(input),
            Job::CloseMailbox(thread) => self.close_mailbox(thread),
            Job::DrainMailbox(thread) => self.resume_draining_mailbox(thread),
            Job::DestroyMailbox(thread) => self.resume_destroying(thread),
            Job::RankMessages(thread) => self.resume_ranking(thread),
            Job::ReleaseFlushes(mark) => self.release_flush_mark(mark),
            Job::CheckFullMailboxes => self.resume_checking_full_mailboxes(),
            Job::Wake(thread) => self.wake(thread),
            Job::Propagate(work) => self.resume_propagation(work),
            Job::Sweep(sweep) => self.sweep(sweep),
        }
    }

    /// Calls `step` for one piece of work, or until it returns false. The pieces that a step does of
    /// its own count towards that.
    pub(crate) fn for_one_piece(&mut self, mut step: impl FnMut(&mut Scheduler) -> bool) {
        let start = self.items_done;
        for _ in 0..PIECE {
            if !step(self) || self.items_done.wrapping_sub(start) > PIECE {
                break;
            }
        }
    }

    pub(super) fn count_items(&mut self, count: usize) {
        self.items_done = self.items_done.wrapping_add(count);
    }

    pub(super) fn drop_later(&mut self, value: impl Send + 'static) {
        self.deferred.push(Deferred::drop(value));
    }
}
