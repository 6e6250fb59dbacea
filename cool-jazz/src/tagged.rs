//! A box that is downcast without a virtual call, which is a tenth of the cost of a message.
//!
//! T1. `type_id` is that of the value in the box. Neither changes, since the box is only lent as a
//!     trait object, which cannot be assigned to.

#![allow(unsafe_code)]

use std::any::TypeId;

use crate::scheduler::AnyStore;

pub(crate) struct TaggedStore {
    type_id: TypeId,
    store: Box<dyn AnyStore>,
}

impl TaggedStore {
    pub(crate) fn new<S: AnyStore>(store: S) -> TaggedStore {
        TaggedStore { type_id: TypeId::of::<S>(), store: Box::new(store) }
    }

    #[inline(always)]
    pub(crate) fn erased(&mut self) -> &mut dyn AnyStore {
        &mut *self.store
    }

    #[inline(always)]
    pub(crate) fn downcast<S: AnyStore>(&mut self) -> Option<&mut S> {
        let (is_same, store) = (self.type_id == TypeId::of::<S>(), &raw mut *self.store);
        // SAFETY: T1, and the reference borrows `self` uniquely.
        is_same.then(|| unsafe { &mut *store.cast::<S>() })
    }
}
