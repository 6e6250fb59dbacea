//! What the runtime does for the reserve from which the scheduler's collections take their memory.

use std::sync::OnceLock;
use std::time::Duration;

use cool_jazz_collections::reserve::{self, Hooks};

use crate::critical;
use crate::platform::{self, FutexLock};

/// Memory goes back once it has not been used for one whole period.
const TRIM_PERIOD: Duration = Duration::from_secs(1);

/// Taken around the reserve's own lock once any runtime has a kernel priority, since the holder of a
/// scheduler's lock may wait for that.
static LENDING: OnceLock<FutexLock<()>> = OnceLock::new();

pub(crate) fn install(has_kernel_priority: bool) {
    if has_kernel_priority {
        LENDING.get_or_init(|| FutexLock::lending_priority(()));
    }
    reserve::install(Hooks { critical: run_critical, start_trimming });
}

fn run_critical(work: &mut dyn FnMut() -> bool) {
    critical::run(|| {
        let _lending = LENDING.get().map(FutexLock::lock);
        if work() {
            critical::request_refill();
        }
    });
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
