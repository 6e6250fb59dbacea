//! What the runtime does for the reactor's crate.

use cool_jazz_io_reactor::host::{self, Hooks};

use super::real;
use crate::critical;

pub(crate) fn install_hooks() {
    host::install(Hooks {
        enter_critical: critical::enter,
        leave_critical: critical::leave,
        reactor_of_caller: real::lookout::reactor_of_caller,
        blocking: |call| crate::blocking(call),
        preempts_with: crate::sys::signal::is_installed,
    });
}
