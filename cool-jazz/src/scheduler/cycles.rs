//! Which wait cycles are reported, and how.
//!
//! A cycle need not be a deadlock: a wait on it may time out, or a thread may wait in two futures
//! for a lock that a third of its own holds. So it is reported once it has stood for a while.

use std::fmt::Write;
use std::time::Duration;

use sched_policies::{ThreadId, Time};

use super::graph::{Edge, EdgeId, Graph, Party, Suspect, WaitKind};
use super::threads::State;
use super::timers::Timer;
use super::{Owed, Scheduler};
use crate::error::describe;

pub(super) const PATIENCE: Duration = Duration::from_millis(250);

impl Scheduler {
    #[cold]
    pub(super) fn plan_cycle_review(&mut self) {
        if let Some(&new) = self.graph.suspects.last().filter(|last| last.since.is_none()) {
            let is_there = self.graph.edges.in_slot(new.edge).suspicion == Some(new.suspicion);
            let cycle = is_there.then(|| self.graph.cycle(new.edge, binds)).flatten();
            let members = Vec::from_iter(self.members(&cycle.unwrap_or_default()));
            members.into_iter().for_each(|id| self.check_joins(id));
            self.plan_review();
        }
    }

    /// Sets a timer for [`Scheduler::review_cycles`], which a simulation calls by itself.
    pub(super) fn plan_review(&mut self) {
        if !self.is_simulated && !std::mem::replace(&mut self.is_review_planned, true) {
            self.set_timer(Time::ZERO, Timer::Cycles);
        }
    }

    /// Reports the cycles and full mailboxes that have stood long enough by the time last told. In a simulation it
    /// returns the report of one that nothing can break.
    pub(crate) fn review_cycles(&mut self) -> Option<String> {
        let mut suspects = std::mem::take(&mut self.graph.suspects);
        suspects.retain(|suspect| self.is_still_on_cycle(suspect));
        let (mut deadlock, mut is_any_open) = (None, self.review_mailboxes());
        for suspect in &mut suspects {
            let since = *suspect.since.get_or_insert(self.now);
            let is_due =
                self.now >= since + PATIENCE && (self.is_simulated || !suspect.is_reported);
            if let Some(cycle) = is_due.then(|| self.graph.cycle(suspect.edge, binds)).flatten() {
                let is_stuck = self.is_stuck(&cycle);
                if is_stuck && self.is_simulated {
                    deadlock = Some(self.describe_cycle(&cycle));
                } else if (is_stuck || self.members(&cycle).count() > 1)
                    && !std::mem::replace(&mut suspect.is_reported, true)
                {
                    self.owed.push(Owed::Report(self.describe_cycle(&cycle)));
                }
            }
            is_any_open |= !suspect.is_reported;
        }
        self.graph.suspects = suspects;
        self.is_review_planned = is_any_open && !self.is_simulated;
        if self.is_review_planned {
            self.set_timer(self.now + PATIENCE, Timer::Cycles);
        }
        self.publish();
        deadlock
    }

    /// The report of some cycle, however young.
    pub(crate) fn find_cycle(&mut self) -> Option<String> {
        let mut suspects = self.graph.suspects.clone();
        suspects.retain(|it| self.graph.edges.in_slot(it.edge).suspicion == Some(it.suspicion));
        let cycle = suspects.iter().find_map(|suspect| self.graph.cycle(suspect.edge, binds))?;
        Some(self.describe_cycle(&cycle))
    }

    fn is_still_on_cycle(&mut self, suspect: &Suspect) -> bool {
        if self.graph.edges.in_slot(suspect.edge).suspicion != Some(suspect.suspicion) {
            return false;
        }
        let is_on_cycle = self.graph.cycle(suspect.edge, |_, _| true).is_some();
        if !is_on_cycle {
            self.graph.acquit(suspect.edge);
        }
        is_on_cycle
    }

    fn members<'a>(&'a self, cycle: &'a [EdgeId]) -> impl Iterator<Item = ThreadId> + 'a {
        cycle.iter().filter_map(|&edge| self.graph.nodes[self.graph.edges[edge].from].thread())
    }

    /// Whether, as far as the scheduler knows, no thread on `cycle` has anything else to wait for.
    fn is_stuck(&self, cycle: &[EdgeId]) -> bool {
        let waits_only_here = |&edge: &EdgeId| {
            let Edge { from, to, .. } = self.graph.edges[edge];
            let node = &self.graph.nodes[from];
            node.thread().is_none_or(|id| {
                matches!(self.threads[id].state, State::Waiting | State::Blocked)
                    && node.outbound.iter().all(|&other| self.graph.edges[other].to == to)
            })
        };
        let is_members = |id: ThreadId| self.members(cycle).any(|member| member == id);
        let may_break_it = |_, timer| match timer {
            Timer::Sleep(wait) => self.waits[wait].sleeper().is_some_and(is_members),
            Timer::Late(envelope) => is_members(self.envelopes[envelope].thread),
            Timer::Release(_) | Timer::Cycles => false,
        };
        cycle.iter().all(|edge| waits_only_here(edge) && !self.may_lead_elsewhere(*edge))
            && self.timers.first_where(may_break_it).is_none()
    }

    /// Permits and replies are often sent on to other threads, of which the graph knows nothing.
    fn may_lead_elsewhere(&self, edge: EdgeId) -> bool {
        let Edge { from, kind, wait, .. } = self.graph.edges[edge];
        matches!(self.graph.nodes[from].party, Party::Lock { is_any_enough: true, .. })
            || (kind == WaitKind::Call && wait.is_some_and(|call| self.is_reply_deferred(call)))
    }

    fn describe_cycle(&self, cycle: &[EdgeId]) -> String {
        let party = |node| match &self.graph.nodes[node].party {
            Party::Thread(id) => describe(self.threads[*id].name.as_deref()),
            Party::Lock { name, .. } => name.to_string(),
            Party::Scope(_) | Party::Nobody => "a thread that has ended".to_owned(),
        };
        let mut edges: Vec<_> = cycle.iter().map(|&edge| &self.graph.edges[edge]).collect();
        let start = edges.iter().position(|edge| self.graph.nodes[edge.from].thread().is_some());
        edges.rotate_left(start.unwrap_or(0));
        let mut text = format!("a wait cycle: {}", party(edges[0].from));
        for (index, edge) in edges.iter().enumerate() {
            let which = if index == 0 { "" } else { ", which" };
            let relation = match edge.kind {
                _ if matches!(self.graph.nodes[edge.from].party, Party::Lock { .. }) => {
                    "is held by"
                }
                WaitKind::Call => "waits for a reply from",
                WaitKind::Room => "waits for room at",
                WaitKind::Join => "waits for the end of",
                _ => "waits for",
            };
            let _ = write!(text, "{which} {relation} {}", party(edge.to));
        }
        text
    }
}

/// Whether the waiter cannot go on until the other end of `edge` does.
fn binds(graph: &Graph, edge: EdgeId) -> bool {
    let Edge { from, to, kind, .. } = graph.edges[edge];
    match &graph.nodes[from].party {
        Party::Lock { is_any_enough: true, .. } => {
            graph.nodes[from].outbound.iter().all(|&hold| graph.edges[hold].to == to)
        }
        // A home's tenant is running, or about to.
        _ => kind != WaitKind::Home,
    }
}
