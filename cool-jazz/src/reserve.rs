//! What the runtime does for the reserve from which the scheduler's collections take their memory.

use std::time::Duration;

use cool_jazz_collections::reserve::{self, Hooks};

use crate::{critical, platform};

/// Memory goes back once it has not been used for one whole period.
const TRIM_PERIOD: Duration = Duration::from_secs(1);

pub(crate) fn install() {
    reserve::install(Hooks { enter_critical: critical::enter, leave_critical, start_trimming });
}

fn leave_critical(needs_refill: bool) {
    if needs_refill {
        critical::request_refill();
    }
    critical::leave();
}

/// It has a kernel thread of its own, as freeing a gigabyte takes longer than any processor can spare.
fn start_trimming() -> bool {
    let trim = || {
        while reserve::trim(platform::discard_pages) {
            std::thread::sleep(TRIM_PERIOD);
        }
    };
    critical::run(|| std::thread::Builder::new().name("jazz-trim".into()).spawn(trim).is_ok())
}
