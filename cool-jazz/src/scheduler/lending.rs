//! Keeps the wait graph in step with the threads and their waits, and the threads in step with it.
//!
//! Most calls and joins lend nothing: the waiter is no more urgent than the thread that it waits
//! for, and neither has anything to do with a third. Such a wait stays *dormant*, as a mark on the
//! two threads, and becomes an edge only if something happens to either.

use sched_policies::{ThreadId, Urgency, Why};

use super::events::Decision;
use super::graph::{EdgeId, NodeId, Party, WaitKind};
use super::joining::Joins;
use super::threads::State;
use super::{Scheduler, WaitId, Wake};

/// A thread's part in the wait graph.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Link {
    None,
    Dormant(WaitId),
    Node(NodeId),
}

impl Link {
    /// Whether a new envelope can change what is lent. A node also keeps its thread's own urgency,
    /// which only the first envelope of a mailbox or a peak can raise.
    #[inline(always)]
    pub(super) fn moves_with_arrival(self, changes_urgency: bool, is_first_or_peak: bool) -> bool {
        match self {
            Link::None => false,
            Link::Dormant(_) => changes_urgency,
            Link::Node(_) => is_first_or_peak,
        }
    }
}

/// A wait's part in the wait graph.
#[derive(Clone, Copy)]
pub(super) struct Loan {
    pub(super) from: ThreadId,
    pub(super) to: ThreadId,
    pub(super) kind: WaitKind,
    /// `None` while it is dormant.
    edge: Option<EdgeId>,
}

impl Scheduler {
    /// Notes that by `wait`, `from` waits for `to`, in place of whatever was noted before.
    #[inline(always)]
    pub(super) fn lend(&mut self, wait: WaitId, from: ThreadId, to: ThreadId, kind: WaitKind) {
        let (waiter, other) = (&self.threads[from], &self.threads[to]);
        let is_idle = (waiter.link, other.link) == (Link::None, Link::None)
            && self.waits[wait].loan.is_none()
            && !waiter.record.urgency.outranks(other.record.urgency)
            && from != to
            // The urgency of an idle thread may be stale.
            && other.state != State::Idle
            && !(self.policy.is_proportional() || self.events.is_on());
        if !is_idle {
            return self.lend_in_earnest(wait, Loan { from, to, kind, edge: None });
        }
        self.waits[wait].loan = Some(Loan { from, to, kind, edge: None });
        self.threads[from].link = Link::Dormant(wait);
        self.threads[to].link = Link::Dormant(wait);
        self.note_link();
    }

    /// Which timers could preempt a thread depends on who waits for whom.
    #[inline(always)]
    fn note_link(&mut self) {
        self.ready.needs_review |= self.ready.calm.is_none() && self.has_timers();
    }

    #[inline(always)]
    pub(super) fn end_loan(&mut self, wait: WaitId) {
        match self.waits[wait].loan.take() {
            None => {}
            Some(Loan { edge: Some(edge), .. }) => self.cut(edge),
            Some(Loan { from, to, .. }) => {
                self.threads[from].link = Link::None;
                self.threads[to].link = Link::None;
            }
        }
    }

    /// Adds an edge between two threads, which the caller later [cuts](Scheduler::cut).
    pub(super) fn link_threads(&mut self, from: ThreadId, to: ThreadId, kind: WaitKind) -> EdgeId {
        let (waiter, other, turn) = (self.node_of(from), self.node_of(to), self.next_serial());
        let edge = self.graph.link(waiter, other, kind, turn);
        let wait = Decision::Wait { on: kind, resource: edge.number(), holder: Some(to) };
        self.trace(from, self.threads[from].current_message, wait);
        edge
    }

    /// Lends `urgency`, which is no thread's, to `to` until the edge is [cut](Scheduler::cut).
    pub(super) fn lift(&mut self, to: ThreadId, by: Party, urgency: Urgency) -> EdgeId {
        let kind = if let Party::Scope(_) = by { WaitKind::Scope } else { WaitKind::Room };
        let (source, to) = (self.graph.add(by, Some(urgency), 0), self.node_of(to));
        let turn = self.next_serial();
        self.graph.link(source, to, kind, turn)
    }

    #[inline(never)]
    pub(crate) fn cut(&mut self, id: EdgeId) {
        self.trace_cut(id);
        self.graph.unlink(id);
        self.publish();
    }

    /// Whether `id` has a dormant link that would still lend nothing, were its urgency `own`.
    #[inline]
    pub(super) fn stays_dormant(&self, id: ThreadId, own: Urgency) -> bool {
        let Link::Dormant(wait) = self.threads[id].link else { return false };
        let urgency = |other| if other == id { own } else { self.threads[other].record.urgency };
        // A sender's place in line follows its urgency only through an edge.
        self.waits[wait].loan.is_some_and(|Loan { from, to, kind, .. }| {
            !urgency(from).outranks(urgency(to))
                && (kind != WaitKind::Room || urgency(from) == self.threads[from].record.urgency)
        })
    }

    /// The own urgency of `id`, which has a link, is now `own`.
    #[inline(never)]
    pub(super) fn set_linked_urgency(&mut self, id: ThreadId, own: Urgency) {
        let node = self.node_of(id);
        self.graph.set_own(node, Some(own));
        self.publish();
    }

