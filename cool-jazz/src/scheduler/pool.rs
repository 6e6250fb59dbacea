use std::marker::PhantomData;
use std::num::NonZeroU32;
use std::ops::{Index, IndexMut};

/// Records addressed by small ids. The slot freed last is used first, while it is still in cache.
///
/// A released record stays in place until its slot is used again, under the lock. So whoever
/// releases one must first take out anything whose destructor is a user's.
pub(super) struct Pool<T> {
    records: Vec<T>,
    free: Vec<Id<T>>,
}

pub(crate) struct Id<T>(NonZeroU32, PhantomData<fn() -> T>);

impl<T> Pool<T> {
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

    /// As [`Pool::reuse`], unless the pool would have to grow.
    #[inline(always)]
    pub(super) fn take_spare(&mut self) -> Option<Id<T>> {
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
        self.free.push(id);
    }

    #[cold]
    fn grow(&mut self, record: T) -> Id<T> {
        self.records.push(record);
        Self::id_of(self.records.len())
    }

    fn id_of(number: usize) -> Id<T> {
        let number = u32::try_from(number).ok().and_then(NonZeroU32::new);
        Id(number.expect("a pool holds fewer than 2^32 records"), PhantomData)
    }

    #[inline]
    pub(super) fn pair(&mut self, a: Id<T>, b: Id<T>) -> [&mut T; 2] {
        let indices = [a, b].map(|id| id.0.get() as usize - 1);
        self.records.get_disjoint_mut(indices).expect("the two records differ")
    }

    pub(super) fn get(&self, id: Id<T>) -> Option<&T> {
        self.records.get(id.0.get() as usize - 1)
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

impl<T> Default for Pool<T> {
    fn default() -> Self {
        Pool { records: Vec::new(), free: Vec::new() }
    }
}

impl<T> Index<Id<T>> for Pool<T> {
    type Output = T;

    #[inline]
    fn index(&self, id: Id<T>) -> &T {
        &self.records[id.0.get() as usize - 1]
    }
}

impl<T> IndexMut<Id<T>> for Pool<T> {
    #[inline]
    fn index_mut(&mut self, id: Id<T>) -> &mut T {
        &mut self.records[id.0.get() as usize - 1]
    }
}

impl<T> Id<T> {
    pub(super) fn numbered(number: u32) -> Option<Id<T>> {
        Some(Id(NonZeroU32::new(number)?, PhantomData))
    }

    pub(super) fn number(self) -> u32 {
        self.0.get()
    }

    /// The same number as an id of another pool, for code that does not know a record's type.
    #[inline]
    pub(super) fn cast<U>(self) -> Id<U> {
        Id(self.0, PhantomData)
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
        self.0 == other.0
    }
}

impl<T> Eq for Id<T> {}

impl<T> std::fmt::Debug for Id<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}
