//! The activations that are in the middle of a step, and have no processor.

use cool_jazz_collections::{IdMap, List, Place, pooled};
use sched_policies::{ThreadId, Time, Urgency};

use crate::scheduler::{ActivationId, Scheduler};

pub(super) struct Stopped {
    steps: IdMap<StoppedStep>,
    /// In the order in which they were stopped.
    threads: List<ThreadId>,
    /// Those that wait for a processor, and not in the kernel, by when they last ran.
    parked: List<(ActivationId, ThreadId, Time)>,
    /// Those that run on the CPU of a processor, whose standby has yet to stop them.
    borrowers: pooled::Vec<(ActivationId, usize)>,
}

#[derive(Clone, Copy)]
struct StoppedStep {
    in_threads: Place,
    in_parked: Option<Place>,
}

impl Stopped {
    pub(super) fn new() -> Stopped {
        let (steps, borrowers) = Default::default();
        Stopped { steps, threads: List::new(), parked: List::new(), borrowers }
    }

    #[inline]
    pub(super) fn parked_count(&self) -> usize {
        self.parked.len()
    }

    #[inline]
    pub(super) fn blocked_count(&self) -> usize {
        self.threads.len() - self.parked.len()
    }

    /// It has been preempted, or is back from the kernel.
    pub(super) fn park(&mut self, id: ActivationId, thread: ThreadId, now: Time) {
        self.note(id, thread, Some(now));
    }

    /// It waits in the kernel.
    pub(super) fn block(&mut self, id: ActivationId, thread: ThreadId) {
        self.note(id, thread, None);
    }

    /// It has a processor again, or has ended its step.
    pub(super) fn remove(&mut self, id: ActivationId) {
        let Some(step) = self.steps.remove(id.index()) else { return };
        self.threads.remove(step.in_threads);
        step.in_parked.inspect(|&place| _ = self.parked.remove(place));
        self.borrowers.retain(|&(borrower, _)| borrower != id);
    }

    /// The urgency of the work that is using the activations up. It is the median of the last three to
    /// stop, so that one stray thread does not decide it.
    pub(super) fn usual_urgency(&self, scheduler: &Scheduler) -> Option<Urgency> {
        let places = std::iter::successors(self.threads.last(), |&place| self.threads.prev(place));
        let mut urgencies = places.filter_map(|place| scheduler.urgency(self.threads.get(place)));
        let mut last = [(); 3].map(|()| urgencies.next());
        last.sort_unstable_by_key(|urgency| urgency.map(Urgency::sort_key));
        // Of fewer than three it is the least urgent.
        last[0].and(last[1]).or(last[2])
    }

    /// Whether `thread` goes before the first parked thread, or the last.
    pub(super) fn is_outranked_by(&self, scheduler: &Scheduler, thread: ThreadId) -> bool {
        let mut ends = [self.parked.front(), self.parked.back()].into_iter().flatten();
        ends.any(|(_, parked, _)| scheduler.goes_before(thread, parked))
    }

    /// The parked one whose turn it is for a loan. It goes behind the others.
    pub(super) fn next_parked(&mut self, now: Time) -> Option<ActivationId> {
        let (id, thread, _) = self.parked.pop_front()?;
        self.steps.get_mut(id.index())?.in_parked = Some(self.parked.push_back((id, thread, now)));
        Some(id)
    }

    /// When the one whose turn it is last ran.
    pub(super) fn parked_since(&self) -> Time {
        self.parked.front().map_or(Time::NEVER, |(.., since)| since)
    }

    pub(super) fn parked_at(&self, id: ActivationId) -> Option<Time> {
        Some(self.parked.get(self.steps.get(id.index())?.in_parked?).2)
    }

    pub(super) fn lender(&self, id: ActivationId) -> Option<usize> {
        self.borrowers.iter().find(|&&(borrower, _)| borrower == id).map(|&(_, lender)| lender)
    }

    pub(super) fn has_borrower(&self, p: usize) -> bool {
        self.borrowers.iter().any(|&(_, lender)| lender == p)
    }

    pub(super) fn add_borrower(&mut self, id: ActivationId, p: usize) {
        self.borrowers.retain(|&(borrower, _)| borrower != id);
        self.borrowers.push((id, p));
    }

    pub(super) fn retain_borrowers(
        &mut self,
        p: usize,
        mut keep: impl FnMut(ActivationId) -> bool,
    ) {
        self.borrowers.retain(|&(id, lender)| lender != p || keep(id));
    }

    fn note(&mut self, id: ActivationId, thread: ThreadId, parked_at: Option<Time>) {
        self.remove(id);
        let in_threads = self.threads.push_back(thread);
        let in_parked = parked_at.map(|at| self.parked.push_back((id, thread, at)));
        self.steps.insert(id.index(), StoppedStep { in_threads, in_parked });
    }
}
