//! How urgency and weight flow along the edges.
//!
//! A node's urgency is the highest of its own and of what its inbound edges carry. When that changes,
//! its outbound edges are brought up to date one at a time, so the work can stop after any edge, and
//! several worklists can be worked off in any order.
//!
//! An urgency carries its *depth*, the number of waits that it has come through, like the hop count
//! of a routing protocol. One that a cycle keeps alive grows deeper with each round, and so dies at
//! [`MAX_DEPTH`]. To spare those rounds, a node whose urgency has only grown deeper withholds it until
//! that has been passed on.

use cool_jazz_collections::{Array, List, pooled};
use sched_policies::{ThreadId, Urgency};

use super::{Edge, EdgeId, NO_URGENCY, Node, NodeKind, WaitGraph, WaitKind};
use crate::scheduler::ids::{LinkId, NodeId, WaitId};
use crate::scheduler::piece::PIECE;

/// How many waits in a row an urgency passes through.
pub(super) const MAX_DEPTH: u16 = 1024;

/// A change can uncover an urgency further down, and that another. This many waits from the change, an
/// edge carries only the waiter's own, which no later change from so far away disturbs.
const MAX_STEPS: u16 = 2 * MAX_DEPTH;

/// How many waits in a row a change of weight passes through. Every new wait is one.
const MAX_WEIGHT_STEPS: u16 = 64;

/// How many of a node's joins, and how many of its other edges, a change is passed on to. The rest
/// fall dormant, and one of them donates again whenever an edge that does is removed.
pub(in crate::scheduler) const MAX_DONEES: usize = 256;

/// How far back a thread's donor is traced afresh.
const MAX_STEPS_TO_DONOR: usize = 8;

/// What remains to be done about some changes. Its ids may be stale: doing an item for the next
/// record in that slot is harmless.
#[derive(Default)]
pub(crate) struct Worklist {
    /// Nodes with edges to bring up to date, each with the number of waits since the first change.
    outdated: List<(NodeId, u16)>,
    withholding: List<(NodeId, u16)>,
    touched: Array<NodeId>,
    moved: Array<LinkId>,
    on_cycle: Array<ThreadId>,
    /// The highest urgency to which this work has raised a node.
    raised: Option<Urgency>,
}

/// Something that the scheduler has to follow up.
#[must_use]
pub(in crate::scheduler) enum Change {
    Thread(ThreadId, Inherited),
    /// Its place at a lock or among waiting senders may have changed.
    Moved(WaitId),
    /// It is on a new cycle. The id may be stale.
    OnCycle(ThreadId),
    /// The item was stale.
    None,
}

pub(in crate::scheduler) struct Inherited {
    pub(in crate::scheduler) urgency: Urgency,
    pub(in crate::scheduler) lent_weight: u32,
    /// The thread that the urgency comes from, if that is another.
    pub(in crate::scheduler) donor: Option<ThreadId>,
    /// It had no link left, and so has no node any more.
    pub(in crate::scheduler) has_left: bool,
}

/// The threads that a node reaches and whose urgency is the same as its, but not their own.
pub(in crate::scheduler) enum Donees {
    Few(pooled::Vec<ThreadId>),
    Many,
}

impl WaitGraph {
    #[inline]
    pub(in crate::scheduler) fn has_work(&self) -> bool {
        !self.work.is_empty() || self.cycles.has_new_suspect
    }

    /// Does a step of bringing the edges up to date. False if there was none to do.
    pub(in crate::scheduler) fn spread(&mut self) -> bool {
        if let Some((id, steps)) = self.work.outdated.front() {
            match self.living(id).and_then(|id| self.nodes[id].next_outdated()) {
                Some(edge) => self.carry(edge, steps),
                None => drop(self.work.outdated.pop_front()),
            }
            return true;
        }
        let Some((id, steps)) = self.work.withholding.pop_front() else { return false };
        if let Some(id) = self.living(id) {
            self.nodes[id].withheld = None;
            self.derive(id, steps);
        }
        true
    }

