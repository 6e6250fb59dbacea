//! Starting activations. Nothing here is on the dispatch path.

mod thread_main;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sched_policies::Time;

use self::thread_main::activation_main;
use crate::cpu::{reserve, wanted_spares};
use crate::domain::{RealDriver, Shared, current};
use crate::error::StartError;
use crate::platform::{UserTimerSupport, kernel_thread};
use crate::report::report;
use crate::scheduler::ActivationId;
use crate::{critical, platform};

/// How soon to ask again for a kernel thread that the system has refused.
const RETRY: Duration = Duration::from_millis(16);

/// Keeps up the number of spares. It has a kernel thread of its own, as it may wait for the allocator.
pub(super) fn run(shared: &Arc<Shared>, driver: &RealDriver) {
    let (table, max) = (&driver.table, driver.settings.max_activations);
    let mut has_reported_cap = false;
    // Starting a kernel thread takes too long to be done ahead of an owner or a standby.
    kernel_thread::set_short_slices(kernel_thread::CALLER, false);
    let user_timers = driver.settings.signal.map(UserTimerSupport::new);
    let refusal = user_timers.as_ref().and_then(|it| it.as_ref().err()).map(io::Error::to_string);
    driver.user_timer_refusal.get_or_init(|| refusal);
    while !driver.is_stopping() {
        let processors = shared.lock().processors();
        let is_refused = make_spares(shared, driver, processors).is_err();
        if table.is_start_refused.swap(is_refused, Relaxed) != is_refused {
            // The reserve is smaller while no more can be had.
            shared.lock().request_resched();
        }
        let is_at_cap = table.activation_count.load(Relaxed) >= max
            && table.counts.shortages.load(Relaxed) > 0
            && table.spare_count() <= reserve(processors, max);
        let has_blocked_most = table.has_blocked_most.load(Relaxed);
        if (is_at_cap || has_blocked_most) && !std::mem::replace(&mut has_reported_cap, true) {
            let max = if is_at_cap { max } else { driver.settings.max_blocked };
            report(format!(
                "all {max} activations are in use or kept for urgent threads, so other work waits for \
                 one; see `Builder::max_activations`"
            ));
        }
        let until = if is_refused { platform::now() + RETRY } else { Time::NEVER };
        driver.spawner_parker.park_until(until);
    }
}

pub(super) fn start_home(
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
        registry.homes() < driver.settings.max_homes || !homes.any(is_leaving)
    });
    match start_activation(shared, driver, true) {
        Ok(Some(activation_id)) => {
            driver
                .spawner
                .wait(Time::NEVER, |registry| !registry.starting.contains(&activation_id.index()));
            Ok(activation_id)
        }
        Ok(None) if driver.is_stopping() => Err(StartError::shut_down()),
        Ok(None) => Err(StartError::no_more_homes(driver.settings.max_homes)),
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
        let enough = wanted_spares(processors, driver.table.busy_count().saturating_sub(starting));
        driver.table.spare_count() + starting < enough
            || driver.table.activation_count.load(Relaxed) < processors + enough
    };
    while is_short() && start_activation(shared, driver, false)?.is_some() {}
    Ok(())
}

/// `None` at the cap, or after the shutdown.
pub(super) fn start_activation(
    shared: &Arc<Shared>,
    driver: &RealDriver,
    is_home: bool,
) -> io::Result<Option<ActivationId>> {
    critical::run(|| {
        let mut registry = driver.spawner.registry();
        let index = registry.free_ids(is_home).first().filter(|_| !driver.is_stopping());
        let Some(index) = index else { return Ok(None) };
        let activation = driver.activation_for(ActivationId::new(index));
        let name = if is_home {
            format!("jazz-home-{}", index - driver.settings.max_activations)
        } else {
            format!("jazz-{index}")
        };
        let started = registry.spawn(shared, name, driver.settings.kernel_priority, |it| {
            activation_main(it, activation)
        });
        driver.table.counts.failed_starts.fetch_add(started.is_err().into(), Relaxed);
        started?;
        registry.free_ids(is_home).take_first();
        registry.in_use.insert(index);
        registry.starting.insert(index);
        driver.table.activation_count.fetch_add(usize::from(!is_home), Relaxed);
        Ok(Some(ActivationId::new(index)))
    })
}
