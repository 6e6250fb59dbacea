use std::fmt;
use std::marker::PhantomData;
use std::num::NonZeroU32;
use std::ops::{Index, IndexMut};

use crate::array::{Array, per_page};
use crate::count;
use crate::pooled::{Box, Vec};

/// Records addressed by small ids. The slot freed last is used first, while it is still in cache,
/// and the first page before any other, so that the others empty when a backlog ends.
///
/// A released record stays in place until its slot is used again or its page is given back, under
/// the lock. So whoever releases one must first take out anything that frees memory when dropped.
pub struct Slab<K, T> {
    first: Page<T>,
    rest: Option<Box<Pages<T>>>,
    #[cfg(debug_assertions)]
    last_generation: u32,
    key: PhantomData<fn() -> K>,
}

struct Pages<T> {
    all: Array<Page<T>>,
    /// Those that are not full.
    open: Array<u32>,
    len: usize,
}

struct Page<T> {
    records: Vec<T>,
    /// The numbers of the released ones.
    free: Vec<NonZeroU32>,
    /// Zero for a released one.
    #[cfg(debug_assertions)]
    generations: Vec<u32>,
}

/// `K` tells the ids of one slab from those of another. In a debug build, using one after its record
/// has been released is a panic.
pub struct Id<K> {
    number: NonZeroU32,
    /// Zero if it is not known.
    #[cfg(debug_assertions)]
    generation: u32,
    key: PhantomData<fn() -> K>,
}

const RELEASED: &str = "an id is not used after its record has been released";

impl<K, T> Slab<K, T> {
    const PER_PAGE: usize = per_page::<T>();

    pub const fn new() -> Slab<K, T> {
        Slab {
            first: Page::new(),
            rest: None,
            #[cfg(debug_assertions)]
            last_generation: 0,
            key: PhantomData,
        }
    }

    #[inline]
    pub fn insert(&mut self, record: T) -> Id<K> {
        let mut record = Some(record);
        let id = self.reuse(|| record.take().expect("it is asked for once"));
        if let Some(record) = record {
            self[id] = record;
        }
        id
    }

    /// A slot with whatever record it last held, or else a `fresh` one, to be filled in place.
    #[inline(always)]
    pub fn reuse(&mut self, fresh: impl FnOnce() -> T) -> Id<K> {
        self.take_free().unwrap_or_else(|| self.reuse_slow(fresh))
    }

    /// As [`Slab::reuse`], if the first page has a released slot.
    #[inline(always)]
    pub fn take_free(&mut self) -> Option<Id<K>> {
        self.first.free.pop().map(|number| self.issue(number))
    }

    #[inline(always)]
    #[cfg_attr(debug_assertions, track_caller)]
    pub fn release(&mut self, id: Id<K>) {
        let index = self.index_of(id);
        #[cfg(debug_assertions)]
        self.set_generation(index, 0);
        match index < Self::PER_PAGE {
            true => self.first.free.push(id.number),
            false => self.release_paged(id.number),
        }
    }

    /// Whatever is in the slot of `id`, which may have been released or used again.
    #[inline(always)]
    pub fn get(&self, id: Id<K>) -> Option<&T> {
        self.at(id.index())
    }

    /// Whatever is in the slot with `index`.
    #[inline(always)]
    pub fn at(&self, index: usize) -> Option<&T> {
        count::access();
        self.first.records.get(index).or_else(|| Pages::get(&self.rest, index))
    }

    #[inline(always)]
    pub fn at_mut(&mut self, index: usize) -> Option<&mut T> {
        count::access();
        self.first.records.get_mut(index).or_else(|| Pages::get_mut(&mut self.rest, index))
    }

    /// As [`Slab::at`], for a slot that exists.
    #[inline(always)]
    pub fn live(&self, index: usize) -> &T {
        count::access();
        self.first.records.get(index).unwrap_or_else(|| Pages::live(&self.rest, index))
    }

    #[inline(always)]
    pub fn live_mut(&mut self, index: usize) -> &mut T {
        count::access();
        self.first.records.get_mut(index).unwrap_or_else(|| Pages::live_mut(&mut self.rest, index))
    }

    /// # Panics
    /// If the two are the same.
    #[inline(always)]
    pub fn pair(&mut self, a: Id<K>, b: Id<K>) -> [&mut T; 2] {
        self.pair_at(self.index_of(a), self.index_of(b)).expect("the two records differ")
    }

    /// `None` unless both slots exist and they differ.
    #[inline(always)]
    pub fn pair_at(&mut self, a: usize, b: usize) -> Option<[&mut T; 2]> {
        count::access();
        match a < self.first.records.len() && b < self.first.records.len() {
            true => self.first.records.get_disjoint_mut([a, b]).ok(),
            false => self.pair_paged(a, b),
        }
    }