    pub(in crate::scheduler) fn next_change(&mut self) -> Option<Change> {
        // Some urgencies are too low for the moment.
        if !self.work.withholding.is_empty() {
            return None;
        }
        let change = if let Some(id) = self.work.touched.pop() {
            self.living(id).and_then(|id| Some(Change::Thread(self.thread(id)?, self.settle(id))))
        } else if let Some(link) = self.work.moved.pop() {
            self.wait_of(link).map(Change::Moved)
        } else {
            Some(Change::OnCycle(self.work.on_cycle.pop()?))
        };
        Some(change.unwrap_or(Change::None))
    }

    /// Sets aside whatever remains to be done, so that later changes do not wait for it.
    pub(in crate::scheduler) fn take_work(&mut self) -> Option<pooled::Box<Worklist>> {
        if self.work.is_empty() {
            self.work.raised = None;
            return None;
        }
        Some(pooled::Box::new(std::mem::take(&mut self.work)))
    }

    pub(in crate::scheduler) fn resume(&mut self, work: pooled::Box<Worklist>) {
        debug_assert!(self.work.is_empty(), "every operation propagates its changes");
        self.work = work.into_inner();
    }

    pub(in crate::scheduler) fn donees(&mut self, id: NodeId) -> Donees {
        let mut found = pooled::Vec::new();
        let Node { urgency, heirs, .. } = self.nodes[id];
        match self.nodes[id].degree() {
            0 => return Donees::Few(found),
            degree if degree > PIECE && heirs == 0 => return Donees::Few(found),
            degree if degree > PIECE => return Donees::Many,
            _ => {}
        }
        let mut search = self.begin_search(id);
        for _ in 0..2 * PIECE {
            let is_donee = |this: &WaitGraph, edge: &Edge| {
                let to = &this.nodes[edge.to];
                to.urgency == urgency && to.own != urgency
            };
            let Some(reached) = self.advance(&mut search, is_donee) else {
                self.end_search(search);
                return Donees::Few(found);
            };
            found.extend(reached.and_then(|node| self.thread(node)));
        }
        self.end_search(search);
        if found.is_empty() { Donees::Few(found) } else { Donees::Many }
    }

    pub(super) fn touch(&mut self, id: NodeId) {
        if self.nodes[id].thread().is_some() && self.work.touched.last() != Some(&id) {
            self.work.touched.push(id);
        }
    }

    pub(super) fn note_moved(&mut self, edge: EdgeId, link: LinkId) {
        let has_place = matches!(self.edges[edge].kind, WaitKind::Lock | WaitKind::Room);
        if has_place && self.wait_of(link).is_some() {
            self.work.moved.push(link);
        }
    }

    pub(super) fn note_on_cycle(&mut self, id: NodeId) {
        self.work.on_cycle.extend(self.nodes[id].thread());
    }

    /// Follows up any change to the own urgency or the inbound edges of `id`.
    pub(super) fn derive(&mut self, id: NodeId, steps: u16) {
        let node = &self.nodes[id];
        let first = node.inbound.peek().map(|(_, edge)| &self.edges[edge]);
        let mut best = first
            .and_then(|edge| Some((edge.donation?, edge.from)))
            .filter(|((urgency, _), _)| node.own.is_none_or(|own| urgency.outranks(own)));
        if let Some(((urgency, depth), _)) = best {
            let is_deeper = Some(urgency) == node.urgency && depth > node.depth;
            if node.withheld == Some(urgency)
                || (is_deeper && node.is_waiting() && self.may_have_cycles())
            {
                self.nodes[id].withheld = Some(urgency);
                self.work.withholding.push_back((id, steps));
                best = None;
            }
        }
        let source = best.map(|(_, source)| source);
        let donor = source.and_then(|it| self.nodes[it].donor.or(self.thread(it)));
        let node = &mut self.nodes[id];
        let new = best.map_or((node.own, 0), |((urgency, depth), _)| (Some(urgency), depth));
        let (old, old_source) = ((node.urgency, node.depth), node.source);
        ((node.urgency, node.depth), node.source, node.donor) = (new, source, donor);
        if source != old_source {
            old_source.inspect(|&it| self.nodes[it].heirs -= 1);
            source.inspect(|&it| self.nodes[it].heirs += 1);
        }
        if new != old {
            let is_above = |other: Option<Urgency>| {
                new.0.is_some_and(|new| other.is_none_or(|it| new.outranks(it)))
            };
            if is_above(old.0) && is_above(self.work.raised) {
                self.work.raised = new.0;
            }
            self.touch(id);
            self.pass_on(id, steps);
        }
    }

