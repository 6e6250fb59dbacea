//! Keeps the wait graph in step with the threads and their waits.
//!
//! Most calls and joins donate nothing: the waiter is no more urgent than the thread that it waits
//! for, and neither has anything to do with a third. Such a wait stays *lazy*, as a mark on the two
//! threads, and becomes a link only if something happens to either.

use sched_policies::{ThreadId, Urgency, Why};

use crate::scheduler::Scheduler;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::{LinkId, NodeId, WaitId};
use crate::scheduler::threads::{GraphLink, TcbState};
use crate::scheduler::wait_graph::{Donees, NewLink, NodeKind, WaitKind};
use crate::scheduler::waits::{Donation, WaitReason};

impl Scheduler {
    /// Notes that by `wait`, `from` waits for `to`, in place of whatever was noted before.
    #[inline(always)]
    pub(super) fn donate(&mut self, wait: WaitId, from: ThreadId, to: ThreadId, kind: WaitKind) {
        // A future that has been moved may have outlived the thread that it has donated for.
        if self.waits[wait].donation.is_some() {
            return self.donate_slow(wait, Donation { from, to, kind, link: None });
        }
        let (waiter, other) = (&self.threads[from], &self.threads[to]);
        let is_idle = (waiter.link, other.link) == (GraphLink::None, GraphLink::None)
            && !waiter.record.urgency.outranks(other.record.urgency)
            && from != to
            // The urgency of an idle thread may be stale.
            && other.state != TcbState::Idle
            && !(self.run_queue.policy().is_proportional() || self.events.is_on());
        if !is_idle {
            return self.donate_slow(wait, Donation { from, to, kind, link: None });
        }
        self.waits[wait].donation = Some(Donation { from, to, kind, link: None });
        self.threads[from].link = GraphLink::Lazy(wait);
        self.threads[to].link = GraphLink::Lazy(wait);
        self.note_link();
    }

    /// Which timers could preempt a thread depends on who waits for whom.
    #[inline(always)]
    pub(super) fn note_link(&mut self) {
        let may_matter = self.run_queue.fast_processor().is_none() && self.has_timers();
        self.run_queue.resched_mut().request_if(may_matter);
    }

    #[inline(always)]
    pub(super) fn end_donation(&mut self, wait: WaitId) {
        match self.waits[wait].donation.take() {
            None => {}
            Some(Donation { link: Some(link), .. }) => self.remove_link(link),
            Some(Donation { from, to, .. }) => {
                self.threads[from].link = GraphLink::None;
                self.threads[to].link = GraphLink::None;
            }
        }
    }

    /// Links two threads, until the link is [removed](Scheduler::remove_link).
    pub(super) fn link_threads(
        &mut self,
        (from, to): (ThreadId, ThreadId),
        kind: WaitKind,
        wait: Option<WaitId>,
    ) -> LinkId {
        let (waiter, other) = (self.node_of(from), self.node_of(to));
        let (queue, serial) = match wait.map(|wait| &self.waits[wait].reason) {
            Some(WaitReason::Send(sender)) => (sender.input.number(), sender.serial),
            _ => (0, self.next_serial()),
        };
        let link = self.graph.link(waiter, other, NewLink { kind, queue, serial, wait });
        let wait = Decision::Wait { on: kind, resource: link.number(), holder: Some(to) };
        self.trace(from, self.threads[from].current_message, wait);
        link
    }

    /// Boosts `to` to `urgency`, which is no thread's, until the link is
    /// [removed](Scheduler::remove_link).
    pub(super) fn boost(&mut self, to: ThreadId, kind: WaitKind, urgency: Urgency) -> LinkId {
        let (to, source) =
            (self.node_of(to), self.graph.add(NodeKind::Anonymous, Some(urgency), 0));
        let serial = self.next_serial();
        self.graph.link(source, to, NewLink { kind, queue: 0, serial, wait: None })
    }

    #[inline(never)]
    pub(super) fn remove_link(&mut self, link: LinkId) {
        self.trace_unlink(link);
        self.change_graph(|this| this.graph.unlink(link));
    }