    /// `lender` has been woken, perhaps by a timeout that ends its loan. Those who are its equals only
    /// by that loan must let it find out.
    #[inline(never)]
    pub(super) fn put_ahead_of_borrowers(&mut self, lender: ThreadId, node: NodeId) {
        for id in self.graph.borrowers(node) {
            let tcb = &self.threads[id];
            match tcb.state {
                State::Ready => self.put_down(id, State::Ready, Why::Yielded),
                State::Running => {
                    self.processors[usize::from(tcb.processor)].lender = Some(lender);
                    self.ready.note_change();
                }
                _ => {}
            }
        }
    }

    /// Whether the thread on `p` stands in the way of a lender that has been woken.
    #[inline]
    pub(super) fn is_lender_waiting(&self, p: usize) -> bool {
        let lender = self.processors[p].lender.and_then(|lender| self.threads.get(lender));
        lender.is_some_and(|lender| lender.record.is_ready)
    }

    /// The weight in the profile of `id` has changed.
    pub(super) fn update_weight(&mut self, id: ThreadId) {
        if let Link::Node(node) = self.threads[id].link {
            self.graph.set_own_weight(node, self.weight_to_lend(id));
            self.publish();
        }
    }

    /// Leaves the node of a thread that has ended to the futures and guards that outlive it.
    #[inline(never)]
    pub(super) fn leave_graph(&mut self, id: ThreadId) {
        let node = self.node_of(id);
        self.threads[id].link = Link::None;
        self.graph.nodes[node].party = Party::Nobody;
        self.graph.set_own(node, None);
        self.graph.set_own_weight(node, 0);
        if self.graph.nodes[node].is_alone() {
            self.graph.nodes.release(node);
        }
        self.publish();
    }

    /// The node of `id`, made if need be. The caller publishes.
    pub(super) fn node_of(&mut self, id: ThreadId) -> NodeId {
        match self.threads[id].link {
            Link::Node(node) => return node,
            Link::Dormant(wait) => self.awaken(wait),
            Link::None => {
                let (own, weight) = (self.own_urgency(id), self.weight_to_lend(id));
                let node = self.graph.add(Party::Thread(id), Some(own), weight);
                self.threads[id].link = Link::Node(node);
            }
        }
        self.node_of(id)
    }

    /// Tells the threads and the policy what has changed in the graph. It can be re-entered.
    pub(super) fn publish(&mut self) {
        while let Some(id) = self.graph.touched.pop() {
            if let Some(Link::Node(node)) = self.threads.get(id).map(|tcb| tcb.link) {
                self.publish_thread(id, node);
                self.note_link();
            }
        }
        if !self.graph.suspects.is_empty() {
            self.plan_cycle_review();
        }
    }

    fn publish_thread(&mut self, id: ThreadId, node_id: NodeId) {
        let (node, donor) = (&self.graph.nodes[node_id], self.graph.donor(node_id));
        let urgency = node.urgency.expect("a thread has an urgency of its own");
        let lent_weight = node.lent_weight.try_into().unwrap_or(u32::MAX);
        let tcb = &mut self.threads[id];
        if node.is_alone() {
            tcb.link = Link::None;
            self.graph.nodes.release(node_id);
        }
        let record = &mut tcb.record;
        let has_moved = std::mem::replace(&mut record.urgency, urgency) != urgency;
        let is_reweighed = std::mem::replace(&mut record.lent_weight, lent_weight) != lent_weight;
        if record.replace_donor(donor) != donor || (has_moved && donor.is_some()) {
            self.trace(id, self.threads[id].current_message, Decision::Inherit { from: donor });
        }
        if has_moved {
            self.rerank_sender(id);
            self.check_joins(id);
        }
        if has_moved || is_reweighed {
            self.note_standing(id);
        }
    }

    #[inline(never)]
    fn lend_in_earnest(&mut self, wait: WaitId, loan: Loan) {
        let is_same = |old: Loan| (old.from, old.to) == (loan.from, loan.to);
        if self.waits[wait].loan.is_some_and(is_same) {
            return;
        }
        self.end_loan(wait);
        if self.is_living(loan.from) && self.is_living(loan.to) {
            self.make_edge(wait, loan);
            self.publish();
        }
    }

    fn awaken(&mut self, wait: WaitId) {
        let loan = self.waits[wait].loan.expect("a dormant link has its loan");
        self.end_loan(wait);
        self.make_edge(wait, loan);
    }

    fn make_edge(&mut self, wait: WaitId, loan: Loan) {
        let edge = self.link_threads(loan.from, loan.to, loan.kind);
        self.graph.edges[edge].wait = Some(wait);
        self.waits[wait].loan = Some(Loan { edge: Some(edge), ..loan });
        if loan.kind == WaitKind::Join && matches!(self.waits[wait].wake, Some(Wake::Thread(_))) {
            self.threads[loan.from].joins = Joins::Unchecked;
        }
    }

    fn weight_to_lend(&self, id: ThreadId) -> u32 {
        if self.policy.is_proportional() { self.threads[id].record.profile.weight() } else { 0 }
    }
}
