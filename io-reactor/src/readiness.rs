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

use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::task::{Poll, Waker};
use std::time::Duration;
use std::{io, iter};

use mio::Interest;

use crate::host::{self, Attempt, MAX_WAKES, Reactor, Registration, Source};
use crate::lock::HostLock;
use crate::platform::clock::now;
use crate::platform::constants;
use crate::waiters::{Key, Waiters};

/// How long the lack of an edge is taken to mean that there is nothing to do.
const STALE_AFTER: Duration = Duration::from_millis(1);
/// How many of a queue are woken at once when those before them have not come.
const RETRY_WAKES: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    Read,
    Write,
}

/// The owner's side of a [`ScheduledIo`]. It must be dropped before the descriptor is closed.
pub(crate) struct IoHandle(Arc<ScheduledIo>);

pub(crate) struct ScheduledIo {
    fd: RawFd,
    /// By direction.
    edges: [Edges; 2],
    /// There has been an end, an error or urgent data, at which a read stops short, or there may be
    /// such a mark that no event tells of.
    has_marks: AtomicBool,
    state: HostLock<IoState>,
}

struct Edges {
    count: AtomicU64,
    /// The count at which there was last nothing to do.
    drained: AtomicU64,
    /// When that was, in nanoseconds.
    drained_at: AtomicU64,
    yields: AtomicU8,
}

impl Edges {
    fn mark_drained(&self, count: u64) {
        self.drained.store(count, Relaxed);
        self.drained_at.store(now().as_nanos() as u64, Relaxed);
    }

    fn may_be_ready(&self) -> bool {
        self.count.load(Relaxed) != self.drained.load(Relaxed)
    }

    fn is_stale(&self) -> bool {
        now() > Duration::from_nanos(self.drained_at.load(Relaxed)) + STALE_AFTER
    }
}

#[derive(Default)]
struct IoState {
    /// More than one only while threads of different runtimes wait.
    registrations: Vec<Registered>,
    last_key: u64,
}

/// A place in a reactor, with those who wait there.
struct Registered {
    registration: Registration,
    /// By direction.
    waiters: [Waiters; 2],
    /// The reactor is going to call [`Source::retry`].
    awaits_retry: bool,
}

/// A future's place among the waiters, which it leaves on being dropped.
pub(crate) struct WaiterKey<'a> {
    io: &'a IoHandle,
    direction: Direction,
    key: Option<Key>,
}

impl IoHandle {
    pub(crate) fn new(fd: RawFd) -> IoHandle {
        let edges = [(); 2].map(|()| Edges {
            count: 1.into(),
            drained: 0.into(),
            drained_at: 0.into(),
            yields: 0.into(),
        });
        IoHandle(Arc::new(ScheduledIo {
            fd,
            edges,
            has_marks: false.into(),
            state: HostLock::default(),
        }))
    }

