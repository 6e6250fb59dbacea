//! Which threads have failed, for the threads on either side of them.

use std::sync::Arc;

use sched_policies::ThreadId;

use crate::exit_state::Exit;

/// How much a port that is dropped had to do with its stream.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum PortUse {
    Held,
    Used,
    /// Dropping it closes the input.
    Last,
}

pub(super) struct FailureRecord {
    pub(super) thread: ThreadId,
    pub(super) exit: Arc<Exit>,
    /// Ports that had less to do with it pass nothing on.
    pub(super) min_use: PortUse,
}
