use std::time::Duration;

use super::tickets::Tickets;
use crate::{
    Constraint, Cx, Offer, Pick, Policy, Refusal, Run, Spawn, Thread, ThreadId, Time, Urgency, Why,
};

/// The tickets for each unit of weight, and the most that compensation makes of them.
const PLAIN: u64 = 16;
const MAX_TICKETS: u64 = 64 * PLAIN;
/// How often a winner that does not suit the offer is drawn again, before all are looked at.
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
    clients: Vec<Option<LotteryClient>>,
    quantum: Duration,
    /// Decides the next draw, so that `peek` can tell it.
    draw: u64,
}

#[derive(Clone, Copy, Debug)]
struct LotteryClient {
    id: ThreadId,
    tickets_per_weight: u64,
}

impl Lottery {
    /// The policy `lottery`, with a quantum of 1 ms and the seed 0.
    pub fn new() -> Lottery {
        let quantum = Duration::from_millis(1);
        Lottery { tickets: Tickets::new(), clients: Vec::new(), quantum, draw: mix(0) }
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
        *super::slot(&mut self.clients, id) = Some(LotteryClient { id, tickets_per_weight: PLAIN });
        Ok(())
    }

    fn enqueue(&mut self, thread: Thread<'_>, _: Why, _: &mut Cx<'_>) {
        let index = thread.id().index();
        let each = self.clients[index].map_or(PLAIN, |client| client.tickets_per_weight);
        self.tickets.set(index, each * u64::from(thread.weight().max(1)));
    }

    fn remove(&mut self, thread: Thread<'_>, _: &mut Cx<'_>) {
        self.tickets.set(thread.id().index(), 0);
    }

    fn pick(&mut self, offer: &Offer<'_>, _: &mut Cx<'_>) -> Option<Pick> {
        let winner = self.peek(offer)?;
        self.tickets.set(winner.index(), 0);
        self.draw = self.draw.wrapping_add(REDRAWS + 1);
        Some(Pick::new(winner).slice(self.quantum))
    }

    fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        let total = Some(self.tickets.total()).filter(|&total| total > 0)?;
        let suitable = |index: usize| Some(self.clients[index]?.id).filter(|&id| offer.suits(id));
        let draw = |attempt| suitable(self.tickets.holder(self.draw_below(attempt, total)));
        (0..REDRAWS).find_map(draw).or_else(|| {
            let all = self.tickets.holders().filter_map(|(it, count)| Some((suitable(it)?, count)));
            let ticket = self.draw_below(REDRAWS, all.clone().map(|(_, count)| count).sum());
            let mut ends = all.scan(0, |end, (id, count)| {
                *end += count;
                Some((id, *end))
            });
            ends.find(|&(_, end)| ticket < end).map(|(id, _)| id)
        })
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
        if let Some(client) = &mut self.clients[thread.id().index()] {
            let used = run.duration().min(self.quantum).as_nanos().max(1) as u64;
            client.tickets_per_weight =
                MAX_TICKETS.min(PLAIN * self.quantum.as_nanos() as u64 / used);
        }
    }
}

/// SplitMix64's output for the state `step`.
fn mix(step: u64) -> u64 {
    let state = step.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mixed = (state ^ (state >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ (mixed >> 31)
}
