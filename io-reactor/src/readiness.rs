//! Whether a descriptor is worth trying, and who waits for it.
//!
//! Events are edges, and each direction counts its own. An operation that would block notes the
//! count from before it began, and the descriptor is tried again once the count has moved on. So
//! an edge that comes during the operation is not lost.
//!
//! An edge is known only once a poller has got to it, which a stall can put after a timer that was
//! due later. So whoever polls again after a while, or for the last time, asks the kernel itself.
//!
//! A descriptor is registered only when somebody has to wait, and with that caller's reactor.

use std::io;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::task::{Poll, Waker};
use std::time::Duration;

use mio::Interest;

use crate::crowd::Crowd;
use crate::host::{self, Attempt, HostLock, Reactor, Registration};
use crate::platform::clock::now;

/// How long the lack of an edge is taken to mean that there is nothing to do.
const TRUST: Duration = Duration::from_millis(1);
/// How many of the latest waiters are searched for a waker. One that is missed is only kept twice.
const MOST_SEARCHED: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    Read,
    Write,
}

/// The owner's side of a [`Readiness`]. It must be dropped before the descriptor is closed.
pub(crate) struct Watch(Arc<Readiness>);

pub(crate) struct Readiness {
    fd: RawFd,
    /// By direction.
    edges: [Edges; 2],
    /// There has been an end, an error or urgent data, at which a read stops short, or there may be
    /// such a mark that no event tells of.
    has_marks: AtomicBool,
    state: HostLock<State>,
}

struct Edges {
    count: AtomicU64,
    /// The count at which there was last nothing to do.
    spent: AtomicU64,
    /// When that was, in nanoseconds.
    spent_at: AtomicU64,
    yields: AtomicU8,
}

impl Edges {
    fn spend(&self, count: u64) {
        self.spent.store(count, Relaxed);
        self.spent_at.store(now().as_nanos() as u64, Relaxed);
    }

    fn is_stale(&self) -> bool {
        now() > Duration::from_nanos(self.spent_at.load(Relaxed)) + TRUST
    }
}

#[derive(Default)]
struct State {
    waiters: Vec<Waiter>,
    /// More than one only while threads of different runtimes wait.
    registrations: Vec<Registration>,
    last_ticket: u64,
    crowd: Crowd,
}

struct Waiter {
    direction: Direction,
    ticket: Option<u64>,
    reactor: usize,
    waker: Waker,
}

/// A future's place among the waiters, which it leaves on being dropped.
pub(crate) struct Ticket<'a> {
    watch: &'a Watch,
    number: Option<u64>,
}

impl Watch {
    pub(crate) fn new(fd: RawFd) -> Watch {
        let edges = [(); 2].map(|()| Edges {
            count: 1.into(),
            spent: 0.into(),
            spent_at: 0.into(),
            yields: 0.into(),
        });
        Watch(Arc::new(Readiness {
            fd,
            edges,
            has_marks: false.into(),
            state: HostLock::default(),
        }))
    }

    pub(crate) fn ticket(&self) -> Ticket<'_> {
        Ticket { watch: self, number: None }
    }

    /// Tries `operation` until it gives anything but `WouldBlock`, or there is reason to wait.
    #[inline]
    pub(crate) fn poll<R>(
        &self,
        direction: Direction,
        (waker, mut ticket): (&Waker, Option<&mut Ticket<'_>>),
        mut operation: impl FnMut() -> io::Result<R>,
    ) -> Poll<io::Result<R>> {
        let edges = &self.0.edges[direction as usize];
        let mut yields = edges.yields.load(Relaxed);
        let attempt = host::begin_operation(waker, &mut yields);
        edges.yields.store(yields, Relaxed);
        if attempt == Attempt::Yield {
            return Poll::Pending;
        }
        let mut has_tried = false;
        loop {
            let count = edges.count.load(Acquire);
            if count == edges.spent.load(Relaxed)
                && (has_tried || !(attempt == Attempt::Last || edges.is_stale()))
            {
                if self.enlist(direction, count, waker, ticket.as_deref_mut())? {
                    return Poll::Pending;
                }
                continue;
            }
            match operation() {
                Err(e) if e.kind() == io::ErrorKind::WouldBlock => {
                    edges.spend(count);
                    has_tried = true;
                }
                Err(e) if e.kind() == io::ErrorKind::Interrupted => {}
                result => {
                    edges.yields.store(0, Relaxed);
                    host::end_operation();
                    return Poll::Ready(result);
                }
            }
        }
    }

    /// Makes a read of a TCP stream into `room` bytes. One that stops short has emptied the stream,
    /// which saves the call that would only say so.
    #[inline]
    pub(crate) fn read_stream(
        &self,
        room: usize,
        read: impl FnOnce() -> io::Result<usize>,
    ) -> io::Result<usize> {
        let edges = &self.0.edges[Direction::Read as usize];
        let count = edges.count.load(Acquire);
        let length = read()?;
        if 0 < length && length < room && !self.0.has_marks.load(Relaxed) {
            edges.spend(count);
        }
        Ok(length)
    }

    /// Others have the descriptor. They may take urgent data or turn on the kernel's TLS, after which
    /// a read can stop short with no event to say so.
    pub(crate) fn distrust_short_reads(&self) {
        self.0.has_marks.store(true, Relaxed);
    }

    /// Has the next write tried even though the last would have blocked, as it may need no room.
    pub(crate) fn try_next_write(&self) {
        self.0.edges[Direction::Write as usize].spent.store(0, Relaxed);
    }

    /// Writing now fails, of which the kernel tells nobody while a Unix socket is full.
    pub(crate) fn wake_writers(&self) {
        let mut wakers = Vec::new();
        self.0.note(libc::EPOLLOUT as u32, &mut wakers);
        wakers.into_iter().for_each(Waker::wake);
    }

    /// Has `waker` called at the next edge. False if there has been one since `count`.
    fn enlist(
        &self,
        direction: Direction,
        count: u64,
        waker: &Waker,
        ticket: Option<&mut Ticket<'_>>,
    ) -> io::Result<bool> {
        // Wakers run foreign code, so they are declared before the guard, and dropped after it.
        let (reactor, waker) = (host::reactor_of_caller(waker)?, waker.clone());
        let mut state = self.0.state.lock();
        if self.0.edges[direction as usize].count.load(Relaxed) != count {
            return Ok(false);
        }
        state.register(&reactor, direction, &self.0)?;
        let ticket = ticket.map(|it| *it.number.get_or_insert_with(|| state.next_ticket()));
        let waiter = Waiter { direction, ticket, reactor: reactor.id(), waker };
        let replaced = state.add(waiter);
        let swept = state.sweep();
        state.leave_unused_reactors();
        drop(state);
        drop(replaced);
        swept.into_iter().for_each(Waker::wake);
        Ok(true)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let state = std::mem::take(&mut *self.0.state.lock());
        drop(state);
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        if self.number.is_some() {
            let mut state = self.watch.0.state.lock();
            let place = state.waiters.iter().position(|waiter| waiter.ticket == self.number);
            let waiter = place.map(|place| state.waiters.remove(place));
            drop(state);
            drop(waiter);
        }
    }
}

