//! Starting a library's own kernel threads beneath the runtime's.

use std::panic::resume_unwind;

use crate::blocking::blocking;
use crate::domain::current;
use crate::error::StartError;
use crate::platform::stack::STACK_SIZE;
use crate::platform::{kernel_thread, seccomp};

/// Runs `call` on a new kernel thread at the kernel's lowest priority, and waits for it. The kernel
/// threads and programs that it starts inherit that priority, so they get what the processors leave.
///
/// Use it to open a codec or build a thread pool, whose kernel threads would otherwise compete with
/// urgent handlers as equals. A pool that starts on first use must be used once inside the closure.
///
/// The closure may borrow, and its panic goes on in the caller. In a handler the wait is
/// [declared](fn@blocking). The closure itself is outside any runtime, and is not
/// [pinned](crate::Builder::pin) to the caller's CPU.
///
/// ```
/// # fn main() -> cool_jazz::Result<()> {
/// let numbers = vec![1, 2, 3];
/// let worker = cool_jazz::background(|| std::thread::spawn(move || numbers.iter().sum::<i32>()))?;
/// assert_eq!(worker.join().unwrap(), 6);
/// # Ok(())
/// # }
/// ```
///
/// # The priority
/// It is `SCHED_IDLE`, which needs no privilege. That has a fifth of the weight of nice 19, and
/// unlike it gives way at once to any ordinary kernel thread that wakes. Where a system-call filter
/// bars the change, the closure runs at the priority that it inherits.
///
/// - These kernel threads also give way to lax handlers and to other programs. Whoever waits for
///   their work, or for a lock that they hold, does not lend them its urgency.
/// - Without privilege there is no way back up. Start runtimes, sections and bound threads elsewhere,
///   since their kernel threads would inherit the priority too.
/// - The closure's kernel thread ends with it, which raises a child's parent-death signal.
///
/// # Errors
/// If the system refuses a kernel thread.
#[doc(alias = "nice", alias = "SCHED_IDLE")]
pub fn background<R: Send>(call: impl FnOnce() -> R + Send) -> Result<R, StartError> {
    let cpus = current::with_activation(|me| {
        let driver = me?.real_driver();
        driver.pinned_cpu(0).and_then(|_| driver.allowed_cpus())
    });
    let lowered = move || {
        seccomp::probe();
        cpus.inspect(|cpus| cpus.adopt());
        let _ = kernel_thread::become_idle();
        call()
    };
    let builder = std::thread::Builder::new().name("jazz-background".into()).stack_size(STACK_SIZE);
    blocking(|| std::thread::scope(|scope| Ok(builder.spawn_scoped(scope, lowered)?.join())))
        .map(|outcome| outcome.unwrap_or_else(|panic| resume_unwind(panic)))
        .map_err(|error| StartError::system("start a background kernel thread", error))
}
