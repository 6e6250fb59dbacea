use std::collections::{BTreeMap, BTreeSet, LinkedList};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Interest, Poll, Token};

use super::deadline_timer::DeadlineTimer;
use crate::lock::HostLock;
use crate::platform::clock::now;
use crate::platform::{self, constants};
use crate::waiters::Batch;

const TIMER: Token = Token(usize::MAX);
const INTERRUPT: Token = Token(usize::MAX - 1);
const NESTED: Token = Token(usize::MAX - 2);

/// It bounds how long a poller is away from more urgent work.
const MAX_EVENTS: usize = 256;
/// The most wakers that one poll collects, for the same reason.
pub(crate) const MAX_WAKES: usize = 2 * MAX_EVENTS;
/// How long a queue waits for those who were woken from it.
const RETRY_AFTER: Duration = Duration::from_millis(1);

/// Turns the readiness of descriptors into wakers to call. Any number of kernel threads may poll.
#[derive(Clone)]
pub struct Reactor(Arc<ReactorInner>);

struct ReactorInner {
    poll: Poll,
    table: HostLock<Table>,
    interrupter: mio::Waker,
    timer: DeadlineTimer,
    nested: HostLock<Option<Reactor>>,
}

#[derive(Default)]
struct Table {
    descriptors: BTreeMap<Token, Arc<dyn Source>>,
    /// No token is used twice, so an event that was fetched before its descriptor closed reaches
    /// no other.
    last_token: usize,
    /// Waiters whose event has come, and that no poll has had room for yet.
    backlog: LinkedList<Batch>,
    /// The descriptors whose queues are to be looked at again, by time.
    retries: BTreeSet<(Duration, Token)>,
}

/// A descriptor and its waiters, as a reactor sees them.
pub(crate) trait Source: Send + Sync {
    /// Counts an event with these epoll flags, and moves those that waited for it to `wakers`. Where
    /// they are too many for that, their reactor hands them out over its next polls.
    fn set_ready(&self, flags: u32, wakers: &mut Vec<Waker>);

    /// Moves some more of those who queue at `reactor` to `wakers`, unless one that was woken before
    /// has found nothing to do.
    fn retry(&self, reactor: &Reactor, wakers: &mut Vec<Waker>);

    /// Has `reactor` hand out all who queue there.
    fn release_queues(&self, reactor: &Reactor);

    /// Leaves `reactor` unless somebody waits there. The next wait registers it again.
    fn deregister_if_unused(&self, reactor: &Reactor);
}

/// What a poll has found.
#[derive(Default)]
pub struct Events {
    /// For the poller to call.
    pub wakers: Vec<Waker>,
    /// The timer or an interrupt came, perhaps meant for another poller.
    pub is_interrupted: bool,
}

/// What becomes of a descriptor that has an event and no waiter.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum NoWaiter {
    Keep,
    /// It has no more events until somebody waits, so a flood costs its poller only two.
    Deregister,
}

/// A descriptor's place in a reactor. It must be dropped before the descriptor is closed.
pub(crate) struct Registration {
    pub(crate) reactor: Reactor,
    fd: RawFd,
    /// It owns `fd`, if that is a duplicate.
    _duplicate: Option<OwnedFd>,
    token: Token,
    interest: Interest,
}

impl Reactor {
    /// # Errors
    /// If the process cannot open three more descriptors.
    pub fn new() -> io::Result<Reactor> {
        let (poll, timer) = (Poll::new()?, DeadlineTimer::new()?);
        poll.registry().register(&mut SourceFd(&timer.as_raw_fd()), TIMER, Interest::READABLE)?;
        let interrupter = mio::Waker::new(poll.registry(), INTERRUPT)?;
        let (table, nested) = Default::default();
        Ok(Reactor(Arc::new(ReactorInner { poll, table, interrupter, timer, nested })))
    }

    /// Collects what is ready now.
    pub fn poll(&self, events: &mut Events) {
        self.collect(events, false, NoWaiter::Keep);
    }

