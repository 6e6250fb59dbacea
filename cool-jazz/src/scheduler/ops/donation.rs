//! Keeps the wait graph in step with the threads and their waits, and the threads in step with it.
//!
//! Most calls and joins donate nothing: the waiter is no more urgent than the thread that it waits
//! for, and neither has anything to do with a third. Such a wait stays *lazy*, as a mark on the two
//! threads, and becomes an edge only if something happens to either.

use sched_policies::{ThreadId, Urgency, Why};

use crate::scheduler::Scheduler;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::{EdgeId, NodeId, WaitId};
use crate::scheduler::threads::{GraphLink, JoinCheck, TcbState};
use crate::scheduler::wait_graph::{NodeKind, WaitKind};
use crate::scheduler::waits::{Donation, Wake};

impl Scheduler {
    /// Notes that by `wait`, `from` waits for `to`, in place of whatever was noted before.
    #[inline(always)]
    pub(super) fn donate(&mut self, wait: WaitId, from: ThreadId, to: ThreadId, kind: WaitKind) {
        let (waiter, other) = (&self.threads[from], &self.threads[to]);
        let is_idle = (waiter.link, other.link) == (GraphLink::None, GraphLink::None)
            && self.waits[wait].donation.is_none()
            && !waiter.record.urgency.outranks(other.record.urgency)
            && from != to
            // The urgency of an idle thread may be stale.
            && other.state != TcbState::Idle
            && !(self.run_queue.policy().is_proportional() || self.events.is_on());
        if !is_idle {
            return self.donate_slow(wait, Donation { from, to, kind, edge: None });
        }
        self.waits[wait].donation = Some(Donation { from, to, kind, edge: None });
        self.threads[from].link = GraphLink::Lazy(wait);
        self.threads[to].link = GraphLink::Lazy(wait);
        self.note_link();
    }

    /// Which timers could preempt a thread depends on who waits for whom.
    #[inline(always)]
    fn note_link(&mut self) {
        let may_matter = self.run_queue.fast_processor().is_none() && self.has_timers();
        self.run_queue.resched_mut().request_if(may_matter);
    }

    #[inline(always)]
    pub(super) fn end_donation(&mut self, wait: WaitId) {
        match self.waits[wait].donation.take() {
            None => {}
            Some(Donation { edge: Some(edge), .. }) => self.remove_edge(edge),
            Some(Donation { from, to, .. }) => {
                self.threads[from].link = GraphLink::None;
                self.threads[to].link = GraphLink::None;
            }
        }
    }

    /// Adds an edge between two threads, which the caller later [removes](Scheduler::remove_edge).
    pub(super) fn link_threads(&mut self, from: ThreadId, to: ThreadId, kind: WaitKind) -> EdgeId {
        let (waiter, other, serial) = (self.node_of(from), self.node_of(to), self.next_serial());
        let edge = self.graph.link(waiter, other, kind, serial);
        let wait = Decision::Wait { on: kind, resource: edge.number(), holder: Some(to) };
        self.trace(from, self.threads[from].current_message, wait);
        edge
    }

    /// Boosts `to` to `urgency`, which is no thread's, until the edge is
    /// [removed](Scheduler::remove_edge).
    pub(super) fn boost(&mut self, to: ThreadId, by: NodeKind, urgency: Urgency) -> EdgeId {
        let kind = if let NodeKind::Scope(_) = by { WaitKind::Scope } else { WaitKind::Room };
        let (source, to) = (self.graph.add(by, Some(urgency), 0), self.node_of(to));
        let serial = self.next_serial();
        self.graph.link(source, to, kind, serial)
    }

    #[inline(never)]
    pub(crate) fn remove_edge(&mut self, id: EdgeId) {
        self.trace_edge_removal(id);
        self.graph.unlink(id);
        self.propagate();
    }

    /// Whether `id` has a lazy link that would still donate nothing, were its urgency `own`.
    #[inline]
    pub(super) fn stays_lazy(&self, id: ThreadId, own: Urgency) -> bool {
        let GraphLink::Lazy(wait) = self.threads[id].link else { return false };
        let urgency = |other| if other == id { own } else { self.threads[other].record.urgency };
        // A sender's place in line follows its urgency only through an edge.
        self.waits[wait].donation.is_some_and(|Donation { from, to, kind, .. }| {
            !urgency(from).outranks(urgency(to))
                && (kind != WaitKind::Room || urgency(from) == self.threads[from].record.urgency)
        })
    }

