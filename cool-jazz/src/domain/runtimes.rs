//! The living runtimes of the process, by tag, for wakes that come from outside them.
//!
//! Its locks are the standard library's. parking_lot's share a table with locks that a parked
//! handler may be inside.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, OnceLock, PoisonError, RwLock, Weak};

use super::Shared;
use super::address::Tag;
use crate::critical;
use crate::error::StartError;

const PAGE: usize = 256;
const PAGE_COUNT: usize = (1 << Tag::BITS) / PAGE;

/// It is written only as its own runtime begins and ends, so wakes do not wait for each other.
type Slot = RwLock<Weak<Shared>>;

static PAGES: [OnceLock<Box<[Slot]>>; PAGE_COUNT] = [const { OnceLock::new() }; PAGE_COUNT];
static TAGS: Mutex<Tags> = Mutex::new(Tags::NONE_USED);

/// A tag is used again as late as possible, so that an old waker seldom causes even a spurious wake.
struct Tags {
    next_unused: Option<Tag>,
    released: VecDeque<Tag>,
}

/// Keeps a runtime's tag from others.
pub(super) struct Registration(pub(super) Tag);

/// Builds a runtime's shared part with a tag that no living runtime has.
pub(super) fn register(
    build: impl FnOnce(Registration, Weak<Shared>) -> Shared,
) -> Result<Arc<Shared>, StartError> {
    let tag = with_tags(Tags::take)
        .ok_or_else(|| StartError::invalid("a process holds at most 65,535 runtimes"))?;
    let shared = Arc::new_cyclic(|own| build(Registration(tag), own.clone()));
    set(tag, Arc::downgrade(&shared));
    Ok(shared)
}

pub(super) fn find(tag: u16) -> Option<Arc<Shared>> {
    let slot = &PAGES[usize::from(tag) / PAGE].get()?[usize::from(tag) % PAGE];
    critical::run(|| slot.read().unwrap_or_else(PoisonError::into_inner).upgrade())
}

impl Drop for Registration {
    fn drop(&mut self) {
        set(self.0, Weak::new());
        with_tags(|tags| tags.released.push_back(self.0));
    }
}

impl Tags {
    const NONE_USED: Tags = Tags { next_unused: Some(Tag::MIN), released: VecDeque::new() };

    fn take(&mut self) -> Option<Tag> {
        let unused = self.next_unused.inspect(|tag| self.next_unused = tag.checked_add(1));
        unused.or_else(|| self.released.pop_front())
    }
}

fn with_tags<R>(work: impl FnOnce(&mut Tags) -> R) -> R {
    critical::run(|| work(&mut TAGS.lock().unwrap_or_else(PoisonError::into_inner)))
}

fn set(tag: Tag, runtime: Weak<Shared>) {
    let index = usize::from(tag.get());
    critical::run(|| {
        let page = PAGES[index / PAGE].get_or_init(|| (0..PAGE).map(|_| Slot::default()).collect());
        *page[index % PAGE].write().unwrap_or_else(PoisonError::into_inner) = runtime;
    });
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Runtime;

    #[test]
    fn a_tag_is_used_again_only_when_all_others_have_been() {
        let mut tags = Tags::NONE_USED;
        let first = tags.take().unwrap();
        tags.released.push_back(first);
        let rest: Vec<_> = std::iter::from_fn(|| tags.take()).map(Tag::get).collect();
        assert!(rest.into_iter().eq((2..=u16::MAX).chain([1])));
    }

    #[test]
    fn a_runtime_is_found_while_it_lives_and_leaves_nothing_behind() {
        let simulation = Runtime::builder().simulate(0).unwrap();
        let tag = simulation.shared.tag.get();
        assert!(Arc::ptr_eq(&find(tag).unwrap(), &simulation.shared));
        drop(simulation);
        let slot = &PAGES[usize::from(tag) / PAGE].get().unwrap()[usize::from(tag) % PAGE];
        assert!(slot.read().unwrap().ptr_eq(&Weak::new()));
    }
}
