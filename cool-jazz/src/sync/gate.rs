//! The one mechanism under every lock and signal: a count of permits, their holders, and the
//! waiters. It belongs to no runtime, and tells a scheduler nothing until somebody has to wait.
//!
//! G1. The permits of the living [`Holding`]s of a gate that was made with `n` and is never
//!     [posted](Gate::post) to come to at most `n`. Taking and giving them back go through its lock.

use std::panic::Location;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Wake, Waker};

use super::crowd::{Crowd, Turn};
use super::mirror::Chores;
use crate::critical::CriticalLock;
use crate::domain::{ThreadAddress, current};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Mutex,
    RwLock,
    Semaphore,
    /// It keeps a permit only for somebody who already waits, and has no holders.
    Signal(&'static str),
}

#[derive(Clone, Copy)]
pub(super) struct Identity {
    pub(super) kind: Kind,
    pub(super) name: Option<&'static str>,
    pub(super) made_at: &'static Location<'static>,
}

/// What a waiter asks for.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    pub(super) permits: usize,
    /// Readers wait in a line of their own.
    pub(super) is_read: bool,
}

impl Claim {
    pub(super) const ONE: Claim = Claim { permits: 1, is_read: false };
}

pub(super) struct Gate {
    pub(super) identity: Identity,
    /// The permits are here until the first wait, and then with the waiters.
    alone: CriticalLock<Option<Permits>>,
    crowded: OnceLock<Arc<Crowded>>,
}

/// It is shared, so that a scheduler can wake it when a waiter is suspended or resumed.
pub(super) struct Crowded(CriticalLock<(Crowd, Permits)>);

pub(super) struct Permits {
    pub(super) available: usize,
    seats: Vec<Seat>,
    first_vacant: usize,
}

enum Seat {
    /// By a thread, or by something outside any runtime.
    Taken(Option<ThreadAddress>),
    Vacant {
        next: usize,
    },
}

/// Permits that have been taken from a gate, and must go back to it.
#[must_use]
pub(super) struct Holding {
    pub(super) seat: usize,
    pub(super) permits: usize,
}

impl Permits {
    #[inline]
    pub(super) fn take(&mut self, permits: usize, holder: Option<ThreadAddress>) -> Holding {
        self.available -= permits;
        let seat = self.first_vacant;
        match self.seats.get_mut(seat).map(|it| std::mem::replace(it, Seat::Taken(holder))) {
            Some(Seat::Vacant { next }) => self.first_vacant = next,
            _ => self.add_seat(holder),
        }
        Holding { seat, permits }
    }

    #[inline]
    pub(super) fn give_back(&mut self, holding: &Holding) {
        self.available += holding.permits;
        let next = std::mem::replace(&mut self.first_vacant, holding.seat);
        self.seats[holding.seat] = Seat::Vacant { next };
    }

    /// The seats that threads have taken.
    pub(super) fn holders(&self) -> impl Iterator<Item = (usize, ThreadAddress)> {
        self.seats.iter().enumerate().filter_map(|(index, seat)| match seat {
            Seat::Taken(holder) => Some((index, (*holder)?)),
            Seat::Vacant { .. } => None,
        })
    }

    #[cold]
    fn add_seat(&mut self, holder: Option<ThreadAddress>) {
        self.seats.push(Seat::Taken(holder));
        self.first_vacant = self.seats.len();
    }
}

impl Crowded {
    fn with<R>(&self, work: impl FnOnce(&mut Crowd, &mut Permits, &mut Chores) -> R) -> R {
        let mut chores = Chores::new();
        self.0.with(|(crowd, permits)| work(crowd, permits, &mut chores))
    }
}

impl Wake for Crowded {
    fn wake(self: Arc<Self>) {
        self.with(Crowd::review_suspensions);
    }
}

impl Gate {
    #[track_caller]
    pub(super) const fn new(kind: Kind, available: usize) -> Gate {
        let permits = Permits { available, seats: Vec::new(), first_vacant: 0 };
        let identity = Identity { kind, name: None, made_at: Location::caller() };
        Gate { identity, alone: CriticalLock::new(Some(permits)), crowded: OnceLock::new() }
    }

    pub(super) fn available(&self) -> usize {
        self.with_permits(|permits, _| permits.available)
    }

    #[inline]
    pub(super) fn try_enter(&self, claim: Claim) -> Option<Holding> {
        let taken = self.with_permits(|permits, is_anyone_waiting| {
            let is_free = permits.available >= claim.permits;
            is_free.then(|| {
                (!is_anyone_waiting).then(|| permits.take(claim.permits, current::thread()))
            })
        });
        taken?.or_else(|| {
            self.with_crowd(|crowd, permits, chores| crowd.try_pass(claim, permits, chores))
        })
    }