impl Readiness {
    /// Counts an event with these epoll flags, and moves those that waited for it to `wakers`.
    pub(crate) fn note(&self, flags: u32, wakers: &mut Vec<Waker>) {
        use libc::{EPOLLERR, EPOLLHUP, EPOLLIN, EPOLLOUT, EPOLLPRI, EPOLLRDHUP};
        // An error comes with no direction, and both must hear of it.
        const BROKEN: i32 = EPOLLERR | EPOLLHUP;
        const MARKS: i32 = BROKEN | EPOLLRDHUP | EPOLLPRI;
        let has = |any: i32| flags & any as u32 != 0;
        let is_ready = [has(EPOLLIN | MARKS), has(EPOLLOUT | BROKEN)];
        let mut state = self.state.lock();
        if has(MARKS) {
            self.has_marks.store(true, Relaxed);
        }
        for (edges, _) in self.edges.iter().zip(is_ready).filter(|(_, is_ready)| *is_ready) {
            // Only the lock's holder counts. A reader that sees the count sees the mark too.
            edges.count.store(edges.count.load(Relaxed) + 1, Release);
        }
        let woken = state.waiters.extract_if(.., |waiter| is_ready[waiter.direction as usize]);
        wakers.extend(woken.map(|waiter| waiter.waker));
    }

    /// Leaves `reactor` unless somebody waits there. The next wait registers it again.
    pub(crate) fn mute_if_unheard(&self, reactor: &Reactor) {
        let mut state = self.state.lock();
        if !state.waiters.iter().any(|waiter| waiter.reactor == reactor.id()) {
            state.registrations.retain(|it| it.reactor.id() != reactor.id());
        }
    }
}

impl State {
    fn register(
        &mut self,
        reactor: &Reactor,
        direction: Direction,
        readiness: &Arc<Readiness>,
    ) -> io::Result<()> {
        let interest = match direction {
            Direction::Read => Interest::READABLE | Interest::PRIORITY,
            Direction::Write => Interest::WRITABLE,
        };
        match self.registrations.iter_mut().find(|it| it.reactor.id() == reactor.id()) {
            Some(registration) => registration.extend(interest),
            None => {
                self.registrations.reserve_exact(1);
                let registration = reactor.register(readiness.fd, interest, readiness.clone())?;
                self.registrations.push(registration);
                Ok(())
            }
        }
    }

    fn leave_unused_reactors(&mut self) {
        if self.registrations.len() > 1 {
            let is_used = |id| self.waiters.iter().any(|waiter| waiter.reactor == id);
            self.registrations.retain(|it| is_used(it.reactor.id()));
        }
    }

    fn next_ticket(&mut self) -> u64 {
        self.last_ticket += 1;
        self.last_ticket
    }

    /// Gives back the same caller's earlier wait.
    fn add(&mut self, new: Waiter) -> Option<Waiter> {
        let is_same = |old: &&mut Waiter| {
            (old.direction, old.ticket) == (new.direction, new.ticket)
                && (new.ticket.is_some() || old.waker.will_wake(&new.waker))
        };
        let searched = if new.ticket.is_some() { usize::MAX } else { MOST_SEARCHED };
        match self.waiters.iter_mut().rev().take(searched).find(is_same) {
            Some(old) => Some(std::mem::replace(old, new)),
            None => {
                self.waiters.push(new);
                None
            }
        }
    }

    /// Takes the oldest waiters without a ticket, if they are too many.
    fn sweep(&mut self) -> Vec<Waker> {
        let (limit, has_no_ticket) = (self.crowd.limit(), |it: &Waiter| it.ticket.is_none());
        if self.waiters.len() <= limit
            || self.waiters.iter().filter(|it| has_no_ticket(it)).count() <= limit
        {
            return Vec::new();
        }
        self.crowd.note_sweep(now());
        let swept = self.waiters.extract_if(.., |it| has_no_ticket(it)).take(limit);
        swept.map(|waiter| waiter.waker).collect()
    }
}
