use cool_jazz_collections::{IdMap, Place, RankedQueue};

use crate::{Offer, ThreadId, Urgency, Why};

type QueueKey = ((u64, u64), i64);

/// Ready threads, most urgent first, for a policy to build on.
///
/// Equals take turns, except that a preempted thread goes back in front of them. Each operation
/// costs O(log n) or better, plus the threads passed over because they do not suit an offer.
#[derive(Debug, Default)]
pub struct ReadyQueue {
    /// It ranks before all in `queue`. A thread that is woken and then runs gets no further.
    front: Option<(QueueKey, ThreadId)>,
    queue: RankedQueue<QueueKey, ThreadId>,
    /// By thread index.
    places: IdMap<Place>,
    arrivals: i64,
}

impl ReadyQueue {
    /// An empty queue.
    pub fn new() -> ReadyQueue {
        ReadyQueue::default()
    }

    /// Adds `thread`, or moves it if it is there. `urgency` need not be the thread's own: any
    /// order that a policy keeps, such as a virtual time, fits in [`Urgency::key`].
    #[inline]
    pub fn push(&mut self, thread: ThreadId, urgency: Urgency, why: Why) {
        self.arrivals += 1;
        let turn = if why == Why::Preempted { -self.arrivals } else { self.arrivals };
        match self.front.is_none() && self.queue.is_empty() {
            true => self.front = Some(((urgency.sort_key(), turn), thread)),
            false => self.push_among_others(thread, urgency, turn),
        }
    }

    /// Takes `thread` out, if it is there.
    #[inline]
    pub fn remove(&mut self, thread: ThreadId) {
        self.front.take_if(|(_, front)| front.index() == thread.index());
        if let Some(place) = self.places.remove(thread.index()) {
            self.queue.remove(place);
        }
    }

    /// The first thread, wherever it may run.
    #[inline]
    pub fn first(&self) -> Option<ThreadId> {
        self.front.or_else(|| self.queue.peek()).map(|(_, thread)| thread)
    }

    /// The first thread that suits `offer`.
    #[inline]
    pub fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        let front = self.front.map(|(_, thread)| thread).filter(|&thread| offer.suits(thread));
        front.or_else(|| self.place_for(offer).map(|place| self.queue.get(place).1))
    }

    /// Takes out the first thread that suits `offer`.
    #[inline]
    pub fn pop(&mut self, offer: &Offer<'_>) -> Option<ThreadId> {
        match self.front.take_if(|_| offer.filter.is_none()) {
            Some((_, thread)) => Some(thread),
            None => self.pop_among_others(offer),
        }
    }

    #[inline(never)]
    fn push_among_others(&mut self, thread: ThreadId, urgency: Urgency, turn: i64) {
        let mut entry = ((urgency.sort_key(), turn), thread);
        self.remove(thread);
        match &mut self.front {
            Some(front) if entry.0 < front.0 => std::mem::swap(front, &mut entry),
            None if self.queue.peek().is_none_or(|(first, _)| entry.0 < first) => {
                return self.front = Some(entry);
            }
            _ => {}
        }
        let (rank, thread) = entry;
        self.places.insert(thread.index(), self.queue.insert(rank, thread));
    }

    #[inline(never)]
    fn pop_among_others(&mut self, offer: &Offer<'_>) -> Option<ThreadId> {
        if let Some((_, thread)) = self.front.take_if(|(_, thread)| offer.suits(*thread)) {
            return Some(thread);
        }
        let thread = self.queue.remove(self.place_for(offer)?);
        self.places.remove(thread.index());
        Some(thread)
    }

    #[inline]
    fn place_for(&self, offer: &Offer<'_>) -> Option<Place> {
        match offer.filter {
            None => self.queue.first(),
            Some(suits) => self.queue.first_where(|_, thread| suits(thread)),
        }
    }
}
