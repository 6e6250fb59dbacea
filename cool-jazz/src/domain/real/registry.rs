//! Which kernel threads a runtime has. Nothing here is on the dispatch path.

use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;

use sched_policies::Time;

use crate::domain::Shared;
use crate::platform::stack::STACK_SIZE;
use crate::platform::{self, kernel_thread};

#[derive(Default)]
pub(crate) struct Spawner {
    registry: Mutex<Registry>,
    changed: Condvar,
}

#[derive(Default)]
pub(crate) struct Registry {
    /// The ids that have a kernel thread, and those of them that are not yet set up.
    pub(crate) in_use: BTreeSet<usize>,
    pub(crate) starting: BTreeSet<usize>,
    /// The watchdog and the I/O thread, as far as they are running.
    pub(crate) helpers: usize,
    pub(crate) kernel_threads: Vec<JoinHandle<()>>,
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
    pub(crate) fn homes(&self, max_activations: usize) -> usize {
        self.in_use.range(max_activations..).count()
    }

    /// `body` runs once the registry is unlocked, so whatever priority it takes is not overwritten.
    pub(crate) fn spawn(
        &mut self,
        shared: &Arc<Shared>,
        name: String,
        body: impl FnOnce(Arc<Shared>) + Send + 'static,
    ) -> io::Result<()> {
        self.kernel_threads.retain(|kernel_thread| !kernel_thread.is_finished());
        let priority = shared.real_driver().and_then(|driver| driver.settings.kernel_priority);
        let builder = std::thread::Builder::new().name(name).stack_size(STACK_SIZE);
        let shared = shared.clone();
        let kernel_thread = builder.spawn(move || {
            drop(shared.real_driver().map(|driver| driver.spawner.registry()));
            body(shared);
        })?;
        priority.inspect(|&priority| raise_above_processors(&kernel_thread, priority));
        self.kernel_threads.push(kernel_thread);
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
