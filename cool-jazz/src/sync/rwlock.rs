use std::fmt;

use futures::FutureExt;

use super::Wait;
use super::cell::{LockCell, ReadGuard, WriteGuard, impl_guard};
use super::label::SemaphoreKind;

/// A lock for many readers or one writer. Every holder runs at least as urgently as all who wait.
///
/// Readers cannot starve a writer: once one waits, new readers wait for it, however urgent they are.
/// When it is done, the readers that are ahead of the next writer enter together. So a thread that
/// reads twice at once can deadlock, which is reported.
pub struct RwLock<T: ?Sized>(pub(super) LockCell<T>);

/// Shared access to the value of an [`RwLock`]. It may be kept across an await.
#[must_use = "the lock is released as soon as this is dropped"]
pub struct RwLockReadGuard<'a, T: ?Sized>(ReadGuard<'a, T>);

/// Sole access to the value of an [`RwLock`]. It may be kept across an await.
#[must_use = "the lock is released as soon as this is dropped"]
pub struct RwLockWriteGuard<'a, T: ?Sized>(WriteGuard<'a, T>);

impl_guard!(RwLockReadGuard);
impl_guard!(mut RwLockWriteGuard);

impl<T> RwLock<T> {
    /// An unlocked lock. Reports name it by the place of this call.
    #[track_caller]
    pub const fn new(value: T) -> RwLock<T> {
        RwLock(LockCell::new(SemaphoreKind::RwLock, value))
    }

    /// Sets its name in reports and traces.
    #[must_use]
    pub const fn named(mut self, name: &'static str) -> RwLock<T> {
        self.0.set_name(name);
        self
    }

    /// The value.
    pub fn into_inner(self) -> T {
        self.0.into_inner()
    }
}

impl<T: ?Sized + Sync> RwLock<T> {
    /// Waits until no writer holds the lock or is ahead.
    #[inline]
    pub fn read(&self) -> Wait<impl Future<Output = RwLockReadGuard<'_, T>>> {
        Wait::new(self.0.read().map(RwLockReadGuard))
    }

    /// Reads if that needs no waiting.
    pub fn try_read(&self) -> Option<RwLockReadGuard<'_, T>> {
        self.0.try_read().map(RwLockReadGuard)
    }
}

impl<T: ?Sized> RwLock<T> {
    /// Waits until nobody else holds the lock.
    #[inline]
    pub fn write(&self) -> Wait<impl Future<Output = RwLockWriteGuard<'_, T>>> {
        Wait::new(self.0.write().map(RwLockWriteGuard))
    }

    /// Writes if that needs no waiting.
    pub fn try_write(&self) -> Option<RwLockWriteGuard<'_, T>> {
        self.0.try_write().map(RwLockWriteGuard)
    }

    /// The value, which nobody else can have while the lock is borrowed uniquely.
    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }
}

impl<T: Default> Default for RwLock<T> {
    #[track_caller]
    fn default() -> RwLock<T> {
        RwLock::new(T::default())
    }
}

impl<T: ?Sized> fmt::Debug for RwLock<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RwLock").finish_non_exhaustive()
    }
}
