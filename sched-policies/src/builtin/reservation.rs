//! Bandwidth reservations: what one is, how its budget runs down, and how many fit.

use std::cmp::Reverse;
use std::time::Duration;

use cool_jazz_collections::{Place, RankedQueue};

use super::lingering::Lingering;
use crate::decision::Reason;
use crate::time::saturating_nanos;
use crate::{Refusal, ThreadId, Time};

/// A whole processor's bandwidth.
const ONE: u128 = 1 << 60;

/// Processor time that [`Cbs`](crate::Cbs) sets aside for a thread. Give it to the builder's
/// `custom`. It is read once, at the spawn, and other policies ignore it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reservation {
    pub(crate) budget: Duration,
    pub(crate) period: Duration,
}

impl Reservation {
    /// Up to `budget` in every `period`. A spawn is refused unless 0 < `budget` ≤ `period`.
    pub fn new(budget: Duration, period: Duration) -> Reservation {
        Reservation { budget, period }
    }

    /// Rounded down, so that three thirds fit.
    fn bandwidth(self) -> u128 {
        nanos(self.budget) * ONE / nanos(self.period)
    }
}

/// A reservation in use.
#[derive(Clone, Copy, Debug)]
pub(super) struct Server {
    pub(super) owner: ThreadId,
    pub(super) reservation: Reservation,
    pub(super) left: Duration,
    /// By when `left` is to be served, and when the budget is renewed.
    pub(super) deadline: Time,
    /// How many threads are running on it.
    pub(super) users: u32,
    /// Among the account's sizes.
    pub(super) place: Place,
}

impl Server {
    /// The server as it stands at `now`. One that was idle may keep its deadline only if what is
    /// left, spent by then, stays within its bandwidth.
    pub(super) fn at(self, now: Time, is_waking: bool) -> Server {
        let was_idle = is_waking && self.users == 0;
        match self.deadline <= now || (was_idle && self.even_at() <= now) {
            true => {
                let Reservation { budget, period } = self.reservation;
                Server { left: budget, deadline: now + period, ..self }
            }
            false => self,
        }
    }

    /// When it will have had no more than its bandwidth gives it.
    fn even_at(&self) -> Time {
        let Reservation { budget, period } = self.reservation;
        self.deadline
            - Duration::from_nanos((nanos(self.left) * nanos(period) / nanos(budget)) as u64)
    }
}

/// The bandwidth that has been given out.
#[derive(Debug)]
pub(super) struct BandwidthAccount {
    /// Of each processor.
    limit: u128,
    total: u128,
    /// The bandwidth of each reservation, the largest first.
    sizes: RankedQueue<Reverse<u128>, ()>,
    lingering: Lingering,
}

impl BandwidthAccount {
    pub(super) fn new(limit: f64) -> BandwidthAccount {
        let limit = (limit.clamp(0.0, 1.0) * ONE as f64) as u128;
        // Decimal fractions are not exact in binary, and 0.6 must admit 6 ms in 10.
        let limit = if limit < ONE { limit + (ONE >> 50) } else { limit };
        BandwidthAccount {
            limit,
            total: 0,
            sizes: RankedQueue::new(),
            lingering: Lingering::default(),
        }
    }

    pub(super) fn admit(
        &mut self,
        owner: ThreadId,
        reservation: Reservation,
        processors: usize,
        now: Time,
    ) -> Result<Server, Refusal> {
        let Reservation { budget, period } = reservation;
        if budget.is_zero() || budget > period {
            return Err(Refusal(Reason::BadBudget { budget, period }));
        }
        // Global EDF keeps every deadline within this bound of Goossens, Funk and Baruah.
        let (wanted, m) = (reservation.bandwidth(), processors as u128);
        let largest = self.sizes.peek().map_or(wanted, |(Reverse(size), ())| size.max(wanted));
        let room = (m * self.limit).saturating_sub((m - 1) * largest + self.total);
        if wanted > room {
            let fractions = [wanted, room].map(|it| it as f64 / ONE as f64);
            return Err(Refusal(Reason::NoBandwidth { budget, period, fractions }));
        }
        self.total += wanted;
        let place = self.sizes.insert(Reverse(wanted), ());
        // Otherwise a succession of threads could each spend a budget within one period.
        let deadline = self.lingering.fits_from(room - wanted).max(now);
        Ok(Server { owner, reservation, left: Duration::ZERO, deadline, users: 0, place })
    }

    pub(super) fn release(&mut self, server: Server, now: Time) {
        let bandwidth = server.reservation.bandwidth();
        self.total -= bandwidth;
        self.sizes.remove(server.place);
        if server.even_at() > now {
            self.lingering.add(server.even_at(), bandwidth);
        }
    }

    /// Forgets a little of what no longer lingers, but more than one release adds.
    pub(super) fn forget_evened_out(&mut self, now: Time) {
        (0..4).for_each(|_| self.lingering.forget_one(now));
    }
}

fn nanos(duration: Duration) -> u128 {
    saturating_nanos(duration).into()
}
