//! The kernel threads that run no handlers: the watchdog, the spawner and the I/O thread.

use std::io;
use std::sync::Arc;

use crate::domain::{RealDriver, Registry, Shared, current};
use crate::platform::kernel_thread;

pub(super) fn start(
    registry: &mut Registry,
    shared: &Arc<Shared>,
    name: &str,
    run: fn(&Arc<Shared>, &RealDriver),
) -> io::Result<()> {
    let priority = shared.real_driver().and_then(|driver| driver.settings.kernel_priority);
    registry.spawn(shared, name.into(), priority, move |shared| helper_main(&shared, run))?;
    registry.helpers += 1;
    Ok(())
}

fn helper_main(shared: &Arc<Shared>, run: fn(&Arc<Shared>, &RealDriver)) {
    let Some(driver) = shared.real_driver() else { return };
    let _deregister = Deregister(driver);
    // It may have been started by a handler on a pinned processor.
    if let Some(cpus) = driver.allowed_cpus() {
        cpus.adopt();
    }
    // It must be able to run while the processors compute.
    kernel_thread::set_short_slices(kernel_thread::CALLER, true);
    shared.tracer.in_scope(|| current::enter(shared, || run(shared, driver)));
}

/// Removes a helper thread from the registry, however it ends.
struct Deregister<'a>(&'a RealDriver);

impl Drop for Deregister<'_> {
    fn drop(&mut self) {
        self.0.spawner.update(|registry| {
            registry.helpers -= 1;
            registry.note_ending();
        });
    }
}