    /// Sleeps until there is something to collect. Signals do not end it.
    pub fn wait(&self, events: &mut Events) {
        self.collect(events, true, NoWaiter::Keep);
    }

    /// Ends one wait at `at` on the monotonic clock, or sooner.
    pub fn wake_by(&self, at: Duration) {
        self.0.timer.wake_by(at);
    }

    /// Ends one wait, or else the next.
    pub fn interrupt(&self) {
        self.0.interrupter.wake().expect("the reactor's descriptors stay open");
    }

    /// Collects every waiter, so that those who outlive the pollers turn to another reactor.
    pub fn drain_waiters(&self, events: &mut Events) {
        let all = std::iter::successors(self.descriptor_from(Token(0)), |(token, _)| {
            self.descriptor_from(Token(token.0 + 1))
        });
        let both = (constants::EPOLLIN | constants::EPOLLOUT) as u32;
        for (_, readiness) in all {
            readiness.set_ready(both, &mut events.wakers);
            readiness.release_queues(self);
        }
        let backlog = std::mem::take(&mut self.0.table.lock().backlog);
        events.wakers.extend(backlog.into_iter().flatten());
        self.nested().inspect(|nested| nested.drain_waiters(events));
    }

    /// Whether no descriptor is registered, and no waiter is left to collect.
    pub fn is_empty(&self) -> bool {
        let table = self.0.table.lock();
        let is_empty = table.descriptors.is_empty() && table.backlog.is_empty();
        drop(table);
        is_empty && self.nested().is_none_or(|nested| nested.is_empty())
    }

    /// Has polling this reactor collect from `inner` too, in place of any earlier one.
    pub(super) fn nest(&self, inner: &Reactor) -> io::Result<()> {
        let fd = inner.epoll_fd();
        let mut source = SourceFd(&fd);
        self.0.poll.registry().register(&mut source, NESTED, Interest::READABLE)?;
        *self.0.nested.lock() = Some(inner.clone());
        Ok(())
    }

    /// Has the next polls collect `wakers`.
    pub(crate) fn wake_later(&self, wakers: Batch) {
        self.0.table.lock().backlog.push_back(wakers);
        self.interrupt();
    }

    fn descriptor_from(&self, first: Token) -> Option<(Token, Arc<dyn Source>)> {
        let table = self.0.table.lock();
        table.descriptors.range(first..).next().map(|(&token, it)| (token, it.clone()))
    }

    fn nested(&self) -> Option<Reactor> {
        self.0.nested.lock().clone()
    }

    pub(super) fn epoll_fd(&self) -> RawFd {
        self.0.poll.as_raw_fd()
    }

    pub(crate) fn id(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    /// If `fd` is ready already, the next poll says so.
    pub(crate) fn register(
        &self,
        fd: RawFd,
        interest: Interest,
        readiness: Arc<dyn Source>,
    ) -> io::Result<Registration> {
        let mut table = self.0.table.lock();
        table.last_token += 1;
        let token = Token(table.last_token);
        table.descriptors.insert(token, readiness);
        drop(table);
        let add = |fd| self.0.poll.registry().register(&mut SourceFd(&fd), token, interest);
        let added = match add(fd) {
            // It has been wrapped twice, and epoll takes each number only once.
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                platform::descriptor::duplicate(fd)
                    .and_then(|it| add(it.as_raw_fd()).map(|()| Some(it)))
            }
            added => added.map(|()| None),
        };
        match added {
            Ok(_duplicate) => {
                let fd = _duplicate.as_ref().map_or(fd, AsRawFd::as_raw_fd);
                Ok(Registration { reactor: self.clone(), fd, _duplicate, token, interest })
            }
            Err(error) => {
                self.0.table.lock().descriptors.remove(&token);
                Err(io::Error::new(error.kind(), format!("cannot poll descriptor {fd}: {error}")))
            }
        }
    }

