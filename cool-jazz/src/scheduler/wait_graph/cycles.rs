//! Finding cycles.
//!
//! A new edge gets a brief search. One that closes a cycle, or for which that is not enough to tell,
//! becomes a *suspect*, so every cycle has one. A suspect that stands for a while is checked in full,
//! a step at a time.

use std::time::Duration;

use cool_jazz_collections::{Array, Place, RankedQueue};
use sched_policies::Time;

use super::search::{Search, Visit};
use super::{Edge, EdgeId, Node, NodeKind, WaitGraph, WaitKind};
use crate::scheduler::ids::{NodeId, WaitId};
use crate::scheduler::piece::PIECE;

pub(in crate::scheduler) const REPORT_AFTER: Duration = Duration::from_millis(250);

const BRIEF_STEPS: usize = 2 * PIECE;
/// How far a line of single waiters is followed back from a new edge.
const STEPS_BACK: usize = 8;
/// Any full search may take this many steps. Further ones are paid from a credit, to which each new
/// edge adds, so that many suspects in a large graph do not cost the square of its size.
const FREE_STEPS: usize = 4096;
const CREDIT_PER_EDGE: usize = 16;

#[derive(Default)]
pub(super) struct Cycles {
    /// By when each is to be checked, which for a new one is at once.
    suspects: RankedQueue<(Time, u64), EdgeId>,
    unreported: usize,
    pub(super) has_new_suspect: bool,
    credit: usize,
    /// The last suspect that belongs to the present round of checks.
    round_end: Option<(Time, u64)>,
    check: Option<Check>,
    pub(super) spare_visits: Array<Visit>,
}

#[derive(Clone, Copy)]
pub(super) struct Suspect {
    place: Place,
    /// It is known to be on a cycle, and so carries no weight.
    closes_cycle: bool,
    is_reported: bool,
}

struct Check {
    suspect: EdgeId,
    stage: Stage,
    search: Search,
    steps: usize,
}

#[derive(Clone, Copy)]
enum Stage {
    /// With `is_due`, it has stood long enough to be reported.
    AnyCycle {
        is_due: bool,
    },
    BlockingCycle,
    /// The way back from this visit.
    Telling(usize),
}

/// A step of a round of checks.
#[must_use]
pub(in crate::scheduler) enum CycleCheck {
    Working,
    /// There is a cycle of blocking waits. Its edges follow, the last first, unless it breaks.
    Found,
    Edge(CycleEdge),
    /// The first edge, which completes it. It can now be [marked](WaitGraph::mark_reported).
    Closed(CycleEdge),
    RoundOver,
}

#[derive(Clone, Copy)]
pub(in crate::scheduler) struct CycleEdge {
    id: EdgeId,
    pub(in crate::scheduler) from: NodeId,
    pub(in crate::scheduler) kind: WaitKind,
    /// The wait that it stands for, if that is just one.
    pub(in crate::scheduler) wait: Option<WaitId>,
    /// `from` waits for nothing else.
    pub(in crate::scheduler) is_only_wait: bool,
    pub(in crate::scheduler) is_from_semaphore: bool,
}

impl WaitGraph {
    pub(in crate::scheduler) fn may_have_cycles(&self) -> bool {
        !self.cycles.suspects.is_empty()
    }

    pub(in crate::scheduler) fn has_unreported_suspects(&self) -> bool {
        self.cycles.unreported > 0
    }

    /// Whether an edge has become a suspect since the last call.
    pub(in crate::scheduler) fn take_new_suspect(&mut self) -> bool {
        std::mem::take(&mut self.cycles.has_new_suspect)
    }

    /// False if the cycle that `first` has just closed was reported before.
    pub(in crate::scheduler) fn mark_reported(&mut self, first: CycleEdge) -> bool {
        let suspect = self.edges[first.id].suspect.as_mut();
        let is_new = suspect.is_some_and(|it| !std::mem::replace(&mut it.is_reported, true));
        self.cycles.unreported -= usize::from(is_new);
        is_new
    }

    /// Does a step of checking the suspects that are due at `now`, or with `is_last` all of them.
    pub(in crate::scheduler) fn check_cycles(&mut self, now: Time, is_last: bool) -> CycleCheck {
        if let Some(check) = self.cycles.check.take() {
            return self.continue_check(check);
        }
        let end = (if is_last { now + REPORT_AFTER } else { now }, self.clock);
        let end = *self.cycles.round_end.get_or_insert(end);
        let Some(((due, _), id)) = self.cycles.suspects.peek().filter(|&(key, _)| key <= end)
        else {
            self.cycles.round_end = None;
            return CycleCheck::RoundOver;
        };
        let (key, is_due) = ((now + REPORT_AFTER, self.tick()), is_last || due != Time::ZERO);
        let edge = &mut self.edges[id];
        let suspect = edge.suspect.as_mut().expect("it is among the suspects");
        self.cycles.suspects.remove(suspect.place);
        suspect.place = self.cycles.suspects.insert(key, id);
        if is_due || suspect.closes_cycle {
            self.begin_check(id, Stage::AnyCycle { is_due });
        }
        CycleCheck::Working
    }

    /// The edge `id` is new, and carries nothing yet.
    pub(super) fn look_for_cycle(&mut self, id: EdgeId) {
        let credit = (self.cycles.credit / CREDIT_PER_EDGE + 1).min(self.edges.len());
        self.cycles.credit = credit * CREDIT_PER_EDGE;
        let Edge { from, to, .. } = self.edges[id];
        if !self.nodes[to].is_waiting() || self.is_out_of_reach(from, to) {
            return;
        }
        let closes_cycle = match self.search_briefly(id, false) {
            Some(false) => return,
            found => found.is_some(),
        };
        if closes_cycle && is_blocking(self, &self.edges[id]) {
            self.search_briefly(id, true);
        }
        let key = (Time::ZERO, self.tick());
        let place = self.cycles.suspects.insert(key, id);
        self.edges[id].suspect = Some(Suspect { place, closes_cycle, is_reported: false });
        self.cycles.unreported += 1;
        self.cycles.has_new_suspect = true;
    }

