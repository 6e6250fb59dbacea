//! The activations that have no step: those that sleep, and the standby of each processor.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::state::ActivationState;
use super::table::{ActivationTable, MAX_PROCESSORS};
use crate::scheduler::ActivationId;

/// How many spares a runtime keeps: the reserve, and two that any thread may use while more are made.
/// Where steps have already tied up many of the `busy` ones, more are likely to follow.
pub(crate) fn wanted_spares(processors: usize, busy: usize) -> usize {
    full_reserve(processors) + busy.saturating_sub(processors).clamp(2, MAX_AHEAD)
}

const MAX_AHEAD: usize = 32;

/// How many spares are kept for urgent threads, if there can be `most` activations.
#[inline]
pub(crate) fn reserve(processors: usize, most: usize) -> usize {
    full_reserve(processors).min(most.saturating_sub(processors) / 4)
}

/// Each processor can be preempted at once, and then there is still a standby or two.
fn full_reserve(processors: usize) -> usize {
    processors + 2
}

/// Among how many of the last to have become spares a standby is chosen.
const RECENT: usize = 4;

pub(super) struct Spares {
    table: Arc<ActivationTable>,
    /// The last is used first, so that the others stay unused and retire. It has room for all.
    sleeping: Vec<ActivationId>,
    standbys: [Option<ActivationId>; MAX_PROCESSORS],
    /// By id, which processor each has last been the standby of.
    last_processors: Box<[usize]>,
}

impl Spares {
    pub(super) fn new(table: Arc<ActivationTable>) -> Spares {
        let sleeping = Vec::with_capacity(table.max_activations);
        let last_processors = vec![MAX_PROCESSORS; table.max_activations].into();
        Spares { table, sleeping, last_processors, standbys: [None; MAX_PROCESSORS] }
    }

    #[inline]
    pub(super) fn count(&self) -> usize {
        self.table.spare_count()
    }

    #[inline]
    pub(super) fn reserve(&self, processors: usize) -> usize {
        let most = match self.table.is_start_refused.load(Relaxed) {
            true => self.table.activation_count.load(Relaxed),
            false => self.table.max_activations,
        };
        reserve(processors, most)
    }

    /// Slices may tie up only half of the activations, so that there are some for blocking calls.
    #[inline]
    pub(super) fn can_afford_slices(&self, processors: usize) -> bool {
        self.count() > self.reserve(processors)
            && 2 * self.table.busy_count() < self.table.max_activations + processors
    }

    /// Whether more should be made, and can be.
    pub(super) fn are_few(&self, processors: usize) -> bool {
        let ahead = wanted_spares(processors, self.table.busy_count()) - full_reserve(processors);
        self.count() < full_reserve(processors) + ahead / 2
            && self.table.activation_count.load(Relaxed) < self.table.max_activations
    }

    pub(super) fn add(&mut self, id: ActivationId) {
        self.table.activation(id).set(ActivationState::Spare);
        self.sleeping.push(id);
        self.table.spare_count.fetch_add(1, Relaxed);
    }

    /// It is a standby only if there is no other. The caller gives it its new state.
    pub(super) fn take(&mut self) -> Option<ActivationId> {
        let id = self.sleeping.pop().or_else(|| self.standbys.iter_mut().find_map(Option::take))?;
        self.table.spare_count.fetch_sub(1, Relaxed);
        Some(id)
    }

    /// False unless `id` is asleep here.
    pub(super) fn retire(&mut self, id: ActivationId) -> bool {
        let Some(index) = self.sleeping.iter().position(|&it| it == id) else { return false };
        self.sleeping.remove(index);
        self.table.spare_count.fetch_sub(1, Relaxed);
        true
    }

    #[inline]
    pub(super) fn standby(&self, p: usize) -> Option<ActivationId> {
        self.standbys[p]
    }

    /// Gives `p` a standby, from those that sleep or else from a processor that `can_do_without`.
    pub(super) fn appoint(
        &mut self,
        p: usize,
        can_do_without: impl Fn(usize) -> bool,
    ) -> Option<ActivationId> {
        let has_timers = |&id: &ActivationId| self.table.activation(id).has_timers.load(Relaxed);
        // One that was last there is on the right CPU, and the kernel favours one that has had a rest.
        let was_there = |id: &ActivationId| self.last_processors[id.index()] == p && has_timers(id);
        let recent = self.sleeping.len().saturating_sub(RECENT);
        let best = self.sleeping[recent..].iter().position(was_there).map(|index| recent + index);
        let id = match best.or_else(|| self.sleeping.iter().rposition(has_timers)) {
            Some(index) => self.sleeping.remove(index),
            None => {
                let mut others = self.standbys.iter_mut().enumerate();
                others.find_map(|(q, standby)| standby.take_if(|_| can_do_without(q)))?
            }
        };
        (self.standbys[p], self.last_processors[id.index()]) = (Some(id), p);
        self.table.processor(p).standby.store(id.index(), SeqCst);
        self.table.activation(id).set(ActivationState::Standby(p));
        // A time from its last role would pass for a timer that is set.
        self.table.activation(id).armed.clear();
        Some(id)
    }

    /// The standby of `p` is about to own it.
    pub(super) fn take_standby(&mut self, p: usize) {
        self.table.spare_count.fetch_sub(self.standbys[p].take().iter().len(), Relaxed);
    }
}
