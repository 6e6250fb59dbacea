//! The ready threads, in a queue for each class.

use super::class::{Class, Kind, deadline, priority};
use crate::{Offer, ReadyQueue, ThreadId, Time, Urgency, Why};

/// The first thread of a queue.
#[derive(Clone, Copy, Debug)]
pub(super) struct Head {
    pub(super) class: Class,
    pub(super) thread: ThreadId,
    pub(super) urgency: Urgency,
}

#[derive(Debug, Default)]
pub(super) struct Queues {
    queues: [ReadyQueue; Class::COUNT],
    /// A bit for each class that has a thread, apart from the two in which threads begin.
    others: u16,
}

const FIRST: u16 = 1 << Class::DUE.0 | 1 << Class::PLAIN.0;

impl Queues {
    #[inline(always)]
    pub(super) fn push(
        &mut self,
        class: Class,
        (thread, affinity): (ThreadId, u64),
        urgency: Urgency,
        why: Why,
    ) {
        self.others |= 1 << class.0 & !FIRST;
        self.queues[usize::from(class.0)].push_with_affinity(thread, affinity, urgency, why);
    }

    pub(super) fn remove(&mut self, thread: ThreadId) {
        self.classes().for_each(|class| self.remove_from(class, thread));
    }

    pub(super) fn remove_from(&mut self, class: Class, thread: ThreadId) {
        let queue = &mut self.queues[usize::from(class.0)];
        queue.remove(thread);
        self.others &= !(u16::from(queue.is_empty()) << class.0);
    }

    /// The class to pick from, if all threads are in those in which they begin and nothing needs weighing.
    /// With `may_skip_plain`, deadlines go first within a priority.
    #[inline(always)]
    pub(super) fn usual(
        &self,
        offer: &Offer<'_>,
        may_skip_plain: impl FnOnce() -> bool,
    ) -> Option<Class> {
        if self.others != 0 {
            None
        } else if self.of(Class::DUE).is_empty() {
            Some(Class::PLAIN)
        } else {
            let is_alone = self.of(Class::PLAIN).is_empty();
            (is_alone || (may_skip_plain() && self.is_due_first(offer))).then_some(Class::DUE)
        }
    }

    #[inline(always)]
    pub(super) fn of(&self, class: Class) -> &ReadyQueue {
        &self.queues[usize::from(class.0)]
    }

    /// Picks from a [usual](Queues::usual) class.
    #[inline(always)]
    pub(super) fn pop_usual(&mut self, class: Class, offer: &Offer<'_>) -> Option<ThreadId> {
        self.queues[usize::from(class.0)].pop(offer)
    }

    #[inline(always)]
    fn is_due_first(&self, offer: &Offer<'_>) -> bool {
        let (due, plain) = (self.of(Class::DUE), self.of(Class::PLAIN));
        let firsts = due.first_urgency().zip(plain.first_urgency());
        firsts.is_some_and(|(due, plain)| due.outranks(plain))
            && due.first().is_some_and(|thread| offer.suits(thread))
    }

    /// The heads that have the highest priority, in the order of their classes. With no offer, any thread suits.
    pub(super) fn heads(&self, offer: Option<&Offer<'_>>) -> impl Iterator<Item = Head> + Clone {
        let heads = self.classes().filter_map(move |class| self.head(class, offer));
        let highest = heads.clone().map(|head| priority(head.urgency)).max();
        heads.filter(move |head| Some(priority(head.urgency)) == highest)
    }

    pub(super) fn pop(&mut self, class: Class) -> Option<Head> {
        self.head(class, None).inspect(|head| self.remove_from(class, head.thread))
    }

    /// Takes out a thread of `this` priority that has become overdue as it waited.
    pub(super) fn pop_overdue(&mut self, this: i32, now: Time) -> Option<Head> {
        let due = self.classes().filter(|class| class.kind() == Kind::Due);
        let head = due
            .filter_map(|class| self.head(class, None))
            .find(|head| priority(head.urgency) == this && deadline(head.urgency) <= now)?;
        self.remove_from(head.class, head.thread);
        Some(head)
    }

    fn head(&self, class: Class, offer: Option<&Offer<'_>>) -> Option<Head> {
        let queue = self.of(class);
        let thread = offer.map_or_else(|| queue.first(), |offer| queue.peek(offer))?;
        Some(Head { class, thread, urgency: queue.urgency(thread)? })
    }

    /// Those that may have a thread.
    fn classes(&self) -> impl Iterator<Item = Class> + Clone + use<> {
        let without_first = |set: &u16| Some(set & (set - 1)).filter(|&rest| rest != 0);
        let sets = std::iter::successors(Some(self.others | FIRST), without_first);
        sets.map(|set| Class(set.trailing_zeros() as u8))
    }
}