    /// The edge `id` is on no cycle any more.
    pub(super) fn acquit(&mut self, id: EdgeId) {
        if let Some(suspect) = self.edges[id].suspect.take() {
            self.cycles.suspects.remove(suspect.place);
            self.cycles.unreported -= usize::from(!suspect.is_reported);
            self.cycles.check.take_if(|check| check.suspect == id);
        }
    }

    /// Whether only a short line of single waiters leads to `id`, and `other` is not among them.
    fn is_out_of_reach(&self, mut id: NodeId, other: NodeId) -> bool {
        for _ in 0..STEPS_BACK {
            let inbound = &self.nodes[id].inbound;
            match inbound.peek() {
                _ if id == other || inbound.len() > 1 => break,
                Some((_, edge)) => id = self.edges[edge].from,
                None => return true,
            }
        }
        false
    }

    /// Whether the edge `id` is on a cycle, if a few steps tell. The threads on a cycle of blocking
    /// waits are noted.
    fn search_briefly(&mut self, id: EdgeId, is_for_blocking: bool) -> Option<bool> {
        let Edge { from, to, .. } = self.edges[id];
        let mut search = self.begin_search(to);
        let found = (0..BRIEF_STEPS).find_map(|_| self.seek(&mut search, from, is_for_blocking));
        let mut way_back = (is_for_blocking && found == Some(true)).then(|| search.last());
        while let Some(Visit { node, came_by }) = way_back.map(|index| search.visit(index)) {
            self.note_on_cycle(node);
            way_back = came_by.map(|(_, index)| index);
        }
        self.end_search(search);
        found
    }

    /// Does a step, and tells whether `search` reaches `goal` once that is known.
    fn seek(&mut self, search: &mut Search, goal: NodeId, is_for_blocking: bool) -> Option<bool> {
        if search.visit(search.last()).node == goal {
            return Some(true);
        }
        let test = |this: &_, edge: &_| !is_for_blocking || is_blocking(this, edge);
        self.advance(search, test).is_none().then_some(false)
    }

    fn begin_check(&mut self, suspect: EdgeId, stage: Stage) {
        let search = self.begin_long_search(self.edges[suspect].to);
        self.cycles.check = Some(Check { suspect, stage, search, steps: 0 });
    }

    fn continue_check(&mut self, mut check: Check) -> CycleCheck {
        let Check { suspect, stage, .. } = check;
        if let Stage::Telling(index) = stage {
            return self.tell(check, index);
        }
        let from = self.edges[suspect].from;
        let found = self.seek(&mut check.search, from, matches!(stage, Stage::BlockingCycle));
        match (stage, found) {
            (_, None) if check.steps < FREE_STEPS || self.cycles.credit > 0 => {
                self.cycles.credit -= usize::from(check.steps >= FREE_STEPS);
                self.cycles.check = Some(Check { steps: check.steps + 1, ..check });
            }
            (Stage::AnyCycle { is_due }, Some(true)) => {
                self.edges[suspect].suspect.iter_mut().for_each(|it| it.closes_cycle = true);
                self.carry(suspect, 0);
                if is_due && is_blocking(self, &self.edges[suspect]) {
                    self.begin_check(suspect, Stage::BlockingCycle);
                }
            }
            (Stage::AnyCycle { .. }, None) if self.edges[suspect].closes_cycle() => {}
            (Stage::AnyCycle { .. }, _) => {
                self.acquit(suspect);
                self.carry(suspect, 0);
            }
            (_, Some(true)) => {
                let stage = Stage::Telling(check.search.last());
                self.cycles.check = Some(Check { stage, ..check });
                return CycleCheck::Found;
            }
            _ => {}
        }
        CycleCheck::Working
    }

    fn tell(&mut self, check: Check, index: usize) -> CycleCheck {
        match check.search.visit(index).came_by {
            None => CycleCheck::Closed(self.cycle_edge(check.suspect)),
            Some((edge, index)) if self.has_outlasted(edge, &check.search) => {
                self.cycles.check = Some(Check { stage: Stage::Telling(index), ..check });
                CycleCheck::Edge(self.cycle_edge(edge))
            }
            Some(_) => CycleCheck::Working,
        }
    }

    fn cycle_edge(&self, id: EdgeId) -> CycleEdge {
        let Edge { from, to, kind, first_link, .. } = self.edges[id];
        let node = &self.nodes[from];
        let only_link = first_link.filter(|_| self.edges[id].links() == 1);
        CycleEdge {
            id,
            from,
            kind,
            wait: only_link.and_then(|link| self.wait_of(link)),
            is_only_wait: node.degree() <= STEPS_BACK
                && node.outbound().all(|other| self.edges[other].to == to),
            is_from_semaphore: node.is_semaphore(),
        }
    }
}

impl Edge {
    pub(super) fn closes_cycle(&self) -> bool {
        self.suspect.is_some_and(|suspect| suspect.closes_cycle)
    }
}

impl Node {
    fn is_semaphore(&self) -> bool {
        matches!(self.kind, NodeKind::Lock { is_any_enough: true, .. })
    }
}

/// Whether the waiter cannot go on until the other end of `edge` does.
fn is_blocking(graph: &WaitGraph, edge: &Edge) -> bool {
    let from = &graph.nodes[edge.from];
    // A home's occupant is running, or about to.
    if from.is_semaphore() { from.degree() == 1 } else { edge.kind != WaitKind::Home }
}
