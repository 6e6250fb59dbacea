//! Starting and ending a runtime's kernel threads. Nothing here is on the dispatch path.

mod thread_main;

use std::collections::BTreeSet;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use cool_jazz_io_reactor::host::IoThreadPoller;
use sched_policies::Time;

use self::thread_main::{activation_main, helper_main};
use super::activation::Activation;
use super::{RealDriver, io_thread, signal_handler, watchdog};
use crate::critical;
use crate::domain::{Shared, current};
use crate::driver::home::no_more_homes;
use crate::error::{StartError, list_threads};
use crate::platform::{self, kernel_thread, signal};
use crate::scheduler::ActivationId;
use crate::stack::STACK_SIZE;
use crate::trace;

/// How often a shutdown that has to wait does the work of the helper threads.
const SHUTDOWN_POLL: Duration = Duration::from_millis(10);

/// How long the end of a runtime waits for handlers before it names them.
const REPORT_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Spawner {
    registry: Mutex<Registry>,
    changed: Condvar,
}

#[derive(Default)]
pub(crate) struct Registry {
    /// The ids that have a kernel thread, and those of them that are not yet set up.
    in_use: BTreeSet<usize>,
    starting: BTreeSet<usize>,
    /// The watchdog and the I/O thread, as far as they are running.
    helpers: usize,
    kernel_threads: Vec<JoinHandle<()>>,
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
    fn wait(&self, until: Time, mut is_done: impl FnMut(&Registry) -> bool) -> bool {
        let waited =
            self.changed.wait_timeout_while(self.registry(), until - platform::now(), |registry| {
                !is_done(registry)
            });
        !waited.unwrap_or_else(PoisonError::into_inner).1.timed_out()
    }

    fn update(&self, change: impl FnOnce(&mut Registry)) {
        change(&mut self.registry());
        self.changed.notify_all();
    }
}

impl Registry {
    pub(crate) fn homes(&self, driver: &RealDriver) -> usize {
        self.in_use.range(driver.settings.max_activations..).count()
    }

