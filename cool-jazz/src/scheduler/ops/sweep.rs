//! Going through one of a thread's lists of waits, a piece at a time.

use sched_policies::ThreadId;

use crate::scheduler::Scheduler;
use crate::scheduler::deferred::{Deferred, Job, PIECE};
use crate::scheduler::ids::WaitId;
use crate::scheduler::waits::{Sweep, WaitList};

impl Scheduler {
    /// `thread` has not ended.
    pub(super) fn list_wait(&mut self, wait: WaitId, thread: ThreadId, list: WaitList) {
        let lists =
            *self.threads[thread].waits.get_or_insert_with(|| self.waits.open_lists(thread));
        self.waits.enlist(wait, lists, list);
    }

    /// Visits at most `max` waits.
    pub(super) fn sweep_list(&mut self, thread: ThreadId, list: WaitList, max: usize) {
        if let Some(lists) = self.threads[thread].waits
            && self.waits.first(lists, list).is_some()
        {
            self.sweep(self.waits.sweep(lists, list, max));
        }
    }

    pub(super) fn sweep(&mut self, mut sweep: Sweep) {
        self.change_graph(|this| {
            for _ in 0..PIECE {
                let Some(wait) = this.waits.advance(&mut sweep) else { return };
                this.count_items(1);
                match sweep.list {
                    WaitList::DirectJoins => this.expire_join(wait),
                    WaitList::IndirectJoins => this.repoll_join(wait, &sweep),
                    WaitList::LapsedJoins => {}
                    WaitList::Queued => this.tell_of_suspension(wait),
                    WaitList::Scopes => this.rank_scope_again(wait),
                }
            }
            this.deferred.push(Deferred::Resume(Job::Sweep(sweep)));
        });
    }

    /// `id` has ended, and its futures may live on elsewhere.
    #[inline]
    pub(super) fn detach_waits(&mut self, id: ThreadId) {
        if std::mem::take(&mut self.threads[id].is_suspended) {
            self.sweep_list(id, WaitList::Queued, usize::MAX);
        }
        self.threads[id].waits.take().inspect(|&lists| self.waits.close_lists(lists));
    }
}