    pub(crate) fn key(&self, direction: Direction) -> WaiterKey<'_> {
        WaiterKey { io: self, direction, key: None }
    }

    /// Tries `operation` until it gives anything but `WouldBlock`, or there is reason to wait.
    #[inline]
    pub(crate) fn poll<R>(
        &self,
        direction: Direction,
        (waker, mut key): (&Waker, Option<&mut WaiterKey<'_>>),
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
            if count == edges.drained.load(Relaxed)
                && (has_tried || !(attempt == Attempt::Last || edges.is_stale()))
            {
                if self.add_waiter(direction, count, waker, key.as_deref_mut())? {
                    return Poll::Pending;
                }
                continue;
            }
            match operation() {
                Err(e) if e.kind() == io::ErrorKind::WouldBlock => {
                    edges.mark_drained(count);
                    has_tried = true;
                }
                Err(e) if e.kind() == io::ErrorKind::Interrupted => {}
                result => {
                    edges.yields.store(0, Relaxed);
                    key.into_iter().for_each(WaiterKey::complete);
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
            edges.mark_drained(count);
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
        self.0.edges[Direction::Write as usize].drained.store(0, Relaxed);
    }

    /// Writing now fails, of which the kernel tells nobody while a Unix socket is full.
    pub(crate) fn wake_writers(&self) {
        let mut wakers = Vec::new();
        self.0.set_ready(constants::EPOLLOUT as u32, &mut wakers);
        wakers.into_iter().for_each(Waker::wake);
    }

    /// Has `waker` called at the next edge. False if there has been one since `count`.
    fn add_waiter(
        &self,
        direction: Direction,
        count: u64,
        waker: &Waker,
        key: Option<&mut WaiterKey<'_>>,
    ) -> io::Result<bool> {
        // Wakers run foreign code, so they are declared before the guard, and dropped after it.
        let (reactor, waker) = (host::reactor_of_caller(waker)?, waker.clone());
        let (mut state, mut rank) = (self.0.state.lock(), None);
        let must_queue = |it: &Registered| it.waiters[direction as usize].must_queue();
        if key.is_some() && state.registrations.iter().any(must_queue) {
            drop(state);
            rank = Some(host::rank_of_caller(&waker));
            state = self.0.state.lock();
        }
        if self.0.edges[direction as usize].count.load(Relaxed) != count {
            return Ok(false);
        }
        let place = state.register(&reactor, direction, &self.0)?;
        let (replaced, key) = match key {
            Some(WaiterKey { key, .. }) => {
                let replaced = key.and_then(|old| state.remove(|it| it.remove_keyed(old)));
                state.last_key += 1;
                // One that was woken in vain keeps its turn in the queue.
                let number = key.filter(|_| rank.is_some()).map_or(state.last_key, |it| it.number);
                (replaced, Some(*key.insert(Key { rank, number })))
            }
            None => {
                let mut all = state.registrations.iter_mut();
                (all.find_map(|it| it.waiters[direction as usize].remove_unkeyed(&waker)), None)
            }
        };
        let swept = state.registrations[place].waiters[direction as usize].add(key, waker);
        state.leave_unused_reactors();
        drop(state);
        drop(replaced);
        swept.into_iter().for_each(Waker::wake);
        Ok(true)
    }
}

impl Drop for IoHandle {
    fn drop(&mut self) {
        let state = std::mem::take(&mut *self.0.state.lock());
        drop(state);
    }
}

impl WaiterKey<'_> {
    /// If it was woken from a queue and there may be more to do, `pass_on` gets the next of each
    /// queue, under the lock.
    #[inline]
    fn leave(&mut self, mut pass_on: impl FnMut(&Reactor, Waker)) {
        let Some(key) = self.key.take() else { return };
        let (io, direction) = (&self.io.0, self.direction as usize);
        let mut state = io.state.lock();
        let waker = state.remove(|waiters| waiters.remove_keyed(key));
        if waker.is_none() && key.rank.is_some() && io.edges[direction].may_be_ready() {
            for registered in &mut state.registrations {
                if let Some(next) = registered.dequeue(direction) {
                    pass_on(&registered.registration.reactor, next);
                }
            }
        }
        drop(state);
    }

    #[inline]
    fn complete(&mut self) {
        let mut next = Vec::new();
        self.leave(|_, waker| next.push(waker));
        next.into_iter().for_each(Waker::wake);
    }
}

impl Drop for WaiterKey<'_> {
    fn drop(&mut self) {
        // An executor that has stopped may drop a future as it is woken, so a call here could recurse.
        self.leave(|reactor, next| reactor.wake_later(Box::new(iter::once(next))));
    }
}

impl Source for ScheduledIo {
    fn set_ready(&self, flags: u32, wakers: &mut Vec<Waker>) {
        use crate::platform::constants::{
            EPOLLERR, EPOLLHUP, EPOLLIN, EPOLLOUT, EPOLLPRI, EPOLLRDHUP,
        };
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
        for Registered { registration, waiters, .. } in &mut state.registrations {
            for (waiters, is_ready) in waiters.iter_mut().zip(is_ready) {
                match waiters.unqueued() {
                    count if count == 0 || !is_ready => {}
                    count if wakers.len() + count <= MAX_WAKES => waiters.drain_into(wakers),
                    _ => registration.reactor.wake_later(waiters.take_unqueued()),
                }
            }
        }
        for registered in &mut state.registrations {
            for (direction, _) in is_ready.iter().enumerate().filter(|(_, is_ready)| **is_ready) {
                wakers.extend(registered.dequeue(direction));
            }
        }
    }

