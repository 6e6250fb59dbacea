//! Which wait cycles are reported, and how.
//!
//! A cycle need not be a deadlock: a wait on it may time out, or a thread may wait in two futures
//! for a lock that a third of its own holds. So it is reported once it has stood for a while.

use std::fmt::Write;
use std::time::Duration;

use sched_policies::{ThreadId, Time};

use crate::error::describe;
use crate::scheduler::Scheduler;
use crate::scheduler::deferred::Deferred;
use crate::scheduler::ids::EdgeId;
use crate::scheduler::threads::TcbState;
use crate::scheduler::timers::TimerKind;
use crate::scheduler::wait_graph::{BackEdge, NodeKind, WaitEdge, WaitGraph, WaitKind};

pub(super) const REPORT_AFTER: Duration = Duration::from_millis(250);

impl Scheduler {
    #[cold]
    pub(super) fn check_new_cycle(&mut self) {
        if let Some(&new) = self.graph.back_edges.last().filter(|last| last.since.is_none()) {
            let is_there = self.graph.has_back_edge(&new);
            let cycle = is_there.then(|| self.graph.cycle(new.edge, is_blocking)).flatten();
            let members = Vec::from_iter(self.members(&cycle.unwrap_or_default()));
            members.into_iter().for_each(|id| self.check_joins(id));
            self.schedule_deadlock_check();
        }
    }

    /// Sets a timer for [`Scheduler::check_deadlocks`], which a simulation calls by itself.
    pub(super) fn schedule_deadlock_check(&mut self) {
        if !self.is_simulated && !std::mem::replace(&mut self.is_deadlock_check_scheduled, true) {
            self.set_timer(Time::ZERO, TimerKind::Cycles);
        }
    }

    /// Reports the cycles and full mailboxes that have stood long enough by the time last told. In
    /// a simulation it returns the report of one that nothing can break.
    pub(crate) fn check_deadlocks(&mut self) -> Option<String> {
        let mut back_edges = std::mem::take(&mut self.graph.back_edges);
        back_edges.retain(|back_edge| self.is_still_on_cycle(back_edge));
        let (mut deadlock, mut is_any_open) = (None, self.check_full_mailboxes());
        for back_edge in &mut back_edges {
            let since = *back_edge.since.get_or_insert(self.now);
            let is_due =
                self.now >= since + REPORT_AFTER && (self.is_simulated || !back_edge.is_reported);
            if let Some(cycle) =
                is_due.then(|| self.graph.cycle(back_edge.edge, is_blocking)).flatten()
            {
                let is_stuck = self.is_stuck(&cycle);
                if is_stuck && self.is_simulated {
                    deadlock = Some(self.describe_cycle(&cycle));
                } else if (is_stuck || self.members(&cycle).count() > 1)
                    && !std::mem::replace(&mut back_edge.is_reported, true)
                {
                    let report = self.describe_cycle(&cycle);
                    self.deferred.push(Deferred::Report(report));
                }
            }
            is_any_open |= !back_edge.is_reported;
        }
        self.graph.back_edges = back_edges;
        self.is_deadlock_check_scheduled = is_any_open && !self.is_simulated;
        if self.is_deadlock_check_scheduled {
            self.set_timer(self.now + REPORT_AFTER, TimerKind::Cycles);
        }
        self.propagate();
        deadlock
    }

    /// The report of some cycle, however young.
    pub(crate) fn find_cycle(&mut self) -> Option<String> {
        let mut back_edges = self.graph.back_edges.clone();
        back_edges.retain(|it| self.graph.has_back_edge(it));
        let cycle = back_edges
            .iter()
            .find_map(|back_edge| self.graph.cycle(back_edge.edge, is_blocking))?;
        Some(self.describe_cycle(&cycle))
    }

    fn is_still_on_cycle(&mut self, back_edge: &BackEdge) -> bool {
        if !self.graph.has_back_edge(back_edge) {
            return false;
        }
        let is_on_cycle = self.graph.cycle(back_edge.edge, |_, _| true).is_some();
        if !is_on_cycle {
            self.graph.clear_back_edge(back_edge.edge);
        }
        is_on_cycle
    }

    fn members<'a>(&'a self, cycle: &'a [EdgeId]) -> impl Iterator<Item = ThreadId> + 'a {
        cycle.iter().filter_map(|&edge| self.graph.nodes[self.graph.edges[edge].from].thread())
    }

    /// Whether, as far as the scheduler knows, no thread on `cycle` has anything else to wait for.
    fn is_stuck(&self, cycle: &[EdgeId]) -> bool {
        let waits_only_here = |&edge: &EdgeId| {
            let WaitEdge { from, to, .. } = self.graph.edges[edge];
            let node = &self.graph.nodes[from];
            node.thread().is_none_or(|id| {
                matches!(self.threads[id].state, TcbState::Waiting | TcbState::Blocked)
                    && node.outbound.iter().all(|&other| self.graph.edges[other].to == to)
            })
        };
        cycle.iter().all(|edge| waits_only_here(edge) && !self.may_lead_elsewhere(*edge))
            && !self.members(cycle).any(|id| self.may_time_out(id))
    }

    /// Permits and replies are often sent on to other threads, of which the graph knows nothing.
    fn may_lead_elsewhere(&self, edge: EdgeId) -> bool {
        let WaitEdge { from, kind, wait, .. } = self.graph.edges[edge];
        matches!(self.graph.nodes[from].kind, NodeKind::Lock { is_any_enough: true, .. })
            || (kind == WaitKind::Call && wait.is_some_and(|call| self.is_reply_deferred(call)))
    }

    fn describe_cycle(&self, cycle: &[EdgeId]) -> String {
        let name_of = |node| match &self.graph.nodes[node].kind {
            NodeKind::Thread(id) => describe(self.threads[*id].name.as_deref()),
            NodeKind::Lock { name, .. } => name.to_string(),
            NodeKind::Scope(_) | NodeKind::Anonymous => "a thread that has ended".to_owned(),
        };
        let mut edges: Vec<_> = cycle.iter().map(|&edge| &self.graph.edges[edge]).collect();
        let start = edges.iter().position(|edge| self.graph.nodes[edge.from].thread().is_some());
        edges.rotate_left(start.unwrap_or(0));
        let mut text = format!("a wait cycle: {}", name_of(edges[0].from));
        for (index, edge) in edges.iter().enumerate() {
            let which = if index == 0 { "" } else { ", which" };
            let relation = match edge.kind {
                _ if matches!(self.graph.nodes[edge.from].kind, NodeKind::Lock { .. }) => {
                    "is held by"
                }
                WaitKind::Call => "waits for a reply from",
                WaitKind::Room => "waits for room at",
                WaitKind::Join => "waits for the end of",
                _ => "waits for",
            };
            let _ = write!(text, "{which} {relation} {}", name_of(edge.to));
        }
        text
    }
}

/// Whether the waiter cannot go on until the other end of `edge` does.
fn is_blocking(graph: &WaitGraph, edge: EdgeId) -> bool {
    let WaitEdge { from, to, kind, .. } = graph.edges[edge];
    match &graph.nodes[from].kind {
        NodeKind::Lock { is_any_enough: true, .. } => {
            graph.nodes[from].outbound.iter().all(|&hold| graph.edges[hold].to == to)
        }
        // A home's occupant is running, or about to.
        _ => kind != WaitKind::Home,
    }
}
