use std::sync::atomic::Ordering::SeqCst;

use super::AtomicU32;

/// How many effects are yet to set an activation's timer or its CPU.
pub(crate) struct PendingEffects(AtomicU32);

const QUEUED: u32 = 1;
const IN_PROGRESS: u32 = 1 << 15;
const ABANDONED: u32 = 1 << 31;

impl PendingEffects {
    pub(super) fn new() -> PendingEffects {
        PendingEffects(AtomicU32::new(0))
    }

    pub(super) fn add(&self) {
        self.0.fetch_add(QUEUED, SeqCst);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.load(SeqCst) == 0
    }

    /// The activation goes on without them. False while one is being performed.
    pub(crate) fn abandon(&self) -> bool {
        let abandon = |word| match word & !ABANDONED {
            0 => Some(0),
            QUEUED..IN_PROGRESS => Some(word | ABANDONED),
            _ => None,
        };
        self.0.fetch_update(SeqCst, SeqCst, abandon).is_ok()
    }

    /// Performs one, which is told whether the activation still waits for it.
    pub(crate) fn complete(&self, effect: impl FnOnce(bool)) {
        effect(self.0.fetch_add(IN_PROGRESS, SeqCst) & ABANDONED == 0);
        let rest =
            |word| Some(word - IN_PROGRESS - QUEUED).filter(|&it| it != ABANDONED).or(Some(0));
        let _ = self.0.fetch_update(SeqCst, SeqCst, rest);
    }
}