    fn retry(&self, reactor: &Reactor, wakers: &mut Vec<Waker>) {
        let mut state = self.state.lock();
        for registered in state.registrations.iter_mut().filter(|it| it.is_with(reactor)) {
            registered.awaits_retry = false;
            for (direction, _) in self.edges.iter().enumerate().filter(|(_, it)| it.may_be_ready())
            {
                wakers.extend(iter::from_fn(|| registered.dequeue(direction)).take(RETRY_WAKES));
            }
        }
    }

    fn release_queues(&self, reactor: &Reactor) {
        let mut state = self.state.lock();
        let here = state.registrations.iter_mut().filter(|it| it.is_with(reactor));
        for waiters in here.flat_map(|it| &mut it.waiters).filter(|it| it.has_queue()) {
            reactor.wake_later(waiters.take_queue());
        }
    }

    fn deregister_if_unused(&self, reactor: &Reactor) {
        self.state.lock().registrations.retain(|it| !it.is_with(reactor) || it.has_waiters());
    }
}

impl IoState {
    /// Gives the index of the registration.
    fn register(
        &mut self,
        reactor: &Reactor,
        direction: Direction,
        readiness: &Arc<ScheduledIo>,
    ) -> io::Result<usize> {
        let interest = match direction {
            Direction::Read => Interest::READABLE | Interest::PRIORITY,
            Direction::Write => Interest::WRITABLE,
        };
        if let Some(place) = self.registrations.iter().position(|it| it.is_with(reactor)) {
            return self.registrations[place].registration.extend(interest).map(|()| place);
        }
        self.registrations.reserve_exact(1);
        let registration = reactor.register(readiness.fd, interest, readiness.clone())?;
        let waiters = Default::default();
        self.registrations.push(Registered { registration, waiters, awaits_retry: false });
        Ok(self.registrations.len() - 1)
    }

    fn leave_unused_reactors(&mut self) {
        if self.registrations.len() > 1 {
            self.registrations.retain(Registered::has_waiters);
        }
    }

    fn remove(&mut self, remove: impl FnMut(&mut Waiters) -> Option<Waker>) -> Option<Waker> {
        self.registrations.iter_mut().flat_map(|it| &mut it.waiters).find_map(remove)
    }
}

impl Registered {
    fn is_with(&self, reactor: &Reactor) -> bool {
        self.registration.reactor.id() == reactor.id()
    }

    fn has_waiters(&self) -> bool {
        self.waiters.iter().any(|waiters| waiters.unqueued() > 0 || waiters.has_queue())
    }

    /// Takes the first of a queue, and sees to it that the rest do not depend on that one.
    fn dequeue(&mut self, direction: usize) -> Option<Waker> {
        let first = self.waiters[direction].dequeue()?;
        if self.waiters[direction].has_queue() && !std::mem::replace(&mut self.awaits_retry, true) {
            self.registration.retry_later();
        }
        Some(first)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::fd::AsRawFd;
    use std::os::unix::net::UnixStream;

    use super::*;
    use crate::host::Events;

    #[test]
    fn very_many_waiters_are_all_collected_and_few_in_each_poll() {
        const WAITERS: u64 = 100_000;
        let (reactor, (mut sender, socket)) =
            (Reactor::new().unwrap(), UnixStream::pair().unwrap());
        let io = IoHandle::new(socket.as_raw_fd());
        let mut state = io.0.state.lock();
        state.register(&reactor, Direction::Read, &io.0).unwrap();
        for key in (0..WAITERS).map(|number| Key { rank: None, number }) {
            assert!(
                state.registrations[0].waiters[0].add(Some(key), Waker::noop().clone()).is_empty()
            );
        }
        drop(state);
        sender.write_all(b"x").unwrap();
        reactor.poll(&mut Events::default());
        drop(io);
        let mut collected = 0;
        while !reactor.is_empty() {
            let mut events = Events::default();
            reactor.poll(&mut events);
            assert!((1..=MAX_WAKES).contains(&events.wakers.len()));
            collected += events.wakers.len() as u64;
        }
        assert_eq!(collected, WAITERS);
    }
}
