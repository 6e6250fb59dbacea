//! Which kernel threads a runtime has. Nothing here is on the dispatch path.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{JoinHandle, ThreadId};

use sched_policies::Time;

use crate::domain::Shared;
use crate::domain::free_ids::FreeIds;
use crate::platform::stack::STACK_SIZE;
use crate::platform::{self, kernel_thread};
use crate::scheduler::Job;

pub(crate) struct Spawner {
    registry: Mutex<Registry>,
    changed: Condvar,
}

pub(crate) struct Registry {
    /// The ids that have a kernel thread, and those of them that are not yet set up.
    pub(crate) in_use: BTreeSet<usize>,
    pub(crate) starting: BTreeSet<usize>,
    free_activations: FreeIds,
    free_homes: FreeIds,
    max_homes: usize,
    /// The watchdog, the I/O thread and the backlog thread, as far as they are running.
    pub(crate) helpers: usize,
    /// The jobs that the backlog thread has yet to take, while there is such a thread.
    pub(in crate::domain) backlog: Option<VecDeque<Job>>,
    running: HashMap<ThreadId, JoinHandle<()>>,
    /// Those that have done their work. Each keeps its stack until its handle is dropped.
    ending: Vec<JoinHandle<()>>,
    pub(crate) refusals: Refusals,
}

/// What the system has refused any activation, and why.
#[derive(Clone, Default)]
pub(crate) struct Refusals {
    pub(crate) preemption: Option<String>,
    pub(crate) pinning: Option<String>,
    pub(crate) kernel_priority: Option<String>,
}

impl Spawner {
    pub(super) fn new(max_activations: usize, max_homes: usize) -> Spawner {
        let registry = Registry {
            in_use: BTreeSet::new(),
            starting: BTreeSet::new(),
            free_activations: FreeIds::new(0..max_activations),
            free_homes: FreeIds::new(max_activations..max_activations + max_homes),
            max_homes,
            helpers: 0,
            backlog: None,
            running: HashMap::new(),
            ending: Vec::new(),
            refusals: Refusals::default(),
        };
        Spawner { registry: Mutex::new(registry), changed: Condvar::new() }
    }

    pub(crate) fn registry(&self) -> MutexGuard<'_, Registry> {
        self.registry.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// False if `until` came first.
    pub(crate) fn wait(&self, until: Time, mut is_done: impl FnMut(&Registry) -> bool) -> bool {
        let waited =
            self.changed.wait_timeout_while(self.registry(), until - platform::now(), |registry| {
                !is_done(registry)
            });
        !waited.unwrap_or_else(PoisonError::into_inner).1.timed_out()
    }

    pub(crate) fn update(&self, change: impl FnOnce(&mut Registry)) {
        change(&mut self.registry());
        self.changed.notify_all();
    }
}

impl Registry {
    pub(crate) fn homes(&self) -> usize {
        self.max_homes - self.free_homes.len()
    }

    pub(crate) fn free_ids(&mut self, of_homes: bool) -> &mut FreeIds {
        if of_homes { &mut self.free_homes } else { &mut self.free_activations }
    }

    /// The calling kernel thread is about to end.
    pub(crate) fn note_ending(&mut self) {
        self.ending.extend(self.running.remove(&std::thread::current().id()));
    }

    /// Lets the caller go unjoined. False if it is not one of these kernel threads.
    pub(crate) fn detach_caller(&mut self) -> bool {
        self.running.remove(&std::thread::current().id()).is_some()
    }

    pub(crate) fn take_handles(&mut self) -> Vec<JoinHandle<()>> {
        self.running.drain().map(|(_, handle)| handle).chain(self.ending.drain(..)).collect()
    }

    /// `priority` is the processors', if the new kernel thread is to start above them.
    /// `body` runs once the registry is unlocked, so whatever priority it takes is not overwritten.
    pub(crate) fn spawn(
        &mut self,
        shared: &Arc<Shared>,
        name: String,
        priority: Option<u8>,
        body: impl FnOnce(Arc<Shared>) + Send + 'static,
    ) -> io::Result<()> {
        self.ending.retain(|kernel_thread| !kernel_thread.is_finished());
        let builder = std::thread::Builder::new().name(name).stack_size(STACK_SIZE);
        let shared = shared.clone();
        let kernel_thread = builder.spawn(move || {
            drop(shared.real_driver().map(|driver| driver.spawner.registry()));
            body(shared);
        })?;
        priority.inspect(|&priority| raise_above_processors(&kernel_thread, priority));
        self.running.insert(kernel_thread.thread().id(), kernel_thread);
        Ok(())
    }
}

/// A new kernel thread inherits no priority, and would get no CPU to raise itself while the processors
/// compute. A helper thread stays above them, and an activation comes down as it sets up.
fn raise_above_processors(kernel_thread: &JoinHandle<()>, priority: u8) {
    let Some(tid) = kernel_thread::tid_of(kernel_thread) else { return };
    // An activation meets a refusal again, and reports it.
    let _ = kernel_thread::set_real_time_priority(tid, priority.saturating_add(1))
        .or_else(|_| kernel_thread::set_real_time_priority(tid, priority));
}
