//! A box that is downcast without a virtual call, which is a tenth of the cost of a message.
//!
//! T1. `type_id` is that of the value in the box. Neither changes, since the box itself is never lent.

#![allow(unsafe_code)]

use std::any::{Any, TypeId};

use cool_jazz_collections::pooled;

use super::AnyStore;

pub(crate) struct TaggedStore {
    type_id: TypeId,
    store: pooled::Box<dyn Any + Send>,
    as_store: fn(&mut TaggedStore) -> &mut dyn AnyStore,
}

impl TaggedStore {
    pub(crate) fn new<S: AnyStore>(store: S) -> TaggedStore {
        TaggedStore {
            type_id: TypeId::of::<S>(),
            store: pooled::Box::erased(store),
            as_store: |it| it.downcast::<S>().expect("it was made with that type"),
        }
    }

    #[inline(always)]
    pub(crate) fn erased(&mut self) -> &mut dyn AnyStore {
        (self.as_store)(self)
    }

    #[inline(always)]
    pub(crate) fn is<S: AnyStore>(&self) -> bool {
        self.type_id == TypeId::of::<S>()
    }

    #[inline(always)]
    pub(crate) fn downcast<S: AnyStore>(&mut self) -> Option<&mut S> {
        let (is_same, store) = (self.is::<S>(), &raw mut *self.store);
        // SAFETY: T1, and the reference borrows `self` uniquely.
        is_same.then(|| unsafe { &mut *store.cast::<S>() })
    }
}