    /// True if there may be more.
    pub(super) fn collect(
        &self,
        events: &mut Events,
        may_sleep: bool,
        no_waiter: NoWaiter,
    ) -> bool {
        let mut buffer = [MaybeUninit::uninit(); MAX_EVENTS];
        let ready = loop {
            match platform::epoll_wait(&self.0.poll, &mut buffer, may_sleep) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                ready => break ready.expect("the reactor's descriptors stay open"),
            }
        };
        for event in ready {
            match Token(event.u64 as usize) {
                TIMER => {
                    self.0.timer.note_fired();
                    self.collect_retries(&mut events.wakers);
                    events.is_interrupted = true;
                }
                INTERRUPT => {
                    events.is_interrupted = true;
                    self.collect_backlog(&mut events.wakers);
                }
                NESTED => {
                    // What it leaves behind would cause no further event.
                    let unfinished =
                        self.nested().filter(|it| it.collect(events, false, no_waiter));
                    unfinished.inspect(|nested| nested.interrupt());
                }
                token => {
                    // The table is locked under a descriptor's lock, so never around one.
                    let readiness = self.0.table.lock().descriptors.get(&token).cloned();
                    let Some(readiness) = readiness else { continue };
                    if no_waiter == NoWaiter::Deregister {
                        readiness.deregister_if_unused(self);
                    }
                    readiness.set_ready(event.events, &mut events.wakers);
                }
            }
        }
        ready.len() == MAX_EVENTS
    }

    fn collect_retries(&self, wakers: &mut Vec<Waker>) {
        for looked_at in 0.. {
            let mut table = self.0.table.lock();
            let Some(&(at, token)) = table.retries.first() else { return };
            if at > now() || looked_at == MAX_EVENTS || wakers.len() >= MAX_WAKES {
                drop(table);
                return self.wake_by(at);
            }
            table.retries.pop_first();
            let readiness = table.descriptors.get(&token).cloned();
            drop(table);
            readiness.inspect(|it| it.retry(self, wakers));
        }
    }

    fn collect_backlog(&self, wakers: &mut Vec<Waker>) {
        let mut table = self.0.table.lock();
        while wakers.len() < MAX_WAKES
            && let Some(batch) = table.backlog.front_mut()
        {
            match batch.next() {
                Some(waker) => wakers.push(waker),
                None => drop(table.backlog.pop_front()),
            }
        }
        let has_more = !table.backlog.is_empty();
        drop(table);
        if has_more {
            self.interrupt();
        }
    }
}

impl Registration {
    /// Has a poll call [`Source::retry`] after a while.
    pub(crate) fn retry_later(&self) {
        let at = now() + RETRY_AFTER;
        self.reactor.0.table.lock().retries.insert((at, self.token));
        self.reactor.wake_by(at);
    }

    /// Adds `interest`. None is asked for before it is needed, as its events would wake pollers.
    pub(crate) fn extend(&mut self, interest: Interest) -> io::Result<()> {
        let both = self.interest | interest;
        if both != self.interest {
            self.reactor.0.poll.registry().reregister(&mut SourceFd(&self.fd), self.token, both)?;
            self.interest = both;
        }
        Ok(())
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let inner = &self.reactor.0;
        // Closing alone would leave it registered while a duplicate is open. It fails only if the
        // wrapped object has closed the descriptor itself.
        let _ = inner.poll.registry().deregister(&mut SourceFd(&self.fd));
        inner.table.lock().descriptors.remove(&self.token);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_timer_is_never_early_and_fires_again_for_a_time_that_has_passed() {
        let reactor = Reactor::new().unwrap();
        for micros in [0, 0, 1, 50, 300] {
            let (mut events, at) = (Events::default(), now() + Duration::from_micros(micros));
            reactor.wake_by(Duration::MAX);
            reactor.wake_by(at);
            reactor.wake_by(at + Duration::from_secs(3600));
            reactor.wait(&mut events);
            assert!(events.is_interrupted && now() >= at);
        }
    }

    #[test]
    fn an_interrupt_is_kept_for_one_poll() {
        let reactor = Reactor::new().unwrap();
        reactor.interrupt();
        for expected in [true, false] {
            let mut events = Events::default();
            reactor.poll(&mut events);
            assert_eq!(events.is_interrupted, expected);
        }
    }
}