    /// One record to change, and perhaps another to read.
    #[inline(always)]
    pub fn with_other(&mut self, id: Id<K>, other: Option<Id<K>>) -> (&mut T, Option<&T>) {
        match other {
            None => (&mut self[id], None),
            Some(other) => {
                let [record, other] = self.pair(id, other);
                (record, Some(other))
            }
        }
    }

    pub fn len(&self) -> usize {
        self.first.len() + self.rest.as_ref().map_or(0, |rest| rest.len)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether the slot with `index` lies in a page that is given back once it is empty.
    #[inline(always)]
    pub fn is_paged(&self, index: usize) -> bool {
        index >= Self::PER_PAGE
    }

    /// No slot has this index or a higher one. A scan up to it can be left and taken up again.
    pub fn end(&self) -> usize {
        self.first.records.len() + self.rest.as_ref().map_or(0, |it| it.all.len() * Self::PER_PAGE)
    }

    #[inline(never)]
    fn reuse_slow(&mut self, fresh: impl FnOnce() -> T) -> Id<K> {
        let number = match self.first.records.len() < Self::PER_PAGE {
            true => self.first.add(0, fresh()),
            false => {
                let new = || Box::new(Pages { all: Array::new(), open: Array::new(), len: 0 });
                self.rest.get_or_insert_with(new).reuse(fresh)
            }
        };
        self.issue(number)
    }

    #[inline(never)]
    fn release_paged(&mut self, number: NonZeroU32) {
        let (rest, at) = (
            self.rest.as_deref_mut().expect(RELEASED),
            (number.get() as usize - 1) / Self::PER_PAGE - 1,
        );
        let page = &mut rest.all[at];
        if page.len() == Self::PER_PAGE {
            rest.open.push(at as u32);
        }
        page.free.push(number);
        if page.len() == 0 {
            *page = Page::new();
        }
        rest.len -= 1;
    }

    #[cold]
    fn pair_paged(&mut self, a: usize, b: usize) -> Option<[&mut T; 2]> {
        let (all, offsets) = (&mut self.rest.as_mut()?.all, [a, b].map(|it| it % Self::PER_PAGE));
        let [for_a, for_b] = match [a, b].map(|it| it / Self::PER_PAGE) {
            [0, 0] => return None,
            [a, b] if a == b => return all.get_mut(a - 1)?.records.get_disjoint_mut(offsets).ok(),
            [0, b] => [&mut self.first, all.get_mut(b - 1)?],
            [a, 0] => [all.get_mut(a - 1)?, &mut self.first],
            [a, b] => all.pair(a - 1, b - 1)?,
        };
        Some([for_a.records.get_mut(offsets[0])?, for_b.records.get_mut(offsets[1])?])
    }

    #[inline(always)]
    fn issue(&mut self, number: NonZeroU32) -> Id<K> {
        #[cfg(debug_assertions)]
        {
            self.last_generation = self.last_generation.checked_add(1).unwrap_or(1);
            self.set_generation(number.get() as usize - 1, self.last_generation);
        }
        Id {
            number,
            #[cfg(debug_assertions)]
            generation: self.last_generation,
            key: PhantomData,
        }
    }

    #[inline(always)]
    #[cfg_attr(debug_assertions, track_caller)]
    fn index_of(&self, id: Id<K>) -> usize {
        #[cfg(debug_assertions)]
        {
            let page = match (id.index() / Self::PER_PAGE).checked_sub(1) {
                None => &self.first,
                Some(page) => {
                    self.rest.as_ref().and_then(|it| it.all.uncounted(page)).expect(RELEASED)
                }
            };
            let present = page.generations.get(id.index() % Self::PER_PAGE).copied().unwrap_or(0);
            assert!(present != 0 && (id.generation == present || id.generation == 0), "{RELEASED}");
        }
        id.index()
    }

    #[cfg(debug_assertions)]
    fn set_generation(&mut self, index: usize, generation: u32) {
        let page = match (index / Self::PER_PAGE).checked_sub(1) {
            None => &mut self.first,
            Some(page) => {
                self.rest.as_mut().and_then(|it| it.all.uncounted_mut(page)).expect(RELEASED)
            }
        };
        page.generations[index % Self::PER_PAGE] = generation;
    }
}

impl<T> Pages<T> {
    #[cold]
    #[inline(never)]
    fn get(pages: &Option<Box<Pages<T>>>, index: usize) -> Option<&T> {
        pages
            .as_ref()?
            .all
            .uncounted((index / per_page::<T>()).checked_sub(1)?)?
            .records
            .get(index % per_page::<T>())
    }

    #[cold]
    #[inline(never)]
    fn get_mut(pages: &mut Option<Box<Pages<T>>>, index: usize) -> Option<&mut T> {
        pages
            .as_mut()?
            .all
            .uncounted_mut((index / per_page::<T>()).checked_sub(1)?)?
            .records
            .get_mut(index % per_page::<T>())
    }