    /// Has the outbound edges of `id` brought up to date.
    pub(super) fn pass_on(&mut self, id: NodeId, steps: u16) {
        let node = &mut self.nodes[id];
        if node.is_waiting() {
            node.outbound.iter_mut().for_each(|side| side.cursor = Some(0));
            self.work.outdated.push_back((id, steps));
        }
    }

    /// Brings what the edge `id` carries up to date.
    pub(super) fn carry(&mut self, id: EdgeId, steps: u16) {
        let edge = &self.edges[id];
        let Edge { to, place, serial, first_link, weight: old_weight, .. } = *edge;
        let from = &self.nodes[edge.from];
        let is_active = edge.position < from.outbound[edge.kind.side()].active;
        let step = u16::from(!matches!(from.kind, NodeKind::Lock { .. }));
        let donation = match from.depth + step {
            _ if !is_active => None,
            depth @ ..=MAX_DEPTH if steps <= MAX_STEPS => {
                from.urgency.map(|urgency| (urgency, depth))
            }
            _ => from.own.map(|own| (own, step)),
        };
        let total = u64::from(from.own_weight) + from.lent_weight;
        let has_weight = is_active && !edge.closes_cycle();
        let weight = if has_weight { total.try_into().unwrap_or(u32::MAX) } else { 0 };
        if edge.donation != donation {
            let (key, depth) =
                donation.map_or((NO_URGENCY, u16::MAX), |it| (it.0.sort_key(), it.1));
            let inbound = &mut self.nodes[to].inbound;
            inbound.remove(place.expect("an edge has a place"));
            let edge = &mut self.edges[id];
            (edge.place, edge.donation) =
                (Some(inbound.insert((key, depth, serial), id)), donation);
            self.derive(to, steps.saturating_add(step));
            first_link.inspect(|&first| self.note_moved(id, first));
        }
        if weight != old_weight {
            self.edges[id].weight = weight;
            self.reweigh(to, (old_weight, weight), steps.saturating_add(step));
        }
    }

    /// An edge to `id` carries a `new` weight.
    pub(super) fn reweigh(&mut self, id: NodeId, (old, new): (u32, u32), steps: u16) {
        if old != new {
            let lent = &mut self.nodes[id].lent_weight;
            *lent = *lent - u64::from(old) + u64::from(new);
            self.touch(id);
            if steps < MAX_WEIGHT_STEPS {
                self.pass_on(id, steps);
            }
        }
    }

    fn settle(&mut self, id: NodeId) -> Inherited {
        let node = &self.nodes[id];
        let inherited = Inherited {
            urgency: node.urgency.expect("a thread has an urgency of its own"),
            lent_weight: node.lent_weight.try_into().unwrap_or(u32::MAX),
            donor: self.donor(id),
            has_left: node.is_isolated(),
        };
        if inherited.has_left {
            self.release(id);
        }
        inherited
    }

    /// A node's own note of its donor is stale if an equal has taken over further up.
    fn donor(&self, id: NodeId) -> Option<ThreadId> {
        let sources = std::iter::successors(self.nodes[id].source, |&at| self.nodes[at].source);
        let donors = sources.take(MAX_STEPS_TO_DONOR).map(|at| &self.nodes[at]);
        let donors = donors.filter_map(|node| node.donor.or(node.thread()));
        donors.filter(|&donor| Some(donor) != self.thread(id)).last()
    }
}

impl Node {
    /// The next outbound edge that a change has yet to reach.
    fn next_outdated(&mut self) -> Option<EdgeId> {
        self.outbound.iter_mut().find_map(|side| {
            let cursor = side.cursor?;
            let position = if cursor < side.active.min(MAX_DONEES) {
                side.cursor = Some(cursor + 1);
                cursor
            } else if side.active > MAX_DONEES {
                side.active -= 1;
                side.active
            } else {
                side.cursor = None;
                return None;
            };
            Some(side.edges[position])
        })
    }
}

impl Worklist {
    pub(in crate::scheduler) fn raised(&self) -> Option<Urgency> {
        self.raised
    }

    #[inline]
    fn is_empty(&self) -> bool {
        self.outdated.is_empty()
            && self.withholding.is_empty()
            && self.touched.is_empty()
            && self.moved.is_empty()
            && self.on_cycle.is_empty()
    }
}