    #[inline]
    pub(super) fn enter(&self, claim: Claim) -> Enter<'_> {
        Enter { gate: self, claim, turn: None, has_checked_yield: false }
    }

    /// As [`Gate::enter`], but it has its place among the waiters before it is polled.
    pub(super) fn line_up(&self) -> Enter<'_> {
        let turn =
            self.with_crowd(|crowd, permits, chores| crowd.join(Claim::ONE, permits, chores));
        Enter { gate: self, claim: Claim::ONE, turn: Some(turn), has_checked_yield: true }
    }

    /// Lines up, unless `others` wait already. Then it lets them all in.
    pub(super) fn line_up_or_open(&self, others: usize) -> Option<Enter<'_>> {
        let turn = self.with_crowd(|crowd, permits, chores| {
            let is_last = crowd.waiting() >= others;
            if is_last {
                crowd.open(permits, chores);
            }
            (!is_last).then(|| crowd.join(Claim::ONE, permits, chores))
        })?;
        Some(Enter { gate: self, claim: Claim::ONE, turn: Some(turn), has_checked_yield: true })
    }

    /// `holding` came from this gate, and is not used again.
    #[inline]
    pub(super) fn leave(&self, holding: &Holding) {
        let is_done = self.with_permits(|permits, is_anyone_waiting| {
            (!is_anyone_waiting).then(|| permits.give_back(holding)).is_some()
        });
        if !is_done {
            self.with_crowd(|crowd, permits, chores| crowd.release(holding, permits, chores));
        }
    }

    /// Leaves, and takes the permits out of the gate for good.
    pub(super) fn consume(&self, holding: Holding) {
        self.leave(&Holding { permits: 0, ..holding });
    }

    /// Adds a permit, unless `most` are available.
    pub(super) fn post(&self, most: usize) {
        self.with_crowd(|crowd, permits, chores| {
            permits.available += usize::from(permits.available < most);
            crowd.admit(permits, chores);
        });
    }

    /// Lets in everybody who waits at a signal.
    pub(super) fn open(&self) {
        self.with_crowd(Crowd::open);
    }

    /// Makes `holder` the one that waiters donate to, for `old` or else for no permit at all.
    pub(super) fn seat(&self, holder: Option<ThreadAddress>, old: Option<&Holding>) -> Holding {
        self.with_crowd(|crowd, permits, chores| {
            old.inspect(|old| crowd.unseat(old, permits, chores));
            crowd.seat(old.map_or(0, |old| old.permits), holder, permits, chores)
        })
    }

    #[inline(never)]
    pub(super) fn with_crowd<R>(
        &self,
        work: impl FnOnce(&mut Crowd, &mut Permits, &mut Chores) -> R,
    ) -> R {
        self.crowded().with(work)
    }

    /// `work` is also told whether anybody waits.
    #[inline(always)]
    fn with_permits<R>(&self, work: impl Fn(&mut Permits, bool) -> R) -> R {
        let alone = || self.alone.with(|permits| Some(work(permits.as_mut()?, false)));
        self.crowded.get().is_none().then(alone).flatten().unwrap_or_else(|| {
            self.crowded().0.with(|(crowd, permits)| work(permits, crowd.is_anyone_waiting()))
        })
    }

    #[inline]
    fn crowded(&self) -> &Crowded {
        self.crowded.get().unwrap_or_else(|| self.move_permits())
    }

    /// Under the lock, so that whoever finds them gone also finds where they are.
    #[cold]
    fn move_permits(&self) -> &Arc<Crowded> {
        self.alone.with(|permits| {
            self.crowded.get_or_init(|| {
                let permits = permits.take().expect("they are moved once");
                Arc::new_cyclic(|own| {
                    Crowded(CriticalLock::new((Crowd::new(self.identity, own.clone()), permits)))
                })
            })
        })
    }
}

/// A wait for permits.
pub(super) struct Enter<'a> {
    gate: &'a Gate,
    claim: Claim,
    turn: Option<Turn>,
    has_checked_yield: bool,
}

impl Enter<'_> {
    /// Polls without taking the grant, which thus goes to another waiter if this one is dropped.
    pub(super) fn poll_granted(&mut self, waker: &Waker) -> Poll<()> {
        self.poll_crowd(waker, |_, _, _| ())
    }

    #[inline(never)]
    fn poll_crowd<R>(
        &mut self,
        waker: &Waker,
        granted: fn(&mut Crowd, Turn, &mut Chores) -> R,
    ) -> Poll<R> {
        let waker = waker.clone();
        self.gate.with_crowd(|crowd, permits, chores| {
            let turn = *self.turn.get_or_insert_with(|| crowd.join(self.claim, permits, chores));
            crowd.poll(turn, waker, permits, chores).map(|()| granted(crowd, turn, chores))
        })
    }

    /// In real time a preemption does this, at no cost to a free lock.
    #[inline]
    fn yields_first(&mut self, waker: &Waker) -> bool {
        !std::mem::replace(&mut self.has_checked_yield, true)
            && current::with_runtime(|here| {
                here.is_some_and(|it| it.is_simulated() && yield_if_outranked(it, waker))
            })
    }
}

#[inline(never)]
fn yield_if_outranked(shared: &crate::domain::Shared, waker: &Waker) -> bool {
    shared.lock().yield_if_outranked(waker)
}

impl Future for Enter<'_> {
    type Output = Holding;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Holding> {
        if self.yields_first(cx.waker()) {
            return Poll::Pending;
        }
        if let Some(holding) =
            self.turn.is_none().then(|| self.gate.try_enter(self.claim)).flatten()
        {
            return Poll::Ready(holding);
        }
        let poll = self.poll_crowd(cx.waker(), Crowd::take_grant);
        self.turn = self.turn.filter(|_| poll.is_pending());
        poll
    }
}

impl Drop for Enter<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(turn) = self.turn {
            self.gate.with_crowd(|crowd, permits, chores| crowd.cancel(turn, permits, chores));
        }
    }
}
