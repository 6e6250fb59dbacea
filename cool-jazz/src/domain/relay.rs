//! Work that is asked for where no lock may be taken, and done by the watchdog.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, OnceLock, Weak};

use super::free_ids::FreeIds;
use crate::critical::{self, CriticalLock};
use crate::error::contain;

/// Ends the list. Slots are numbered from 1.
const NONE: u32 = 0;

pub(crate) trait Relayed: Send + Sync {
    /// Does what has been asked of it, if anything has.
    fn run_pending(&self);
}

/// The marked slots form a list, which is pushed to without a lock and taken as a whole. So the
/// work is for those that have asked, however many there are besides.
pub(crate) struct Relay {
    /// Each is twice as long as the one before, and never moves.
    segments: [OnceLock<Box<[Slot]>>; u32::BITS as usize],
    first_marked: AtomicU32,
    free: CriticalLock<FreeIds>,
}

#[derive(Clone, Copy)]
pub(crate) struct RelayId(u32);

struct Slot {
    relayed: CriticalLock<Option<Weak<dyn Relayed>>>,
    /// It is in the list, or about to be.
    is_marked: AtomicBool,
    next_marked: AtomicU32,
}

impl Default for Relay {
    fn default() -> Relay {
        let free = CriticalLock::new(FreeIds::new(1..u32::MAX as usize));
        Relay { segments: Default::default(), first_marked: NONE.into(), free }
    }
}

impl Relay {
    pub(crate) fn add(&self, relayed: Weak<dyn Relayed>) -> RelayId {
        let number = self.free.with(|free| free.first().inspect(|_| free.take_first()));
        let number = number.expect("memory runs out before the numbers do") as u32;
        let segment = &self.segments[number.ilog2() as usize];
        if segment.get().is_none() {
            let new = |_| Slot {
                relayed: CriticalLock::new(None),
                is_marked: false.into(),
                next_marked: NONE.into(),
            };
            let slots = (0..1usize << number.ilog2()).map(new).collect();
            // Another may have been quicker.
            drop(critical::run(|| segment.set(slots)));
        }
        self.slot(number).relayed.with(|slot| *slot = Some(relayed));
        RelayId(number)
    }

    /// A mark that is left causes one needless call for the slot's next user.
    pub(crate) fn remove(&self, id: RelayId) {
        drop(self.slot(id.0).relayed.with(Option::take));
        self.free.with(|free| free.release(id.0 as usize));
    }

    /// A signal handler may call it.
    pub(super) fn mark(&self, id: RelayId) {
        let slot = self.slot(id.0);
        if !slot.is_marked.swap(true, SeqCst) {
            let _ = self.first_marked.fetch_update(SeqCst, SeqCst, |first| {
                slot.next_marked.store(first, SeqCst);
                Some(id.0)
            });
        }
    }

    pub(crate) fn run(&self) {
        let mut number = self.first_marked.swap(NONE, SeqCst);
        while number != NONE {
            let slot = self.slot(number);
            number = slot.next_marked.load(SeqCst);
            slot.is_marked.store(false, SeqCst);
            let relayed: Option<Arc<_>> = slot.relayed.with(|it| it.as_ref()?.upgrade());
            relayed.into_iter().for_each(|relayed| contain(move || relayed.run_pending()));
        }
    }

    fn slot(&self, number: u32) -> &Slot {
        let segment =
            self.segments[number.ilog2() as usize].get().expect("the slot has been added");
        &segment[number as usize - segment.len()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Relayed for AtomicU32 {
        fn run_pending(&self) {
            self.fetch_add(1, SeqCst);
        }
    }

    fn add(relay: &Relay) -> (Arc<AtomicU32>, RelayId) {
        let runs = Arc::new(AtomicU32::new(0));
        (runs.clone(), relay.add(Arc::<AtomicU32>::downgrade(&runs)))
    }

    #[test]
    fn only_those_that_are_marked_are_run_and_each_once() {
        let relay = Relay::default();
        let all: Vec<_> = (0..10_000).map(|_| add(&relay)).collect();
        for index in [0, 9_999, 7, 0, 64] {
            relay.mark(all[index].1);
        }
        relay.remove(all[64].1);
        relay.run();
        relay.run();
        let runs = all.iter().map(|(runs, _)| runs.load(SeqCst)).enumerate();
        assert_eq!(runs.filter(|it| it.1 > 0).collect::<Vec<_>>(), [(0, 1), (7, 1), (9_999, 1)]);
        assert_eq!(add(&relay).1.0, all[64].1.0);
    }

    #[test]
    fn no_mark_is_lost_among_kernel_threads() {
        let relay = Relay::default();
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    let (runs, id) = add(&relay);
                    for round in 0..5_000 {
                        relay.mark(id);
                        while runs.load(SeqCst) == round {
                            relay.run();
                        }
                    }
                });
            }
        });
    }
}
