use std::marker::PhantomData;
use std::num::NonZeroU32;
use std::ops::{Index, IndexMut};

/// Records addressed by small ids. The slot freed last is used first, while it is still in cache.
///
/// A released record stays in place until its slot is used again, under the lock. So whoever
/// releases one must first take out anything whose destructor is a user's.
pub(super) struct Slab<T> {
    records: Vec<T>,
    free: Vec<Id<T>>,
    /// How often each slot has been released.
    #[cfg(debug_assertions)]
    generations: Vec<u32>,
}

/// In a debug build, using one after its record has been released is a panic.
pub(crate) struct Id<T> {
    number: NonZeroU32,
    #[cfg(debug_assertions)]
    generation: u32,
    record: PhantomData<fn() -> T>,
}

impl<T> Slab<T> {
    #[inline]
    pub(super) fn insert(&mut self, record: T) -> Id<T> {
        match self.free.pop() {
            Some(id) => {
                self[id] = record;
                id
            }
            None => self.grow(record),
        }
    }

    /// The id that the next record will get.
    pub(super) fn next_id(&self) -> Id<T> {
        self.free.last().copied().unwrap_or_else(|| Self::id_of(self.records.len() + 1))
    }

    /// A slot with whatever record it last held, for the caller to fill in place.
    #[inline]
    pub(super) fn reuse(&mut self, fresh: impl FnOnce() -> T) -> Id<T> {
        self.free.pop().unwrap_or_else(|| self.grow(fresh()))
    }

    /// As [`Slab::reuse`], unless the slab would have to grow.
    #[inline(always)]
    pub(super) fn take_free(&mut self) -> Option<Id<T>> {
        self.free.pop()
    }

    /// One record to change, and perhaps another to read.
    #[inline(always)]
    pub(super) fn with_other(&mut self, id: Id<T>, other: Option<Id<T>>) -> (&mut T, Option<&T>) {
        match other {
            None => (&mut self[id], None),
            Some(other) => {
                let [record, other] = self.pair(id, other);
                (record, Some(other))
            }
        }
    }

    #[inline]
    pub(super) fn release(&mut self, id: Id<T>) {
        self.index_of(id);
        #[cfg(debug_assertions)]
        let id = {
            let generation = id.generation.wrapping_add(1);
            self.generations[id.index()] = generation;
            Id { generation, ..id }
        };
        self.free.push(id);
    }

    #[cold]
    fn grow(&mut self, record: T) -> Id<T> {
        self.records.push(record);
        #[cfg(debug_assertions)]
        self.generations.push(0);
        Self::id_of(self.records.len())
    }

    fn id_of(number: usize) -> Id<T> {
        let id = u32::try_from(number).ok().and_then(Id::numbered);
        id.expect("a slab holds fewer than 2^32 records")
    }

    #[inline(always)]
    #[cfg_attr(debug_assertions, track_caller)]
    fn index_of(&self, id: Id<T>) -> usize {
        #[cfg(debug_assertions)]
        assert_eq!(id.generation, self.generations[id.index()], "{id:?} has been released");
        id.index()
    }

    #[inline]
    pub(super) fn pair(&mut self, a: Id<T>, b: Id<T>) -> [&mut T; 2] {
        let indices = [a, b].map(|id| self.index_of(id));
        self.records.get_disjoint_mut(indices).expect("the two records differ")
    }

    /// Whatever is in the slot of `id`, which may have been released or used again.
    #[inline]
    pub(super) fn in_slot(&self, id: Id<T>) -> &T {
        &self.records[id.index()]
    }

    /// As [`Slab::in_slot`], for an id that may not even be of this slab.
    pub(super) fn get(&self, id: Id<T>) -> Option<&T> {
        self.records.get(id.index())
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.records.len() == self.free.len()
    }

    /// Every record, the released ones included.
    pub(super) fn all_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.records.iter_mut()
    }
}

impl<T> Default for Slab<T> {
    fn default() -> Self {
        Slab {
            records: Vec::new(),
            free: Vec::new(),
            #[cfg(debug_assertions)]
            generations: Vec::new(),
        }
    }
}

impl<T> Index<Id<T>> for Slab<T> {
    type Output = T;

    #[inline]
    #[cfg_attr(debug_assertions, track_caller)]
    fn index(&self, id: Id<T>) -> &T {
        &self.records[self.index_of(id)]
    }
}

impl<T> IndexMut<Id<T>> for Slab<T> {
    #[inline]
    #[cfg_attr(debug_assertions, track_caller)]
    fn index_mut(&mut self, id: Id<T>) -> &mut T {
        let index = self.index_of(id);
        &mut self.records[index]
    }
}

impl<T> Id<T> {
    /// The first id that the slot with `number` has.
    pub(super) fn numbered(number: u32) -> Option<Id<T>> {
        Some(Id {
            number: NonZeroU32::new(number)?,
            #[cfg(debug_assertions)]
            generation: 0,
            record: PhantomData,
        })
    }

    pub(super) fn number(self) -> u32 {
        self.number.get()
    }

    #[inline(always)]
    fn index(self) -> usize {
        self.number.get() as usize - 1
    }

    /// The same number as an id of another slab, for code that does not know a record's type.
    #[inline]
    pub(super) fn cast<U>(self) -> Id<U> {
        Id {
            number: self.number,
            #[cfg(debug_assertions)]
            generation: self.generation,
            record: PhantomData,
        }
    }
}

impl<T> Clone for Id<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Id<T> {}

impl<T> PartialEq for Id<T> {
    fn eq(&self, other: &Self) -> bool {
        self.number == other.number
    }
}

impl<T> Eq for Id<T> {}

impl<T> std::fmt::Debug for Id<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.number.fmt(f)
    }
}

#[cfg(debug_assertions)]
#[test]
#[should_panic = "has been released"]
fn an_id_does_not_reach_the_next_record_in_its_slot() {
    let mut slab = Slab::default();
    let old = slab.insert(1);
    slab.release(old);
    assert_eq!(slab.insert(2), old);
    slab[old] = 3;
}