    /// The own urgency of `id`, which has a link, is now `own`.
    #[inline(never)]
    pub(super) fn set_linked_urgency(&mut self, id: ThreadId, own: Urgency) {
        let node = self.node_of(id);
        self.graph.set_own(node, Some(own));
        self.propagate();
    }

    /// `donor` has been woken, perhaps by a timeout that ends its donation. Those who are its
    /// equals only by that donation must let it find out.
    #[inline(never)]
    pub(super) fn put_ahead_of_donees(&mut self, donor: ThreadId, node: NodeId) {
        for id in self.graph.donees(node) {
            let tcb = &self.threads[id];
            match tcb.state {
                TcbState::Ready => self.deschedule(id, TcbState::Ready, Why::Yielded),
                TcbState::Running => self.run_queue.yield_to_donor(tcb, donor),
                _ => {}
            }
        }
    }

    /// The weight in the profile of `id` has changed.
    pub(super) fn update_weight(&mut self, id: ThreadId) {
        if let GraphLink::Node(node) = self.threads[id].link {
            self.graph.set_own_weight(node, self.weight_to_donate(id));
            self.propagate();
        }
    }

    /// Leaves the node of a thread that has ended to the futures and guards that outlive it.
    #[inline(never)]
    pub(super) fn leave_graph(&mut self, id: ThreadId) {
        let node = self.node_of(id);
        self.threads[id].link = GraphLink::None;
        self.graph.nodes[node].kind = NodeKind::Anonymous;
        self.graph.set_own(node, None);
        self.graph.set_own_weight(node, 0);
        if self.graph.nodes[node].is_isolated() {
            self.graph.nodes.release(node);
        }
        self.propagate();
    }

    /// The node of `id`, made if need be. The caller [propagates](Scheduler::propagate).
    pub(super) fn node_of(&mut self, id: ThreadId) -> NodeId {
        match self.threads[id].link {
            GraphLink::Node(node) => return node,
            GraphLink::Lazy(wait) => self.materialize(wait),
            GraphLink::None => {
                let (own, weight) = (self.own_urgency(id), self.weight_to_donate(id));
                let node = self.graph.add(NodeKind::Thread(id), Some(own), weight);
                self.threads[id].link = GraphLink::Node(node);
            }
        }
        self.node_of(id)
    }

    /// Tells the threads and the policy what has changed in the graph. It can be re-entered.
    pub(super) fn propagate(&mut self) {
        while let Some(id) = self.graph.touched.pop() {
            if let Some(GraphLink::Node(node)) = self.threads.get(id).map(|tcb| tcb.link) {
                self.propagate_to_thread(id, node);
                self.note_link();
            }
        }
        if !self.graph.back_edges.is_empty() {
            self.check_new_cycle();
        }
    }

    fn propagate_to_thread(&mut self, id: ThreadId, node_id: NodeId) {
        let (node, donor) = (&self.graph.nodes[node_id], self.graph.donor(node_id));
        let urgency = node.urgency.expect("a thread has an urgency of its own");
        let lent_weight = node.lent_weight.try_into().unwrap_or(u32::MAX);
        let tcb = &mut self.threads[id];
        if node.is_isolated() {
            tcb.link = GraphLink::None;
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
            self.on_urgency_change(id);
        }
    }

    #[inline(never)]
    fn donate_slow(&mut self, wait: WaitId, donation: Donation) {
        let is_same = |old: Donation| (old.from, old.to) == (donation.from, donation.to);
        if self.waits[wait].donation.is_some_and(is_same) {
            return;
        }
        self.end_donation(wait);
        if self.is_alive(donation.from) && self.is_alive(donation.to) {
            self.make_edge(wait, donation);
            self.propagate();
        }
    }

    fn materialize(&mut self, wait: WaitId) {
        let donation = self.waits[wait].donation.expect("a lazy link has its donation");
        self.end_donation(wait);
        self.make_edge(wait, donation);
    }

    fn make_edge(&mut self, wait: WaitId, donation: Donation) {
        let edge = self.link_threads(donation.from, donation.to, donation.kind);
        self.graph.edges[edge].wait = Some(wait);
        self.waits[wait].donation = Some(Donation { edge: Some(edge), ..donation });
        if donation.kind == WaitKind::Join && matches!(self.waits[wait].wake, Some(Wake::Thread(_)))
        {
            self.threads[donation.from].join_check = JoinCheck::Unchecked;
        }
    }

    fn weight_to_donate(&self, id: ThreadId) -> u32 {
        if self.run_queue.policy().is_proportional() {
            self.threads[id].record.profile.weight()
        } else {
            0
        }
    }
}
