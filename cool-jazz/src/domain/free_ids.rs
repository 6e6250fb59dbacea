use std::collections::BTreeSet;
use std::ops::Range;

/// The ids of a range that no kernel thread has. The lowest is used first.
pub(crate) struct FreeIds {
    unused: Range<usize>,
    released: BTreeSet<usize>,
}

impl FreeIds {
    pub(crate) fn new(ids: Range<usize>) -> FreeIds {
        FreeIds { unused: ids, released: BTreeSet::new() }
    }

    pub(crate) fn len(&self) -> usize {
        self.unused.len() + self.released.len()
    }

    pub(crate) fn first(&self) -> Option<usize> {
        self.released.first().copied().or(self.unused.clone().next())
    }

    pub(crate) fn take_first(&mut self) {
        self.released.pop_first().or_else(|| self.unused.next());
    }

    pub(crate) fn release(&mut self, id: usize) {
        self.released.insert(id);
    }
}
