//! A list of things that end without saying so.

use std::collections::LinkedList;

/// How many items are looked at for each that is added. With more than one, the ended stay in
/// proportion to the rest.
const CHECKED: usize = 4;

/// Each addition drops a few items that have ended, so that none has to look at them all.
pub(crate) struct PrunedList<T>(LinkedList<T>);

impl<T> PrunedList<T> {
    /// Gives back the items that it has found to have ended, for the caller to drop after its lock.
    pub(crate) fn push(&mut self, item: T, has_ended: impl Fn(&T) -> bool) -> Vec<T> {
        let mut ended = Vec::new();
        for _ in 0..CHECKED.min(self.0.len()) {
            match self.0.pop_front() {
                Some(old) if !has_ended(&old) => self.0.push_back(old),
                old => ended.extend(old),
            }
        }
        self.0.push_back(item);
        ended
    }

    pub(crate) fn take(&mut self) -> LinkedList<T> {
        std::mem::take(&mut self.0)
    }
}

impl<T> Default for PrunedList<T> {
    fn default() -> PrunedList<T> {
        PrunedList(LinkedList::new())
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn ended_items_do_not_pile_up_behind_one_that_lasts() {
        let (mut list, looks) = (PrunedList::default(), Cell::new(0));
        for item in 0..100_000 {
            list.push(item, |&item| {
                looks.set(looks.get() + 1);
                item >= 1000
            });
            assert!(looks.take() <= CHECKED && list.0.len() < 1500);
        }
        assert_eq!(list.take().into_iter().filter(|&item| item < 1000).count(), 1000);
    }
}
