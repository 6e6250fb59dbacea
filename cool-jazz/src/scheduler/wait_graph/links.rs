//! The links of an edge, in order of arrival.
//!
//! Of the waits of one thread in one queue, only the first needs a place that follows the thread's
//! urgency. The others come after it in any case.

use cool_jazz_collections::Place;

use super::{Edge, EdgeId, NewLink, WaitGraph, WaitKind};
use crate::scheduler::ids::{LinkId, NodeId, WaitId};

pub(super) struct Link {
    edge: EdgeId,
    serial: u64,
    /// `None` once it has been released. A worklist may outlast it.
    wait: Option<WaitId>,
    /// Among the later links of its edge, unless it is the first.
    place: Option<Place>,
}

impl WaitGraph {
    /// The waiter's node, the other, and what the link stands for.
    pub(in crate::scheduler) fn ends(&self, id: LinkId) -> (NodeId, NodeId, WaitKind) {
        let Edge { from, to, kind, .. } = self.edges[self.links[id].edge];
        (from, to, kind)
    }

    #[inline]
    pub(in crate::scheduler) fn is_first(&self, id: LinkId) -> bool {
        self.links[id].place.is_none()
    }

    /// The wait that will be first on its edge once `id`, which is now, has gone.
    pub(in crate::scheduler) fn successor(&self, id: LinkId) -> Option<WaitId> {
        let later = self.edges[self.links[id].edge].later_links.as_ref();
        self.links[later.filter(|_| self.is_first(id))?.peek()?.1].wait
    }

    /// The id may be stale.
    pub(super) fn wait_of(&self, id: LinkId) -> Option<WaitId> {
        self.links.get(id)?.wait
    }

    pub(super) fn add_link(&mut self, edge: EdgeId, new: NewLink) -> LinkId {
        let NewLink { serial, wait, .. } = new;
        let id = self.links.insert(Link { edge, serial, wait, place: None });
        let Edge { first_link, later_links, .. } = &mut self.edges[edge];
        let first = first_link.get_or_insert(id);
        if *first != id {
            // A waiter whose grant has been revoked comes back with its old serial number.
            let is_ahead = serial < self.links[*first].serial;
            let later = if is_ahead { std::mem::replace(first, id) } else { id };
            let link = &mut self.links[later];
            link.place = Some(later_links.get_or_insert_default().insert(link.serial, later));
            self.note_moved(edge, later);
        }
        id
    }

    /// Gives its edge, which may now have no link.
    pub(super) fn remove_link(&mut self, id: LinkId) -> EdgeId {
        let Link { edge, place, .. } = self.links[id];
        self.links[id].wait = None;
        self.links.release(id);
        let Edge { first_link, later_links, .. } = &mut self.edges[edge];
        match later_links.as_mut().zip(place) {
            Some((later_links, place)) => _ = later_links.remove(place),
            None => {
                *first_link = later_links.as_mut().and_then(|later| later.pop());
                if let Some(next) = *first_link {
                    self.links[next].place = None;
                    self.note_moved(edge, next);
                }
            }
        }
        edge
    }
}

impl Edge {
    pub(super) fn links(&self) -> usize {
        1 + self.later_links.as_ref().map_or(0, |later| later.len())
    }
}
