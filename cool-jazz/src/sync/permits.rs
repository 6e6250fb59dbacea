//! The permits of a raw semaphore, and the threads that hold them.
//!
//! Waiters donate to at most [`MAX_HOLDERS`] holds, the *shown* ones, so that a wait costs no more
//! where there are thousands. When one of those ends, the oldest of the others is shown.

use cool_jazz_collections::{Id, List, Place, Slab, pooled};

use crate::domain::ThreadAddress;
use crate::scheduler::MAX_HOLDERS;

pub(super) struct Permits {
    pub(super) available: usize,
    /// The hold [`FIRST`], which is all that a mutex needs.
    first: Option<ThreadAddress>,
    others: Option<pooled::Box<OtherHolds>>,
}

/// What a waiter asks for.
#[derive(Clone, Copy)]
pub(super) struct PermitRequest {
    pub(super) permits: usize,
    /// Readers wait in a queue of their own.
    pub(super) is_read: bool,
}

impl PermitRequest {
    pub(super) const ONE: PermitRequest = PermitRequest { permits: 1, is_read: false };
}

/// Permits that have been taken from a raw semaphore, and must go back to it.
#[must_use]
pub(super) struct HeldPermits {
    /// `None` unless a thread holds them.
    hold: Option<u32>,
    pub(super) permits: usize,
}

/// The number of a hold, and its thread.
pub(super) type Hold = (u32, ThreadAddress);

const FIRST: u32 = 0;

#[derive(Default)]
struct OtherHolds {
    all: Slab<OtherHolds, (ThreadAddress, Position)>,
    shown: pooled::Vec<Id<OtherHolds>>,
    hidden: List<Id<OtherHolds>>,
}

#[derive(Clone, Copy)]
enum Position {
    Shown(usize),
    Hidden(Place),
}

impl Permits {
    pub(super) const fn new(available: usize) -> Permits {
        Permits { available, first: None, others: None }
    }

    /// # Panics
    /// If there are not that many. A lock's safety rests on this.
    #[inline]
    pub(super) fn take(&mut self, permits: usize, holder: Option<ThreadAddress>) -> HeldPermits {
        self.available =
            self.available.checked_sub(permits).expect("permits are taken only if free");
        let hold = holder.map(|holder| match self.first {
            None if self.others.as_ref().is_none_or(|it| it.shown.len() < MAX_HOLDERS) => {
                self.first = Some(holder);
                FIRST
            }
            _ => self.others.get_or_insert_default().add(holder),
        });
        HeldPermits { hold, permits }
    }

    /// Gives the hold that is shown in its place.
    #[inline]
    pub(super) fn give_back(&mut self, held: &HeldPermits) -> Option<Hold> {
        self.available += held.permits;
        match Id::numbered(held.hold?) {
            None => {
                self.first = None;
                self.others.as_mut()?.show_oldest()
            }
            Some(id) => self.remove_other(id),
        }
    }

    pub(super) fn shown(&self) -> impl Iterator<Item = Hold> {
        let others = self.others.iter().flat_map(|it| it.shown.iter().map(|&id| it.hold(id)));
        self.first.map(|first| (FIRST, first)).into_iter().chain(others)
    }

    /// The hold of `held`, if that is shown.
    pub(super) fn shown_hold(&self, held: &HeldPermits) -> Option<Hold> {
        let Some(id) = Id::numbered(held.hold?) else { return Some((FIRST, self.first?)) };
        let others = self.others.as_ref()?;
        matches!(others.all[id].1, Position::Shown(_)).then(|| others.hold(id))
    }

    #[inline(never)]
    fn remove_other(&mut self, id: Id<OtherHolds>) -> Option<Hold> {
        let next = self.others.as_mut()?.remove(id);
        self.others.take_if(|it| it.all.is_empty() && it.all.end() > MAX_HOLDERS);
        next
    }
}

impl HeldPermits {
    pub(super) const NONE: HeldPermits = HeldPermits { hold: None, permits: 0 };

    /// The same hold, whose permits are not to go back.
    pub(super) fn used_up(self) -> HeldPermits {
        HeldPermits { permits: 0, ..self }
    }
}

impl OtherHolds {
    #[inline(never)]
    fn add(&mut self, holder: ThreadAddress) -> u32 {
        let id = self.all.insert((holder, Position::Shown(self.shown.len())));
        match self.shown.len() < MAX_HOLDERS - 1 {
            true => self.shown.push(id),
            false => self.all[id].1 = Position::Hidden(self.hidden.push_back(id)),
        }
        id.number()
    }

    fn remove(&mut self, id: Id<OtherHolds>) -> Option<Hold> {
        let position = self.all[id].1;
        self.all.release(id);
        let index = match position {
            Position::Shown(index) => index,
            Position::Hidden(place) => {
                self.hidden.remove(place);
                return None;
            }
        };
        self.shown.swap_remove(index);
        self.shown.get(index).inspect(|&&moved| self.all[moved].1 = Position::Shown(index));
        self.show_oldest()
    }

    #[inline(never)]
    fn show_oldest(&mut self) -> Option<Hold> {
        let id = self.hidden.pop_front()?;
        self.all[id].1 = Position::Shown(self.shown.len());
        self.shown.push(id);
        Some(self.hold(id))
    }

    fn hold(&self, id: Id<OtherHolds>) -> Hold {
        (id.number(), self.all[id].0)
    }
}

#[test]
#[should_panic = "permits are taken only if free"]
fn more_than_there_are_cannot_be_taken() {
    drop(Permits::new(1).take(2, None));
}
