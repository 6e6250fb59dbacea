//! Starting and ending all of a runtime's kernel threads.

use std::sync::Arc;
use std::time::Duration;

use sched_policies::Time;

use super::spawner::{self, make_spares, start_activation};
use super::{helper, io_thread, watchdog};
use crate::domain::{RealDriver, Registry, Shared};
use crate::error::{StartError, list_threads};
use crate::platform::{self, signal};
use crate::report::report;

/// How often a shutdown that has to wait does the work of the helper threads.
const SHUTDOWN_POLL: Duration = Duration::from_millis(10);

/// How long the end of a runtime waits for handlers before it names them.
const REPORT_AFTER: Duration = Duration::from_secs(1);

/// Starts a new runtime's kernel threads, and waits until they are set up.
pub(crate) fn start(
    shared: &Arc<Shared>,
    driver: &RealDriver,
    processors: usize,
) -> Result<(), StartError> {
    if let Some(signal) = driver.settings.signal {
        let installed = signal::install(signal);
        installed.map_err(|error| StartError::system("handle the preemption signal", error))?;
    }
    for _ in 0..processors {
        start_activation(shared, driver, false)
            .map_err(|e| StartError::system("start a processor", e))?;
    }
    driver.spawner.wait(Time::NEVER, |registry| registry.starting.is_empty());
    helper::start(&mut driver.spawner.registry(), shared, "jazz-watchdog", watchdog::run)
        .map_err(|error| StartError::system("start the watchdog", error))?;
    helper::start(&mut driver.spawner.registry(), shared, "jazz-spawner", spawner::run)
        .map_err(|error| StartError::system("start the spawner", error))?;
    // The spawner tries again for any that cannot be made now.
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
    let own = usize::from(driver.spawner.registry().detach_caller());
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
    let kernel_threads = driver.spawner.registry().take_handles();
    for kernel_thread in kernel_threads.into_iter().filter(|_| is_done) {
        // One panics only on a broken internal rule, which the panic hook has reported.
        drop(kernel_thread.join());
    }
    is_done
}

fn report_wait(shared: &Shared) {
    let threads = shared
        .names_of_threads(|it, id| it.needs_activation(id) && shared.current_thread() != Some(id));
    let fault = match threads.is_empty() {
        true => "a destructor or a hook returns".to_owned(),
        false => format!("these get to an await or return: {}", list_threads(&threads)),
    };
    shared.tracer.in_scope(|| report(format!("the runtime cannot end until {fault}")));
}
