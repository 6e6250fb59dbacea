use std::time::Duration;

use cool_jazz_collections::IdMap;

use super::tickets::{Draw, Tickets};
use crate::{
    Constraint, Cx, Offer, Pick, Policy, Refusal, Run, Spawn, Thread, ThreadId, Time, Urgency, Why,
};

/// The tickets for each unit of weight, and the most that compensation makes of them.
const PLAIN: u64 = 16;
const MAX_TICKETS: u64 = 64 * PLAIN;
/// How often a winner that does not suit the offer is drawn again, before only those that can are drawn from.
const REDRAWS: u64 = 8;

/// Lottery scheduling: each quantum goes to a ready thread drawn at random, by weight.
///
/// A thread that used only a fraction of its quantum holds that many times more tickets in its next
/// draws, up to 64. A thread that waits for another lends it its weight. Nothing starves for good
/// and no history is kept, but shares are right only on average: over n quanta they are off by about
/// √n, where [`Stride`](crate::Stride)'s are off by one. Priorities and deadlines only order messages
/// and waiters.
#[derive(Debug)]
pub struct Lottery {
    tickets: Tickets,
    /// By thread index.
    clients: IdMap<LotteryClient>,
    quantum: Duration,
    /// Decides the next draw, so that `peek` can tell it.
    draw: u64,
}

#[derive(Clone, Copy, Debug)]
struct LotteryClient {
    id: ThreadId,
    tickets_per_weight: u64,
    /// Its tickets and its affinity, while it is ready.
    entry: Option<(u64, u64)>,
}

impl Lottery {
    /// The policy `lottery`, with a quantum of 1 ms and the seed 0.
    pub fn new() -> Lottery {
        let quantum = Duration::from_millis(1);
        Lottery { tickets: Tickets::default(), clients: IdMap::new(), quantum, draw: mix(0) }
    }

    /// Sets the seed. The same one gives the same draws.
    #[must_use]
    pub fn seed(self, seed: u64) -> Lottery {
        Lottery { draw: mix(seed), ..self }
    }

    /// Sets how long a winner runs. It is kept between 1 µs and an hour.
    #[must_use]
    pub fn quantum(self, quantum: Duration) -> Lottery {
        Lottery { quantum: super::sane(quantum), ..self }
    }

    fn withdraw(&mut self, thread: ThreadId) {
        let entry = self.clients.get_mut(thread.index()).and_then(|client| client.entry.take());
        if let Some((count, affinity)) = entry {
            self.tickets.add(thread.index(), affinity, -(count as i64));
        }
    }

    fn suitable(&self, index: usize, offer: &Offer<'_>) -> Option<ThreadId> {
        Some(self.clients.get(index)?.id).filter(|&id| offer.suits(id))
    }

    /// Looks at every ready thread. It is for offers that leave threads out for more than affinity.
    fn draw_among_suitable(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        let all = self.tickets.holders();
        let all = all.filter_map(|(index, count)| Some((self.suitable(index, offer)?, count)));
        // No other attempt has this number.
        let ticket = self.draw_below(1 << 63, all.clone().map(|(_, count)| count).sum());
        let mut ends = all.scan(0, |end, (id, count)| {
            *end += count;
            Some((id, *end))
        });
        ends.find(|&(_, end)| ticket < end).map(|(id, _)| id)
    }

    fn draw_below(&self, attempt: u64, bound: u64) -> u64 {
        ((u128::from(mix(self.draw.wrapping_add(attempt))) * u128::from(bound)) >> 64) as u64
    }
}

impl Default for Lottery {
    fn default() -> Lottery {
        Lottery::new()
    }
}

impl Policy for Lottery {
    fn name(&self) -> &str {
        "lottery"
    }

    fn rank(&self, thread: Thread<'_>, constraint: &Constraint) -> Urgency {
        super::by_priority_and_deadline(thread, constraint)
    }

    fn admit(&mut self, thread: Thread<'_>, _: &Spawn<'_>, _: &mut Cx<'_>) -> Result<(), Refusal> {
        let id = thread.id();
        self.clients
            .insert(id.index(), LotteryClient { id, tickets_per_weight: PLAIN, entry: None });
        Ok(())
    }

    fn enqueue(&mut self, thread: Thread<'_>, _: Why, _: &mut Cx<'_>) {
        self.withdraw(thread.id());
        if let Some(client) = self.clients.get_mut(thread.id().index()) {
            let count = client.tickets_per_weight * u64::from(thread.weight().max(1));
            client.entry = Some((count, thread.affinity()));
            self.tickets.add(thread.id().index(), thread.affinity(), count as i64);
        }
    }

    fn remove(&mut self, thread: Thread<'_>, _: &mut Cx<'_>) {
        self.withdraw(thread.id());
    }

    fn pick(&mut self, offer: &Offer<'_>, _: &mut Cx<'_>) -> Option<Pick> {
        let winner = self.peek(offer)?;
        self.withdraw(winner);
        self.draw = self.draw.wrapping_add(REDRAWS + 1);
        Some(Pick::new(winner).slice(self.quantum))
    }

    fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        let winner = |draw: Draw<'_>, attempt| {
            let ticket = self.draw_below(attempt, draw.total());
            self.suitable(draw.holder(ticket).0, offer)
        };
        let allowed = self.tickets.among(|affinity| offer.allows(affinity));
        if allowed.total() == 0 {
            return None;
        }
        (0..REDRAWS)
            .find_map(|attempt| winner(self.tickets.among(|_| true), attempt))
            .or_else(|| winner(allowed, REDRAWS))
            .or_else(|| self.draw_among_suitable(offer))
    }

    fn preempts(&self, _: Thread<'_>, _: Thread<'_>, _: Time) -> bool {
        false
    }

    fn is_proportional(&self) -> bool {
        true
    }

    fn is_timed(&self) -> bool {
        true
    }

    fn ran(&mut self, thread: Thread<'_>, run: &Run, _: &mut Cx<'_>) {
        if let Some(client) = self.clients.get_mut(thread.id().index()) {
            let used = run.duration().min(self.quantum).as_nanos().max(1) as u64;
            client.tickets_per_weight =
                MAX_TICKETS.min(PLAIN * self.quantum.as_nanos() as u64 / used);
        }
    }

    fn exited(&mut self, thread: Thread<'_>, _: &mut Cx<'_>) {
        self.clients.remove(thread.id().index());
    }
}

/// SplitMix64's output for the state `step`.
fn mix(step: u64) -> u64 {
    let state = step.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mixed = (state ^ (state >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ (mixed >> 31)
}
