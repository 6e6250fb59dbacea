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

use crate::host::{self, Attempt, HostLock, MAX_WAKES, Reactor, Registration};
use crate::platform::clock::now;
use crate::platform::constants;
use crate::waiters::Waiters;

/// How long the lack of an edge is taken to mean that there is nothing to do.
const STALE_AFTER: Duration = Duration::from_millis(1);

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
}

/// A future's place among the waiters, which it leaves on being dropped.
pub(crate) struct WaiterKey<'a> {
    io: &'a IoHandle,
    number: Option<u64>,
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

    pub(crate) fn key(&self) -> WaiterKey<'_> {
        WaiterKey { io: self, number: None }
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
        let mut state = self.0.state.lock();
        if self.0.edges[direction as usize].count.load(Relaxed) != count {
            return Ok(false);
        }
        let place = state.register(&reactor, direction, &self.0)?;
        let (replaced, key) = match key {
            Some(key) => {
                let replaced = key.number.and_then(|old| state.remove(|it| it.remove_keyed(old)));
                state.last_key += 1;
                (replaced, Some(*key.number.insert(state.last_key)))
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

impl Drop for WaiterKey<'_> {
    fn drop(&mut self) {
        if let Some(key) = self.number {
            let waker = self.io.0.state.lock().remove(|waiters| waiters.remove_keyed(key));
            drop(waker);
        }
    }
}

impl ScheduledIo {
    /// Counts an event with these epoll flags, and moves those that waited for it to `wakers`. Where
    /// they are too many for that, their reactor hands them out over its next polls.
    pub(crate) fn set_ready(&self, flags: u32, wakers: &mut Vec<Waker>) {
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
        for Registered { registration, waiters } in &mut state.registrations {
            for (waiters, is_ready) in waiters.iter_mut().zip(is_ready) {
                match waiters.len() {
                    count if count == 0 || !is_ready => {}
                    count if wakers.len() + count <= MAX_WAKES => waiters.drain_into(wakers),
                    _ => registration.reactor.wake_later(waiters.take()),
                }
            }
        }
    }

    /// Leaves `reactor` unless somebody waits there. The next wait registers it again.
    pub(crate) fn deregister_if_unused(&self, reactor: &Reactor) {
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
        self.registrations.push(Registered { registration, waiters: Default::default() });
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
        self.waiters.iter().any(|waiters| waiters.len() > 0)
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
        for key in 0..WAITERS {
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
