use cool_jazz_collections::{IdMap, Place, RankedQueue, pooled};

use crate::{Offer, ThreadId, Urgency, Why};

type QueueKey = ((u64, u64), i64);
type Queue = RankedQueue<QueueKey, ThreadId>;

/// Ready threads, most urgent first, for a policy to build on.
///
/// Equals take turns, except that a preempted thread goes back in front of them. Each operation
/// costs O(log n) or better, for each affinity that it has been told of, plus the other threads
/// that it passes over because they do not suit an offer.
#[derive(Debug, Default)]
pub struct ReadyQueue {
    /// It ranks before all others. A thread that is woken and then runs gets no further.
    front: Option<Entry>,
    /// The others that have no affinity.
    queue: Queue,
    /// The rest, by affinity. None of these queues is empty.
    confined: pooled::Vec<(u64, Queue)>,
    /// Where all but the front are, by thread index.
    places: IdMap<Place>,
    /// Those of the confined, by thread index.
    affinities: IdMap<u64>,
    arrivals: i64,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    key: QueueKey,
    thread: ThreadId,
    affinity: u64,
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
        self.push_with_affinity(thread, 0, urgency, why);
    }

    /// As [`push`](ReadyQueue::push), given the thread's [affinity](crate::Thread::affinity). An offer
    /// then costs nothing for the threads that are confined to other processors.
    #[inline]
    pub fn push_with_affinity(
        &mut self,
        thread: ThreadId,
        affinity: u64,
        urgency: Urgency,
        why: Why,
    ) {
        self.arrivals += 1;
        let turn = if why == Why::Preempted { -self.arrivals } else { self.arrivals };
        match self.is_empty() {
            true => self.front = Some(Entry { key: (urgency.sort_key(), turn), thread, affinity }),
            false => self.push_among_others(thread, affinity, urgency, turn),
        }
    }

    /// Takes `thread` out, if it is there.
    #[inline]
    pub fn remove(&mut self, thread: ThreadId) {
        self.front.take_if(|front| front.thread.index() == thread.index());
        self.remove_from_others(thread);
    }

    /// How many threads it has.
    pub fn len(&self) -> usize {
        usize::from(self.front.is_some()) + self.places.len()
    }

    /// Whether it has no thread.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.front.is_none() && self.places.is_empty()
    }

    /// The urgency with which `thread` was pushed, if it is there.
    pub fn urgency(&self, thread: ThreadId) -> Option<Urgency> {
        let front = self.front.filter(|front| front.thread == thread).map(|front| front.key);
        let (key, _) = front.or_else(|| self.key_among_others(thread))?;
        Some(Urgency::from_sort_key(key))
    }

    /// That of the first thread.
    #[inline(always)]
    pub fn first_urgency(&self) -> Option<Urgency> {
        let (key, _) = match &self.front {
            Some(front) => front.key,
            None => self.first_of_others()?.0,
        };
        Some(Urgency::from_sort_key(key))
    }

    /// The first thread, wherever it may run.
    #[inline]
    pub fn first(&self) -> Option<ThreadId> {
        match &self.front {
            Some(front) => Some(front.thread),
            None => Some(self.first_of_others()?.1),
        }
    }

    /// The first thread that suits `offer`.
    #[inline]
    pub fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        let front = self.front.map(|front| front.thread).filter(|&thread| offer.suits(thread));
        front.or_else(|| self.peek_among_others(offer))
    }

    /// Takes out the first thread that suits `offer`.
    #[inline]
    pub fn pop(&mut self, offer: &Offer<'_>) -> Option<ThreadId> {
        match self.front.take_if(|_| offer.filter.is_none()) {
            Some(front) => Some(front.thread),
            None => self.pop_among_others(offer),
        }
    }

    fn key_among_others(&self, thread: ThreadId) -> Option<QueueKey> {
        let confined = self.affinities.get(thread.index()).and_then(|&it| self.position_of(it));
        let queue = confined.map_or(&self.queue, |position| &self.confined[position].1);
        Some(queue.get(*self.places.get(thread.index())?).0)
    }

    #[inline(never)]
    fn push_among_others(&mut self, thread: ThreadId, affinity: u64, urgency: Urgency, turn: i64) {
        let mut entry = Entry { key: (urgency.sort_key(), turn), thread, affinity };
        self.remove(thread);
        if let Some(front) = &mut self.front {
            if entry.key < front.key {
                std::mem::swap(front, &mut entry);
            }
        } else if self.first_of_others().is_none_or(|(first, _)| entry.key < first) {
            return self.front = Some(entry);
        }
        let place = match entry.affinity {
            0 => self.queue.insert(entry.key, entry.thread),
            _ => self.push_confined(entry),
        };
        self.places.insert(entry.thread.index(), place);
    }

    #[inline(never)]
    fn pop_among_others(&mut self, offer: &Offer<'_>) -> Option<ThreadId> {
        if let Some(front) = self.front.take_if(|front| offer.suits(front.thread)) {
            return Some(front.thread);
        }
        if offer.filter.is_none() && self.confined.is_empty() {
            return self.queue.pop().inspect(|thread| _ = self.places.remove(thread.index()));
        }
        self.peek_among_others(offer).inspect(|&thread| self.remove_from_others(thread))
    }

    #[inline]
    fn first_of_others(&self) -> Option<(QueueKey, ThreadId)> {
        match self.confined.is_empty() {
            true => self.queue.peek(),
            false => self.least_of_queues(|_, queue| queue.peek()),
        }
    }

    #[inline]
    fn peek_among_others(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        let first = match offer.filter {
            None => self.first_of_others(),
            Some(suits) => self.least_of_queues(|affinity, queue| {
                let place = offer.allows(affinity).then(|| queue.first_where(|_, it| suits(it)));
                Some(queue.get(place??))
            }),
        };
        first.map(|(_, thread)| thread)
    }

    #[inline(always)]
    fn remove_from_others(&mut self, thread: ThreadId) {
        if let Some(place) = self.places.remove(thread.index())
            && (self.confined.is_empty() || !self.remove_confined(thread, place))
        {
            self.queue.remove(place);
        }
    }

    #[inline(never)]
    fn least_of_queues(
        &self,
        first: impl Fn(u64, &Queue) -> Option<(QueueKey, ThreadId)>,
    ) -> Option<(QueueKey, ThreadId)> {
        let confined = self.confined.iter().filter_map(|(affinity, queue)| first(*affinity, queue));
        confined.chain(first(0, &self.queue)).min()
    }

    #[inline(never)]
    fn push_confined(&mut self, Entry { key, thread, affinity }: Entry) -> Place {
        let position = self.position_of(affinity).unwrap_or_else(|| {
            self.confined.push((affinity, Queue::new()));
            self.confined.len() - 1
        });
        self.affinities.insert(thread.index(), affinity);
        self.confined[position].1.insert(key, thread)
    }

    /// False if it is not confined.
    #[inline(never)]
    fn remove_confined(&mut self, thread: ThreadId, place: Place) -> bool {
        let affinity = self.affinities.remove(thread.index());
        let Some(position) = affinity.and_then(|it| self.position_of(it)) else { return false };
        let (_, queue) = &mut self.confined[position];
        queue.remove(place);
        if queue.is_empty() {
            self.confined.swap_remove(position);
        }
        true
    }

    fn position_of(&self, affinity: u64) -> Option<usize> {
        self.confined.iter().position(|&(it, _)| it == affinity)
    }
}
