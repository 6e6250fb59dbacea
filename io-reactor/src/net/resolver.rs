//! Name look-ups, on kernel threads of their own, as the C library's call cannot be cancelled.
//!
//! Those who ask for one name at the same time share a look-up, so retrying a slow name takes only
//! one kernel thread. A kernel thread ends when no name is queued.

use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use futures::channel::oneshot;

use crate::host;
use crate::lock::HostLock;

static RESOLVER: Resolver = Resolver::new(256, Name::resolve);

/// A host and a port. It is public only for the trait that seals `ToSocketAddrs`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Name {
    Joined(String),
    Pair(String, u16),
}

impl Name {
    pub(super) async fn look_up(self) -> io::Result<Vec<SocketAddr>> {
        // A simulation would not wait for another kernel thread.
        if host::is_simulating() { self.resolve() } else { RESOLVER.ask(self).await }
    }

    fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        let (found, name) = match self {
            Name::Joined(name) => (name.to_socket_addrs(), format!("{name:?}")),
            Name::Pair(host, port) => {
                ((host.as_str(), *port).to_socket_addrs(), format!("({host:?}, {port})"))
            }
        };
        found.map(Iterator::collect).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot resolve {name}: {error}"))
        })
    }
}

type LookupResult = io::Result<Vec<SocketAddr>>;

struct Resolver {
    max_threads: usize,
    resolve: fn(&Name) -> LookupResult,
    state: HostLock<ResolverState>,
}

struct ResolverState {
    lookups: BTreeMap<Name, Lookup>,
    /// The look-ups that have not begun, by their places.
    queue: BTreeMap<u64, Name>,
    last_id: u64,
    threads: usize,
}

struct Lookup {
    /// The id of whoever asked first.
    place: u64,
    waiters: BTreeMap<u64, oneshot::Sender<Arc<LookupResult>>>,
}

/// Dropping it withdraws the request.
struct PendingLookup<'a> {
    resolver: &'a Resolver,
    name: Name,
    id: u64,
}

impl Resolver {
    const fn new(max_threads: usize, resolve: fn(&Name) -> LookupResult) -> Resolver {
        let state = ResolverState {
            lookups: BTreeMap::new(),
            queue: BTreeMap::new(),
            last_id: 0,
            threads: 0,
        };
        Resolver { max_threads, resolve, state: HostLock::new(state) }
    }

    async fn ask(&'static self, name: Name) -> LookupResult {
        let (sender, answer) = oneshot::channel();
        let (_pending, needs_thread) = self.enqueue(name, sender);
        let thread = || std::thread::Builder::new().name("io-resolver".into());
        if needs_thread && thread().spawn(|| self.work()).is_err() {
            // A late answer is better than none.
            self.work();
        }
        match &*answer.await.expect("only its waiter withdraws a request") {
            Ok(addresses) => Ok(addresses.clone()),
            Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
        }
    }

    /// Also tells whether the caller must start one more kernel thread, which has been counted.
    fn enqueue(
        &self,
        name: Name,
        sender: oneshot::Sender<Arc<LookupResult>>,
    ) -> (PendingLookup<'_>, bool) {
        let state = &mut *self.state.lock();
        state.last_id += 1;
        let id = state.last_id;
        let lookup = state.lookups.entry(name.clone()).or_insert_with(|| {
            state.queue.insert(id, name.clone());
            Lookup { place: id, waiters: BTreeMap::new() }
        });
        lookup.waiters.insert(id, sender);
        let needs_thread = lookup.place == id && state.threads < self.max_threads;
        state.threads += usize::from(needs_thread);
        (PendingLookup { resolver: self, name, id }, needs_thread)
    }

    fn work(&self) {
        while let Some(name) = self.next_name() {
            let answer = Arc::new((self.resolve)(&name));
            let lookup = self.state.lock().lookups.remove(&name);
            for waiter in lookup.into_iter().flat_map(|lookup| lookup.waiters.into_values()) {
                host::contain(|| drop(waiter.send(answer.clone())));
            }
        }
    }

    /// After `None` the caller no longer counts as one of the kernel threads.
    fn next_name(&self) -> Option<Name> {
        let mut state = self.state.lock();
        let next = state.queue.pop_first();
        state.threads -= usize::from(next.is_none());
        next.map(|(_, name)| name)
    }
}

impl Drop for PendingLookup<'_> {
    fn drop(&mut self) {
        let mut guard = self.resolver.state.lock();
        let state = &mut *guard;
        let Some(lookup) = state.lookups.get_mut(&self.name) else { return };
        let sender = lookup.waiters.remove(&self.id);
        if lookup.waiters.is_empty() && state.queue.remove(&lookup.place).is_some() {
            state.lookups.remove(&self.name);
        }
        // The sender may hold a waker.
        drop(guard);
        drop(sender);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::RwLock;
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use futures::FutureExt;

    use super::*;

    #[test]
    fn look_ups_queue_for_a_kernel_thread_and_leave_the_queue_when_given_up() {
        static SERVER: RwLock<()> = RwLock::new(());
        static BEGUN: AtomicUsize = AtomicUsize::new(0);
        static SLOW: Resolver = Resolver::new(4, |name| {
            BEGUN.fetch_add(1, SeqCst);
            drop(SERVER.read());
            name.resolve()
        });
        let ask = |port| {
            let mut answer = Box::pin(SLOW.ask(Name::Pair("127.0.0.1".into(), port)));
            assert!((&mut answer).now_or_never().is_none());
            answer
        };
        let silence = SERVER.write();
        let kept: Vec<_> = (0..100).map(ask).collect();
        (50..5000).map(ask).for_each(drop);
        let sizes = |state: &ResolverState| (state.threads, state.lookups.len());
        assert_eq!(sizes(&SLOW.state.lock()), (4, 100));

        drop(silence);
        for (answer, port) in kept.into_iter().zip(0..) {
            assert_eq!(futures::executor::block_on(answer).unwrap()[0].port(), port);
        }
        assert_eq!(BEGUN.load(SeqCst), 100);
        while sizes(&SLOW.state.lock()) != (0, 0) {
            std::thread::yield_now();
        }
    }
}
