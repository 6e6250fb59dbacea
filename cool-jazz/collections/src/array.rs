use std::fmt;
use std::ops::{Index, IndexMut};

use crate::count;
use crate::pooled::{Box, Vec};
use crate::reserve::PAGE_BYTES;

/// How many `T` a page holds. Small ones are rounded up, so that a list of their numbers fits too.
pub(crate) const fn per_page<T>() -> usize {
    match size_of::<T>() {
        0..=16 => PAGE_BYTES / 16,
        bytes if bytes < PAGE_BYTES => PAGE_BYTES / bytes,
        _ => 1,
    }
}

/// A vector in pages. Within its first page it is as quick as a plain one.
pub struct Array<T> {
    first: Vec<T>,
    /// None of them is empty, and all but the last are full.
    rest: Option<Box<Vec<Vec<T>>>>,
}

impl<T> Array<T> {
    const PER_PAGE: usize = per_page::<T>();

    pub const fn new() -> Array<T> {
        Array { first: Vec::new(), rest: None }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        match self.rest.as_ref().and_then(|rest| Some((rest.len(), rest.last()?))) {
            None => self.first.len(),
            Some((full, last)) => full * Self::PER_PAGE + last.len(),
        }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.first.is_empty()
    }

    #[inline]
    pub fn push(&mut self, value: T) {
        count::access();
        match self.first.len() < Self::PER_PAGE {
            true => self.first.push_within(value, Self::PER_PAGE),
            false => self.push_paged(value),
        }
    }

    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        count::access();
        if self.rest.is_none() { self.first.pop() } else { self.pop_paged() }
    }

    /// # Panics
    /// If there is no such element.
    pub fn swap_remove(&mut self, index: usize) -> T {
        assert!(index < self.len(), "{OUT_OF_BOUNDS}");
        let last = self.pop().expect(OUT_OF_BOUNDS);
        match self.get_mut(index) {
            Some(removed) => std::mem::replace(removed, last),
            None => last,
        }
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Option<&T> {
        count::access();
        self.uncounted(index)
    }

    #[inline(always)]
    pub fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        count::access();
        self.uncounted_mut(index)
    }

    /// For a collection on top of this one, which counts for itself.
    #[inline(always)]
    pub(crate) fn uncounted(&self, index: usize) -> Option<&T> {
        if let Some(value) = self.first.get(index) {
            return Some(value);
        }
        self.rest
            .as_ref()?
            .get((index / Self::PER_PAGE).checked_sub(1)?)?
            .get(index % Self::PER_PAGE)
    }

    #[inline(always)]
    pub(crate) fn uncounted_mut(&mut self, index: usize) -> Option<&mut T> {
        if let Some(value) = self.first.get_mut(index) {
            return Some(value);
        }
        let page = self.rest.as_mut()?.get_mut((index / Self::PER_PAGE).checked_sub(1)?)?;
        page.get_mut(index % Self::PER_PAGE)
    }

    #[inline]
    pub fn last(&self) -> Option<&T> {
        self.get(self.len().checked_sub(1)?)
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        (0..).map_while(|index| self.get(index))
    }

    /// The elements from `index` to the end of its page.
    #[inline(always)]
    pub(crate) fn run_from(&self, index: usize) -> Option<&[T]> {
        count::access();
        let page = match (index / Self::PER_PAGE).checked_sub(1) {
            None => &self.first,
            Some(page) => self.rest.as_ref()?.get(page)?,
        };
        page.get(index % Self::PER_PAGE..)
    }

    /// `None` unless both exist and they differ.
    pub(crate) fn pair(&mut self, a: usize, b: usize) -> Option<[&mut T; 2]> {
        let (pages, offsets) =
            ([a, b].map(|it| it / Self::PER_PAGE), [a, b].map(|it| it % Self::PER_PAGE));
        let rest = self.rest.as_deref_mut().map_or(&mut [][..], |rest| rest);
        let [for_a, for_b] = match pages {
            [0, 0] => return self.first.get_disjoint_mut(offsets).ok(),
            [a, b] if a == b => return rest.get_mut(a - 1)?.get_disjoint_mut(offsets).ok(),
            [0, b] => [&mut self.first, rest.get_mut(b - 1)?],
            [a, 0] => [rest.get_mut(a - 1)?, &mut self.first],
            [a, b] => rest.get_disjoint_mut([a - 1, b - 1]).ok()?,
        };
        Some([for_a.get_mut(offsets[0])?, for_b.get_mut(offsets[1])?])
    }

    #[inline(never)]
    fn push_paged(&mut self, value: T) {
        let rest = self.rest.get_or_insert_default();
        if rest.last().is_none_or(|last| last.len() == Self::PER_PAGE) {
            rest.push(Vec::with_capacity(Self::PER_PAGE));
        }
        rest.last_mut().expect("it has just been made").push(value);
    }

    #[inline(never)]
    fn pop_paged(&mut self) -> Option<T> {
        let rest = self.rest.as_mut()?;
        let value = rest.last_mut()?.pop();
        if rest.last()?.is_empty() {
            rest.pop();
        }
        self.rest.take_if(|rest| rest.is_empty());
        value
    }
}

const OUT_OF_BOUNDS: &str = "an index is within its array";

impl<T> Default for Array<T> {
    fn default() -> Array<T> {
        Array::new()
    }
}

impl<T> Index<usize> for Array<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, index: usize) -> &T {
        self.get(index).expect(OUT_OF_BOUNDS)
    }
}

impl<T> IndexMut<usize> for Array<T> {
    #[inline(always)]
    fn index_mut(&mut self, index: usize) -> &mut T {
        self.get_mut(index).expect(OUT_OF_BOUNDS)
    }
}

impl<T> Extend<T> for Array<T> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, values: I) {
        values.into_iter().for_each(|value| self.push(value));
    }
}

impl<T: fmt::Debug> fmt::Debug for Array<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

#[test]
fn agrees_with_a_vector_across_pages() {
    type Large = [u64; PAGE_BYTES / 8 / 5];
    let (mut array, mut model, mut random) =
        (Array::<Large>::new(), vec![], crate::random_numbers());
    for serial in 0..2_000 {
        let [a, b] = [(); 2].map(|()| random() as usize % (model.len() + 2));
        if random() % 10 < if serial % 200 < 100 { 7 } else { 2 } {
            array.push([serial; PAGE_BYTES / 8 / 5]);
            model.push(serial);
        } else if a < model.len() {
            assert_eq!(array.swap_remove(a)[0], model.swap_remove(a));
        }
        assert!(array.iter().map(|it| it[0]).eq(model.iter().copied()));
        assert_eq!(array.len(), model.len());
        assert_eq!(array.rest.as_ref().map_or(0, |it| it.len()), model.len().saturating_sub(1) / 5);
        let pair = model.get_disjoint_mut([a, b]).ok().map(|pair| pair.map(|it| *it));
        assert_eq!(array.pair(a, b).map(|pair| pair.map(|it| it[0])), pair);
    }
}
