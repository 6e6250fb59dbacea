//! Threads that live on one kernel thread.
//!
//! A home runs one step at a time, so the policy is shown only one of its threads at a time, the
//! *occupant*. The others are held here, most urgent first, and donate their urgency to the occupant.

use cool_jazz_collections::RankedQueue;
use sched_policies::ThreadId;

use super::ids::EdgeId;

/// How many awaits an occupant may pass without waiting before the others at its home get a turn.
pub(super) const AWAITS_PER_TURN: u64 = 64;

#[derive(Default)]
pub(super) struct HomeQueue {
    pub(super) occupant: Option<ThreadId>,
    pub(super) held: RankedQueue<((u64, u64), u64), ThreadId>,
    /// An edge to the occupant from each that has been first of the held and had something to donate.
    pub(super) boosts: Vec<(ThreadId, EdgeId)>,
}
