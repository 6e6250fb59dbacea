use std::fmt;

use futures::FutureExt;

use super::Wait;
use super::cell::{LockCell, WriteGuard, impl_guard};
use super::label::SemaphoreKind;

/// A lock whose holder runs at least as urgently as the threads that wait for it.
///
/// It is not reentrant: locking it again is a wait cycle, and is reported.
pub struct Mutex<T: ?Sized>(pub(super) LockCell<T>);

/// Access to the value of a [`Mutex`]. It may be kept across an await.
///
/// Waiters lend to the thread that locked, even if the guard has been sent to another.
#[must_use = "the mutex is unlocked as soon as this is dropped"]
pub struct MutexGuard<'a, T: ?Sized>(pub(super) WriteGuard<'a, T>);

impl_guard!(mut MutexGuard);

impl<T> Mutex<T> {
    /// An unlocked mutex. Reports name it by the place of this call.
    #[track_caller]
    pub const fn new(value: T) -> Mutex<T> {
        Mutex(LockCell::new(SemaphoreKind::Mutex, value))
    }

    /// Sets its name in reports and traces.
    #[must_use]
    pub const fn named(mut self, name: &'static str) -> Mutex<T> {
        self.0.set_name(name);
        self
    }

    /// The value.
    pub fn into_inner(self) -> T {
        self.0.into_inner()
    }
}

impl<T: ?Sized> Mutex<T> {
    /// Waits for the lock.
    #[inline]
    pub fn lock(&self) -> Wait<impl Future<Output = MutexGuard<'_, T>>> {
        Wait::new(self.0.write().map(MutexGuard))
    }

    /// Takes the lock if that needs no waiting.
    #[inline]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_write().map(MutexGuard)
    }

    /// The value, which nobody else can have while the mutex is borrowed uniquely.
    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }
}

impl<T: Default> Default for Mutex<T> {
    #[track_caller]
    fn default() -> Mutex<T> {
        Mutex::new(T::default())
    }
}

impl<T: ?Sized> fmt::Debug for Mutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mutex").finish_non_exhaustive()
    }
}