    #[cold]
    #[inline(never)]
    fn live(pages: &Option<Box<Pages<T>>>, index: usize) -> &T {
        Pages::get(pages, index).expect(RELEASED)
    }

    #[cold]
    #[inline(never)]
    fn live_mut(pages: &mut Option<Box<Pages<T>>>, index: usize) -> &mut T {
        Pages::get_mut(pages, index).expect(RELEASED)
    }

    fn reuse(&mut self, fresh: impl FnOnce() -> T) -> NonZeroU32 {
        let at = self.open.last().copied().unwrap_or_else(|| {
            self.open.push(self.all.len() as u32);
            self.all.push(Page::new());
            self.open[0]
        }) as usize;
        let page = &mut self.all[at];
        if page.records.is_empty() {
            // Otherwise one piece of work could have the free lists of many pages grow at once.
            (page.records, page.free) =
                (Vec::with_capacity(per_page::<T>()), Vec::with_capacity(per_page::<T>()));
        }
        let number = page.free.pop().unwrap_or_else(|| page.add(at + 1, fresh()));
        if page.len() == per_page::<T>() {
            self.open.pop();
        }
        self.len += 1;
        number
    }
}

impl<T> Page<T> {
    const fn new() -> Page<T> {
        Page {
            records: Vec::new(),
            free: Vec::new(),
            #[cfg(debug_assertions)]
            generations: Vec::new(),
        }
    }

    fn len(&self) -> usize {
        self.records.len() - self.free.len()
    }

    /// `before` pages come before this one.
    fn add(&mut self, before: usize, record: T) -> NonZeroU32 {
        self.records.push_within(record, per_page::<T>());
        #[cfg(debug_assertions)]
        self.generations.push(0);
        let number = u32::try_from(before * per_page::<T>() + self.records.len());
        number.ok().and_then(NonZeroU32::new).expect("a slab holds fewer than 2^32 records")
    }
}

impl<K, T> Default for Slab<K, T> {
    fn default() -> Self {
        Slab::new()
    }
}

impl<K, T> Index<Id<K>> for Slab<K, T> {
    type Output = T;

    #[inline(always)]
    #[cfg_attr(debug_assertions, track_caller)]
    fn index(&self, id: Id<K>) -> &T {
        self.live(self.index_of(id))
    }
}

impl<K, T> IndexMut<Id<K>> for Slab<K, T> {
    #[inline(always)]
    #[cfg_attr(debug_assertions, track_caller)]
    fn index_mut(&mut self, id: Id<K>) -> &mut T {
        self.live_mut(self.index_of(id))
    }
}

impl<K> Id<K> {
    /// The id of whichever record is in the slot with `number`.
    #[inline(always)]
    pub fn numbered(number: u32) -> Option<Id<K>> {
        Some(Id {
            number: NonZeroU32::new(number)?,
            #[cfg(debug_assertions)]
            generation: 0,
            key: PhantomData,
        })
    }

    #[inline(always)]
    pub fn number(self) -> u32 {
        self.number.get()
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        self.number.get() as usize - 1
    }
}

impl<K> Clone for Id<K> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K> Copy for Id<K> {}

impl<K> PartialEq for Id<K> {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        self.number == other.number
    }
}

impl<K> Eq for Id<K> {}

impl<K> fmt::Debug for Id<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reserve::PAGE_BYTES;

    #[cfg(debug_assertions)]
    #[test]
    #[should_panic = "has been released"]
    fn an_id_does_not_reach_the_next_record_in_its_slot() {
        let mut slab = Slab::<(), _>::new();
        let old = slab.insert(1);
        slab.release(old);
        assert_eq!(slab.insert(2), old);
        slab[old] = 3;
    }

    #[test]
    fn it_keeps_its_records_and_only_the_pages_that_hold_any() {
        const WORDS: usize = PAGE_BYTES / 8 / 5;
        let (mut slab, mut model) = (Slab::<(), [u64; WORDS]>::new(), vec![]);
        let mut random = crate::random_numbers();
        for serial in 0..3_000 {
            if random() % 10 < if serial % 300 < 120 { 7 } else { 2 } {
                model.push((slab.insert([serial; WORDS]), serial));
            } else if !model.is_empty() {
                slab.release(model.swap_remove(random() as usize % model.len()).0);
            }
            assert!(
                model.iter().all(|&(id, serial)| slab[id][0] == serial && id.index() < slab.end())
            );
            assert_eq!(slab.len(), model.len());
            if let [(a, of_a), .., (b, of_b)] = model[..] {
                assert_eq!(slab.pair(a, b).map(|it| it[0]), [of_a, of_b]);
            }
            for page in 1..slab.end() / 5 {
                let is_used = model.iter().any(|(id, _)| id.index() / 5 == page);
                assert_eq!(slab.at(5 * page).is_some(), is_used);
            }
        }
        assert!(slab.end() > 25);
    }
}
