//! A value behind a gate.
//!
//! V1. The gate has `ALL` permits and is never posted to. A `Sole` holds them all and a `Joint` one,
//!     from their making to their drop, so by G1 a `Sole` is the only guard while it lives.

#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use futures::FutureExt;

use super::gate::{Claim, Gate, Holding, Kind};

const ALL: usize = usize::MAX / 2;
const WRITE: Claim = Claim { permits: ALL, is_read: false };
const READ: Claim = Claim { permits: 1, is_read: true };

pub(super) struct Guarded<T: ?Sized> {
    gate: Gate,
    value: UnsafeCell<T>,
}

// SAFETY: V1 gives the value to one kernel thread at a time, except through `Joint`, which is only
// made for a `T` that is `Sync`.
unsafe impl<T: ?Sized + Send> Sync for Guarded<T> {}

pub(super) struct Sole<'a, T: ?Sized> {
    pub(super) cell: &'a Guarded<T>,
    holding: Holding,
    /// Sharing the guard shares the value.
    value: PhantomData<&'a mut T>,
}

pub(super) struct Joint<'a, T: ?Sized> {
    cell: &'a Guarded<T>,
    holding: Holding,
}

impl<T> Guarded<T> {
    #[track_caller]
    pub(super) const fn new(kind: Kind, value: T) -> Guarded<T> {
        Guarded { gate: Gate::new(kind, ALL), value: UnsafeCell::new(value) }
    }

    pub(super) fn into_inner(self) -> T {
        self.value.into_inner()
    }
}

impl<T: ?Sized> Guarded<T> {
    pub(super) const fn set_name(&mut self, name: &'static str) {
        self.gate.identity.name = Some(name);
    }

    #[cfg(test)]
    pub(super) fn gate(&self) -> &Gate {
        &self.gate
    }

    pub(super) fn get_mut(&mut self) -> &mut T {
        self.value.get_mut()
    }

    #[inline]
    pub(super) fn write(&self) -> impl Future<Output = Sole<'_, T>> {
        self.gate.enter(WRITE).map(|holding| Sole { cell: self, holding, value: PhantomData })
    }

    #[inline]
    pub(super) fn try_write(&self) -> Option<Sole<'_, T>> {
        self.gate.try_enter(WRITE).map(|holding| Sole { cell: self, holding, value: PhantomData })
    }
}

impl<T: ?Sized + Sync> Guarded<T> {
    #[inline]
    pub(super) fn read(&self) -> impl Future<Output = Joint<'_, T>> {
        self.gate.enter(READ).map(|holding| Joint { cell: self, holding })
    }

    #[inline]
    pub(super) fn try_read(&self) -> Option<Joint<'_, T>> {
        self.gate.try_enter(READ).map(|holding| Joint { cell: self, holding })
    }
}

impl<T: ?Sized> Deref for Sole<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: V1.
        unsafe { &*self.cell.value.get() }
    }
}

impl<T: ?Sized> DerefMut for Sole<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: V1, and the guard is borrowed uniquely.
        unsafe { &mut *self.cell.value.get() }
    }
}

impl<T: ?Sized> Deref for Joint<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: by V1 there is no `Sole`.
        unsafe { &*self.cell.value.get() }
    }
}

impl<T: ?Sized> Drop for Sole<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.cell.gate.leave(&self.holding);
    }
}

impl<T: ?Sized> Drop for Joint<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.cell.gate.leave(&self.holding);
    }
}

/// Lets a public guard stand for the value that its private one reaches.
macro_rules! stand_for_value {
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
        stand_for_value!($guard);

        impl<T: ?Sized> std::ops::DerefMut for $guard<'_, T> {
            #[inline]
            fn deref_mut(&mut self) -> &mut T {
                &mut self.0
            }
        }
    };
}

pub(super) use stand_for_value;
