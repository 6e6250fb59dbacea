use crate::host::{Place, RankedQueue};
use crate::{Offer, ThreadId, Urgency, Why};

/// Ready threads, most urgent first, for a policy to build on.
///
/// Equals take turns, except that a preempted thread goes back in front of them. Each operation
/// costs O(log n) or better, plus the threads passed over because they do not suit an offer.
#[derive(Debug, Default)]
pub struct ReadyQueue {
    queue: RankedQueue<((u64, u64), i64), ThreadId>,
    /// By thread index.
    places: Vec<Option<Place>>,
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
        if self.places.len() <= thread.index() {
            self.places.resize(thread.index() + 1, None);
        }
        self.remove(thread);
        self.arrivals += 1;
        let turn = if why == Why::Preempted { -self.arrivals } else { self.arrivals };
        self.places[thread.index()] = Some(self.queue.insert((urgency.sort_key(), turn), thread));
    }

    /// Takes `thread` out, if it is there.
    #[inline]
    pub fn remove(&mut self, thread: ThreadId) {
        if let Some(place) = self.places.get_mut(thread.index()).and_then(Option::take) {
            self.queue.remove(place);
        }
    }

    /// The first thread, wherever it may run.
    #[inline]
    pub fn first(&self) -> Option<ThreadId> {
        self.queue.peek().map(|(_, thread)| thread)
    }

    /// The first thread that suits `offer`.
    #[inline]
    pub fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        self.place_for(offer).map(|place| self.queue.get(place).1)
    }

    /// Takes out the first thread that suits `offer`.
    #[inline]
    pub fn pop(&mut self, offer: &Offer<'_>) -> Option<ThreadId> {
        let thread = self.queue.remove(self.place_for(offer)?);
        self.places[thread.index()] = None;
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
