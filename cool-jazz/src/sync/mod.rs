//! Locks and signals that know about urgency.
//!
//! - Waiters are served most urgent first, and equals in order of arrival. A waiter whose urgency
//!   changes moves.
//! - Whoever holds a [`Mutex`], an [`RwLock`] or a [`SemaphorePermit`] runs at least as urgently as the
//!   threads that wait for it, directly or through other locks, calls, mailboxes and joins. Where more
//!   than 64 hold it, that goes for 64 at a time.
//! - Every wait is a [`Wait`]. Await it, or use its blocking form in a section or on a plain kernel
//!   thread. It can time out, and dropping it loses nothing but its place.
//! - A cycle of waits is reported with the names of its threads and locks.
//!
//! ```
//! use std::sync::Arc;
//! use cool_jazz::sync::Mutex;
//!
//! # fn main() -> cool_jazz::Result<()> {
//! # let runtime = cool_jazz::Runtime::builder().build()?;
//! let volume = Arc::new(Mutex::new(3).named("volume"));
//! let shared = volume.clone();
//! runtime.spawn(async move { *shared.lock().await += 1 })?.blocking()?;
//! assert_eq!(*volume.lock().blocking()?, 4);
//! # Ok(())
//! # }
//! ```
//!
//! Any of them can be shared between runtimes, but urgency is lent only within one. A plain kernel
//! thread waits as one of priority 0 with no deadline, and neither lends nor inherits. Nothing is
//! poisoned by a panic.

mod after_unlock;
#[cfg(test)]
mod audit;
mod barrier;
pub mod broadcast;
mod cell;
mod condvar;
mod label;
mod line;
mod mutex;
mod notifier;
pub mod oneshot;
mod permits;
mod raw_semaphore;
mod rwlock;
mod semaphore;
mod wait;
mod wait_queue;
pub mod watch;

use std::fmt;

pub use self::barrier::Barrier;
pub use self::condvar::Condvar;
pub use self::mutex::{Mutex, MutexGuard};
pub use self::notifier::Notifier;
pub use self::rwlock::{RwLock, RwLockReadGuard, RwLockWriteGuard};
pub use self::semaphore::{Semaphore, SemaphorePermit};
pub use self::wait::Wait;

/// The sender of a [`oneshot`] or a [`watch`] has been dropped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Closed(());

impl fmt::Display for Closed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the sender has been dropped")
    }
}

impl std::error::Error for Closed {}
