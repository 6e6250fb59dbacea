//! The failures that a thread's ports pass on, which may be after it has gone.

use std::sync::Arc;

use cool_jazz_collections::{IdMap, List};
use sched_policies::ThreadId;

use crate::exit_state::Exit;

/// A thread that fails drops its ports before it goes. Those that it had only borrowed are dropped
/// later, and pass its failure on while it is among this many that have failed and gone last.
const MAX_RETIRED: usize = 4096;

/// How much a port that is dropped had to do with its stream.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum PortUse {
    Held,
    Used,
    /// Dropping it closes the input.
    Last,
}

pub(super) struct Failure {
    exit: Arc<Exit>,
    /// Ports that had less to do with it pass nothing on.
    min_use: PortUse,
    /// If not, its ports are in the state that its joiner gets, and may keep for any time.
    is_own: bool,
}

#[derive(Default)]
pub(super) struct Failures {
    /// By index, the last thread there that has failed or whose stream has.
    by_index: IdMap<(ThreadId, Failure)>,
    retired: List<ThreadId>,
}

impl Failure {
    pub(super) fn own(exit: Arc<Exit>, min_use: PortUse) -> Failure {
        Failure { exit, min_use, is_own: true }
    }

    pub(super) fn upstream(exit: Arc<Exit>) -> Failure {
        Failure { exit, min_use: PortUse::Held, is_own: false }
    }
}

impl Failures {
    /// Gives the one that it replaces.
    #[must_use]
    pub(super) fn insert(&mut self, id: ThreadId, failure: Failure) -> Option<Arc<Exit>> {
        self.by_index.insert(id.index(), (id, failure)).map(|(_, old)| old.exit)
    }

    pub(super) fn get(&self, id: ThreadId, port_use: PortUse) -> Option<&Arc<Exit>> {
        self.of(id).filter(|it| port_use >= it.min_use).map(|it| &it.exit)
    }

    /// `id` has gone. It gives the failure that is forgotten to make room.
    #[inline]
    #[must_use]
    pub(super) fn retire(&mut self, id: ThreadId) -> Option<Arc<Exit>> {
        if self.by_index.is_empty() || !self.of(id)?.is_own {
            return None;
        }
        self.retired.push_back(id);
        let oldest = (self.retired.len() > MAX_RETIRED).then(|| self.retired.pop_front())??;
        self.of(oldest)?;
        self.by_index.remove(oldest.index()).map(|(_, old)| old.exit)
    }

    fn of(&self, id: ThreadId) -> Option<&Failure> {
        self.by_index.get(id.index()).filter(|(thread, _)| *thread == id).map(|(_, it)| it)
    }
}

#[test]
fn only_the_latest_failures_outlast_their_threads() {
    let (mut failures, exit) = (Failures::default(), Arc::new(Exit::of_panicking_kernel_thread()));
    let id = |index: usize| ThreadId::new(index as u32, 0);
    assert!(failures.insert(id(0), Failure::upstream(exit.clone())).is_none());
    for index in 1..3 * MAX_RETIRED {
        assert!(failures.insert(id(index), Failure::own(exit.clone(), PortUse::Used)).is_none());
    }
    let forgotten = (0..3 * MAX_RETIRED).filter_map(|index| failures.retire(id(index))).count();
    assert_eq!((forgotten, failures.by_index.len()), (2 * MAX_RETIRED - 1, MAX_RETIRED + 1));
    let is_known = |index| failures.get(id(index), PortUse::Used).is_some();
    assert_eq!([0, 1, 2 * MAX_RETIRED].map(is_known), [true, false, true]);
}
