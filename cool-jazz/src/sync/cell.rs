//! A value behind a raw semaphore.
//!
//! V1. The raw semaphore has `ALL` permits and is never posted to. A `WriteGuard` holds them all
//!     and a `ReadGuard` one, from their making to their drop, so by G1 a `WriteGuard` is the only
//!     guard while it lives.

#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use futures::FutureExt;

use super::label::SemaphoreKind;
use super::permits::{HeldPermits, PermitRequest};
use super::raw_semaphore::RawSemaphore;

const ALL: usize = usize::MAX / 2;
const WRITE: PermitRequest = PermitRequest { permits: ALL, is_read: false };
const READ: PermitRequest = PermitRequest { permits: 1, is_read: true };

pub(super) struct LockCell<T: ?Sized> {
    raw: RawSemaphore,
    value: UnsafeCell<T>,
}

// SAFETY: V1 gives the value to one kernel thread at a time, except through `ReadGuard`, which is only
// made for a `T` that is `Sync`.
unsafe impl<T: ?Sized + Send> Sync for LockCell<T> {}

pub(super) struct WriteGuard<'a, T: ?Sized> {
    pub(super) cell: &'a LockCell<T>,
    held: HeldPermits,
    /// Sharing the guard shares the value.
    value: PhantomData<&'a mut T>,
}

pub(super) struct ReadGuard<'a, T: ?Sized> {
    cell: &'a LockCell<T>,
    held: HeldPermits,
}

impl<T> LockCell<T> {
    #[track_caller]
    pub(super) const fn new(kind: SemaphoreKind, value: T) -> LockCell<T> {
        LockCell { raw: RawSemaphore::new(kind, ALL), value: UnsafeCell::new(value) }
    }

    pub(super) fn into_inner(self) -> T {
        self.value.into_inner()
    }
}

impl<T: ?Sized> LockCell<T> {
    pub(super) const fn set_name(&mut self, name: &'static str) {
        self.raw.label.name = Some(name);
    }

    #[cfg(test)]
    pub(super) fn raw(&self) -> &RawSemaphore {
        &self.raw
    }

    pub(super) fn get_mut(&mut self) -> &mut T {
        self.value.get_mut()
    }

    #[inline]
    pub(super) fn write(&self) -> impl Future<Output = WriteGuard<'_, T>> {
        self.raw.acquire(WRITE).map(|held| WriteGuard { cell: self, held, value: PhantomData })
    }

    #[inline]
    pub(super) fn try_write(&self) -> Option<WriteGuard<'_, T>> {
        self.raw.try_acquire(WRITE).map(|held| WriteGuard { cell: self, held, value: PhantomData })
    }
}

impl<T: ?Sized + Sync> LockCell<T> {
    #[inline]
    pub(super) fn read(&self) -> impl Future<Output = ReadGuard<'_, T>> {
        self.raw.acquire(READ).map(|held| ReadGuard { cell: self, held })
    }

    #[inline]
    pub(super) fn try_read(&self) -> Option<ReadGuard<'_, T>> {
        self.raw.try_acquire(READ).map(|held| ReadGuard { cell: self, held })
    }
}

impl<T: ?Sized> Deref for WriteGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: V1.
        unsafe { &*self.cell.value.get() }
    }
}

impl<T: ?Sized> DerefMut for WriteGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: V1, and the guard is borrowed uniquely.
        unsafe { &mut *self.cell.value.get() }
    }
}

impl<T: ?Sized> Deref for ReadGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: by V1 there is no `WriteGuard`.
        unsafe { &*self.cell.value.get() }
    }
}

impl<T: ?Sized> Drop for WriteGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.cell.raw.release(&self.held);
    }
}

impl<T: ?Sized> Drop for ReadGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.cell.raw.release(&self.held);
    }
}

/// Lets a public guard stand for the value that its private one reaches.
macro_rules! impl_guard {
    ($guard:ident) => {
        impl<T: ?Sized> std::ops::Deref for $guard<'_, T> {
            type Target = T;

            #[inline]
            fn deref(&self) -> &T {
                &self.0
            }
        }

        impl<T: ?Sized + std::fmt::Debug> std::fmt::Debug for $guard<'_, T> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                (**self).fmt(f)
            }
        }
    };
    (mut $guard:ident) => {
        impl_guard!($guard);

        impl<T: ?Sized> std::ops::DerefMut for $guard<'_, T> {
            #[inline]
            fn deref_mut(&mut self) -> &mut T {
                &mut self.0
            }
        }
    };
}

pub(super) use impl_guard;