    /// Whether `id` has a lazy link that would still donate nothing, were its urgency `own`.
    #[inline]
    pub(super) fn stays_lazy(&self, id: ThreadId, own: Urgency) -> bool {
        let GraphLink::Lazy(wait) = self.threads[id].link else { return false };
        let urgency = |other| if other == id { own } else { self.threads[other].record.urgency };
        // A sender's place in line follows its urgency only through the graph.
        self.waits[wait].donation.is_some_and(|Donation { from, to, kind, .. }| {
            !urgency(from).outranks(urgency(to))
                && (kind != WaitKind::Room || urgency(from) == self.threads[from].record.urgency)
        })
    }

    /// The own urgency of `id`, which has a link, is now `own`.
    #[inline(never)]
    pub(super) fn set_linked_urgency(&mut self, id: ThreadId, own: Urgency) {
        self.change_graph(|this| {
            let node = this.node_of(id);
            this.graph.set_own(node, Some(own));
        });
    }

    /// `donor` has been woken, perhaps by a timeout that ends its donation. Those who are its
    /// equals only by that donation must let it find out.
    #[inline(never)]
    pub(super) fn put_ahead_of_donees(&mut self, donor: ThreadId, node: NodeId) {
        let Donees::Few(donees) = self.graph.donees(node) else { return self.put_first(donor) };
        for id in donees {
            match self.threads[id].state {
                TcbState::Ready => self.deschedule(id, TcbState::Ready, Why::Yielded),
                TcbState::Running => self.run_queue.yield_to_donor(&self.threads[id], donor),
                _ => {}
            }
        }
    }

    /// The weight in the profile of `id` has changed.
    pub(super) fn update_weight(&mut self, id: ThreadId) {
        if let GraphLink::Node(node) = self.threads[id].link {
            self.change_graph(|this| this.graph.set_own_weight(node, this.weight_to_donate(id)));
        }
    }

    /// Leaves the node of a thread that has ended to the futures and guards that outlive it.
    #[inline(never)]
    pub(super) fn leave_graph(&mut self, id: ThreadId) {
        self.change_graph(|this| {
            let node = this.node_of(id);
            this.threads[id].link = GraphLink::None;
            this.graph.close(node);
        });
    }

    /// The node of `id`, made if need be.
    pub(super) fn node_of(&mut self, id: ThreadId) -> NodeId {
        debug_assert!(self.is_changing_graph);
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

    /// `donor` has too many donees to move each behind it, so it goes ahead of all its equals.
    #[cold]
    fn put_first(&mut self, donor: ThreadId) {
        if self.threads[donor].state == TcbState::Ready {
            self.deschedule(donor, TcbState::Ready, Why::Preempted);
        }
        for p in 0..self.run_queue.processors().len() {
            let Some(id) = self.running(p) else { continue };
            let record = &self.threads[id].record;
            if record.urgency == self.threads[donor].record.urgency
                && record.view().donor().is_some()
            {
                self.run_queue.yield_to_donor(&self.threads[id], donor);
            }
        }
    }

    #[inline(never)]
    fn donate_slow(&mut self, wait: WaitId, donation: Donation) {
        let is_same = |old: Donation| (old.from, old.to) == (donation.from, donation.to);
        if self.waits[wait].donation.is_some_and(is_same) {
            return;
        }
        self.change_graph(|this| {
            this.end_donation(wait);
            if this.is_alive(donation.from) && this.is_alive(donation.to) {
                this.make_link(wait, donation);
            }
        });
    }

    fn materialize(&mut self, wait: WaitId) {
        let donation = self.waits[wait].donation.expect("a lazy link has its donation");
        self.end_donation(wait);
        self.make_link(wait, donation);
    }

    fn make_link(&mut self, wait: WaitId, donation: Donation) {
        let link = self.link_threads((donation.from, donation.to), donation.kind, Some(wait));
        self.waits[wait].donation = Some(Donation { link: Some(link), ..donation });
        if donation.kind == WaitKind::Join && self.is_alive(donation.from) {
            self.list_join(wait, donation.from, true);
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
