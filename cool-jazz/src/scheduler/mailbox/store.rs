//! Where messages and answers lie while they wait. There is one store for each message type, so an
//! idle thread owns no buffer, and the rest of the scheduler is not generic.

mod tagged;

use std::any::{Any, TypeId};
use std::hash::{Hash, Hasher};

use cool_jazz_collections::{Slab, pooled};

pub(crate) use self::tagged::TaggedStore;
use crate::scheduler::ids::{Slot, StoreId, kind};

const BUCKETS: usize = 256;
const WRONG_TYPE: &str = "a port and its thread agree on the type of message";

pub(crate) struct Store<M>(Slab<kind::Message, Option<M>>);

/// A [`Store`] of any type. Messages pass in and out as `&mut Option<M>`.
pub(crate) trait AnyStore: Any + Send {
    fn put(&mut self, message: &mut dyn Any) -> Slot;
    fn take_into(&mut self, slot: Slot, message: &mut dyn Any);
    fn take_boxed(&mut self, slot: Slot) -> pooled::Box<dyn Any + Send>;
    fn get(&self, slot: Slot) -> &dyn Any;
}

impl<M: Send + 'static> Store<M> {
    #[inline(always)]
    pub(crate) fn of(store: &mut TaggedStore) -> &mut Store<M> {
        store.downcast().expect(WRONG_TYPE)
    }

    #[inline(always)]
    pub(crate) fn insert(&mut self, message: Option<M>) -> Slot {
        let id = self.0.reuse(|| None);
        // The slot is empty, so there is nothing to drop.
        std::mem::forget(std::mem::replace(&mut self.0[id], message));
        id
    }

    #[inline(always)]
    pub(crate) fn take(&mut self, slot: Slot) -> Option<M> {
        let message = self.0[slot].take();
        self.0.release(slot);
        message
    }
}

impl<M: Send + 'static> AnyStore for Store<M> {
    fn put(&mut self, message: &mut dyn Any) -> Slot {
        self.insert(message.downcast_mut::<Option<M>>().expect(WRONG_TYPE).take())
    }

    fn take_into(&mut self, slot: Slot, message: &mut dyn Any) {
        *message.downcast_mut().expect(WRONG_TYPE) = self.take(slot);
    }

    fn take_boxed(&mut self, slot: Slot) -> pooled::Box<dyn Any + Send> {
        pooled::Box::erased(self.take(slot))
    }

    fn get(&self, slot: Slot) -> &dyn Any {
        &self.0[slot]
    }
}

/// A hash table by type. A program has only so many types, and so it needs only so many buckets.
pub(crate) struct Stores {
    stores: pooled::Vec<Entry>,
    buckets: Box<[Option<StoreId>; BUCKETS]>,
}

/// Its size makes finding one a shift.
#[repr(align(64))]
struct Entry {
    store: TaggedStore,
    /// The next in its bucket.
    behind: Option<StoreId>,
}

impl Stores {
    #[inline]
    pub(crate) fn id_for<M: Send + 'static>(&mut self) -> StoreId {
        let mut hasher = IdentityHasher::default();
        TypeId::of::<M>().hash(&mut hasher);
        let bucket = hasher.finish() as usize % BUCKETS;
        let mut next = self.buckets[bucket];
        while let Some(id) = next {
            let Entry { store, behind } = &self.stores[id as usize];
            if store.is::<Store<M>>() {
                return id;
            }
            next = *behind;
        }
        self.add(bucket, TaggedStore::new(Store::<M>(Slab::default())))
    }

    #[inline(always)]
    pub(crate) fn tagged(&mut self, id: StoreId) -> &mut TaggedStore {
        &mut self.stores[id as usize].store
    }

    #[inline]
    pub(crate) fn get(&mut self, id: StoreId) -> &mut dyn AnyStore {
        self.tagged(id).erased()
    }

    #[cold]
    fn add(&mut self, bucket: usize, store: TaggedStore) -> StoreId {
        let id = self.stores.len() as StoreId;
        self.stores.push(Entry { store, behind: self.buckets[bucket].replace(id) });
        id
    }
}

impl Default for Stores {
    fn default() -> Stores {
        Stores {
            stores: pooled::Vec::new(),
            buckets: vec![None; BUCKETS].try_into().expect("it has that length"),
        }
    }
}

/// A type's id is a hash already.
#[derive(Default)]
struct IdentityHasher(u64);

impl Hasher for IdentityHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.0 = self.0.rotate_left(8) ^ u64::from(byte));
    }

    #[inline]
    fn write_u64(&mut self, hash: u64) {
        self.0 ^= hash;
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}