    /// `body` runs once the registry is unlocked, so whatever priority it takes is not overwritten.
    fn spawn(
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

/// Starts a new runtime's kernel threads, and waits until they are set up.
pub(crate) fn start(
    shared: &Arc<Shared>,
    driver: &RealDriver,
    processors: usize,
) -> Result<(), StartError> {
    if let Some(signal) = driver.settings.signal {
        let installed = signal::install(signal, signal_handler::on_signal);
        installed.map_err(|error| StartError::system("handle the preemption signal", error))?;
    }
    for _ in 0..processors {
        start_activation(shared, driver, false)
            .map_err(|e| StartError::system("start a processor", e))?;
    }
    driver.spawner.wait(Time::NEVER, |registry| registry.starting.is_empty());
    let mut registry = driver.spawner.registry();
    let started =
        registry.spawn(shared, "jazz-watchdog".into(), |it| helper_main(&it, watchdog::run));
    started.map_err(|error| StartError::system("start the watchdog", error))?;
    registry.helpers += 1;
    drop(registry);
    // The watchdog tries again for any that cannot be made now.
    let _ = make_spares(shared, driver, processors);
    driver.spawner.wait(Time::NEVER, |registry| registry.starting.is_empty());
    Ok(())
}

/// Tells every kernel thread to end after its present step, and waits for that until `until`.
/// The caller itself, if it is one of them, is not waited for. False if time ran out.
pub(crate) fn stop(shared: &Arc<Shared>, driver: &RealDriver, until: Time) -> bool {
    shared.lock().begin_shutdown();
    driver.stop();
    shared.lock().wake_all_sleeps();
    let (mut registry, here) = (driver.spawner.registry(), std::thread::current().id());
    let own = registry.kernel_threads.extract_if(.., |it| it.thread().id() == here).count();
    drop(registry);
    let is_empty = |registry: &Registry| registry.in_use.len() + registry.helpers <= own;
    let mut report_at = platform::now() + REPORT_AFTER;
    let is_done = loop {
        let is_done = driver.spawner.wait(until.min(platform::now() + SHUTDOWN_POLL), is_empty);
        // The helper threads have stopped, and a step may be blocking on a descriptor or a notifier.
        io_thread::drain_waiters(driver);
        driver.relay.run();
        if is_done || platform::now() >= until {
            break is_done;
        }
        if platform::now() >= report_at {
            report_at = Time::NEVER;
            report_wait(shared);
        }
    };
    let kernel_threads = std::mem::take(&mut driver.spawner.registry().kernel_threads);
    for kernel_thread in kernel_threads.into_iter().filter(|_| is_done) {
        // One panics only on a broken internal rule, which the panic hook has reported.
        drop(kernel_thread.join());
    }
    is_done
}

fn report_wait(shared: &Shared) {
    let threads = shared.lock().threads_with_activation(shared.current_thread());
    let fault = match threads.is_empty() {
        true => "a destructor or a hook returns".to_owned(),
        false => format!("these get to an await or return: {}", list_threads(&threads)),
    };
    shared.tracer.in_scope(|| trace::report(format!("the runtime cannot end until {fault}")));
}

/// Starts the I/O thread, unless that has been done or the runtime has shut down.
pub(super) fn start_io_thread(shared: &Arc<Shared>, driver: &RealDriver) -> io::Result<()> {
    critical::run(|| {
        let mut registry = driver.spawner.registry();
        if driver.io_thread.get().is_none() && !driver.is_stopping() {
            let poller = IoThreadPoller::new(&driver.reactor)?;
            registry.spawn(shared, "jazz-lookout".into(), |it| helper_main(&it, io_thread::run))?;
            registry.helpers += 1;
            driver.io_thread.get_or_init(|| poller);
        }
        Ok(())
    })
}

pub(in crate::driver) fn start_home(
    shared: &Arc<Shared>,
    driver: &RealDriver,
) -> Result<ActivationId, StartError> {
    // A home whose last thread has ended still counts until its kernel thread has.
    let own = current::with_activation(|me| me.map(|me| me.activation.id.index()));
    let is_leaving = |&index: &usize| {
        Some(index) != own && driver.activation(ActivationId::new(index)).should_exit()
    };
    driver.spawner.wait(Time::NEVER, |registry| {
        let mut homes = registry.in_use.range(driver.settings.max_activations..);
        registry.homes(driver) < driver.settings.max_homes || !homes.any(is_leaving)
    });
    match start_activation(shared, driver, true) {
        Ok(Some(activation_id)) => {
            driver
                .spawner
                .wait(Time::NEVER, |registry| !registry.starting.contains(&activation_id.index()));
            Ok(activation_id)
        }
        Ok(None) if driver.is_stopping() => Err(StartError::shut_down()),
        Ok(None) => Err(no_more_homes(driver.settings.max_homes)),
        Err(error) => Err(StartError::system("start a home", error)),
    }
}

/// Starts activations until enough are spare or on their way, or the cap is reached.
pub(super) fn make_spares(
    shared: &Arc<Shared>,
    driver: &RealDriver,
    processors: usize,
) -> io::Result<()> {
    let is_short = || {
        let starting =
            driver.spawner.registry().starting.range(..driver.settings.max_activations).count();
        let enough = wanted_spares(processors);
        driver.spare_count() + starting < enough
            || driver.activation_count.load(Relaxed) < processors + enough
    };
    while is_short() && start_activation(shared, driver, false)?.is_some() {}
    Ok(())
}

/// Whether `spare`, which has long been unused, is not needed and has left the spares.
pub(super) fn retire(shared: &Shared, driver: &RealDriver, spare: &Activation) -> bool {
    // The lock keeps spares that time out together from all going.
    let locked = shared.lock();
    driver.spare_count() > wanted_spares(locked.processors()) && driver.remove_spare(spare)
}

/// Each processor can be preempted at once, and a second time while more are being made.
fn wanted_spares(processors: usize) -> usize {
    processors + 2
}

/// `None` at the cap, or after the shutdown.
fn start_activation(
    shared: &Arc<Shared>,
    driver: &RealDriver,
    is_home: bool,
) -> io::Result<Option<ActivationId>> {
    let (activation_count, homes) = (driver.settings.max_activations, driver.settings.max_homes);
    let mut ids =
        if is_home { activation_count..activation_count + homes } else { 0..activation_count };
    critical::run(|| {
        let mut registry = driver.spawner.registry();
        let index =
            ids.find(|index| !registry.in_use.contains(index)).filter(|_| !driver.is_stopping());
        let Some(index) = index else { return Ok(None) };
        let activation = driver.activation_for(ActivationId::new(index));
        let name = if is_home {
            format!("jazz-home-{}", index - activation_count)
        } else {
            format!("jazz-{index}")
        };
        let started = registry.spawn(shared, name, |it| activation_main(it, activation));
        driver.counts.failed_starts.fetch_add(started.is_err().into(), Relaxed);
        started?;
        registry.in_use.insert(index);
        registry.starting.insert(index);
        driver.activation_count.fetch_add(usize::from(!is_home), Relaxed);
        Ok(Some(ActivationId::new(index)))
    })
}
