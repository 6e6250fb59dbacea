//! A box and a vector whose memory comes from the [`reserve`](crate::reserve). They are for what
//! stays under a page; an [`Array`](crate::Array) is for the rest.
//!
//! P1. A box's value is dropped or moved out once, by whatever consumes the box.

#![allow(unsafe_code)]

use std::any::Any;
use std::fmt;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};

use allocator_api2::{boxed, unsize_box, vec};

use crate::reserve::Reserve;

/// It drops the value itself, as the inner box would lose its block if that panicked.
pub struct Box<T: ?Sized>(boxed::Box<ManuallyDrop<T>, Reserve>);

#[derive(Clone, PartialEq, Eq)]
pub struct Vec<T>(vec::Vec<T, Reserve>);

impl<T> Box<T> {
    pub fn new(value: T) -> Box<T> {
        Box(boxed::Box::new_in(ManuallyDrop::new(value), Reserve))
    }

    pub fn into_inner(self) -> T {
        // SAFETY: P1; the destructor of `self` does not run.
        let inner = unsafe { std::ptr::read(&ManuallyDrop::new(self).0) };
        ManuallyDrop::into_inner(boxed::Box::into_inner(inner))
    }
}

impl<T: ?Sized> Drop for Box<T> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: P1.
        unsafe { ManuallyDrop::drop(&mut self.0) }
    }
}

impl Box<dyn Any + Send> {
    pub fn erased(value: impl Any + Send) -> Self {
        Box(unsize_box!(boxed::Box::new_in(ManuallyDrop::new(value), Reserve)))
    }
}

impl<T: Default> Default for Box<T> {
    fn default() -> Box<T> {
        Box::new(T::default())
    }
}

impl<T: ?Sized> Deref for Box<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: ?Sized> DerefMut for Box<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

impl<T> Vec<T> {
    pub const fn new() -> Vec<T> {
        Vec(vec::Vec::new_in(Reserve))
    }

    pub fn with_capacity(capacity: usize) -> Vec<T> {
        Vec(vec::Vec::with_capacity_in(capacity, Reserve))
    }

    /// Pushes, and grows by doubling, but to no more than `max`.
    #[inline(always)]
    pub(crate) fn push_within(&mut self, value: T, max: usize) {
        if self.len() == self.capacity() {
            self.double(max);
        }
        self.0.push(value);
    }

    #[cold]
    fn double(&mut self, max: usize) {
        self.0.reserve_exact(self.len().max(1).min(max - self.len()));
    }
}

impl<T> Default for Vec<T> {
    fn default() -> Vec<T> {
        Vec::new()
    }
}

impl<T> Deref for Vec<T> {
    type Target = vec::Vec<T, Reserve>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<T> DerefMut for Vec<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl<T> FromIterator<T> for Vec<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Vec<T> {
        let mut all = Vec::new();
        all.extend(items);
        all
    }
}

impl<T> IntoIterator for Vec<T> {
    type Item = T;
    type IntoIter = vec::IntoIter<T, Reserve>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

impl<T: fmt::Debug> fmt::Debug for Vec<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
