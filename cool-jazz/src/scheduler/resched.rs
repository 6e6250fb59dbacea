//! What the next unlock has to see to. Every table whose changes can affect that takes a [`Resched`]
//! in the methods that change it, so no caller can forget to note one.

#[derive(Default)]
pub(super) struct Resched {
    /// Something has happened that may change which processors should be woken or interrupted.
    is_requested: bool,
    fast_mode: Option<FastMode>,
    hints: WakeHints,
}

/// While one processor passes short messages about, every unlock would come to the same conclusion.
/// In *fast mode* that processor's own dispatches, and wakes that preempt nobody, request nothing.
#[derive(Clone, Copy)]
pub(super) struct FastMode {
    pub(super) processor: u16,
    /// Somebody will look at the threads that wait for the processor.
    pub(super) may_wait: bool,
}

/// What has happened that may concern an idle processor.
#[derive(Clone, Copy, Default)]
pub(crate) struct WakeHints {
    /// Ready threads should not wait for the hand-off time, as when a timer made them ready.
    pub(crate) is_wake_immediate: bool,
    /// There may be a timer that no processor would notice in time.
    pub(crate) needs_timer_check: bool,
}

impl Resched {
    #[inline(always)]
    pub(super) fn is_requested(&self) -> bool {
        self.is_requested
    }

    #[inline(always)]
    pub(super) fn fast_mode(&self) -> Option<FastMode> {
        self.fast_mode
    }

    pub(super) fn hints(&self) -> WakeHints {
        self.hints
    }

    #[inline(always)]
    pub(super) fn request_if(&mut self, is_needed: bool) {
        self.is_requested |= is_needed;
    }

    #[inline(always)]
    pub(super) fn request(&mut self) {
        self.is_requested = true;
    }

    /// Requests one, and takes nothing for granted until then.
    #[inline(always)]
    pub(super) fn request_in_full(&mut self) {
        (self.is_requested, self.fast_mode) = (true, None);
    }

    /// Also has it checked that some processor will notice the next timer.
    #[inline(always)]
    pub(super) fn request_timer_check(&mut self) {
        self.hints.needs_timer_check = true;
        self.request_in_full();
    }

    pub(super) fn request_immediate_wake(&mut self) {
        (self.hints.is_wake_immediate, self.is_requested) = (true, true);
    }

    /// Puts back earlier hints, after a thread has set a timer of its own. That is of no use to it
    /// before its step ends, and a dispatch follows.
    pub(super) fn restore_hints(&mut self, hints: WakeHints) {
        self.hints = hints;
    }

    #[inline(always)]
    pub(super) fn take_hints(&mut self) -> WakeHints {
        std::mem::take(&mut self.hints)
    }

    #[inline(always)]
    pub(super) fn set_fast_mode(&mut self, fast_mode: Option<FastMode>) {
        self.fast_mode = fast_mode;
    }

    /// The unlock has seen to everything.
    #[inline(always)]
    pub(super) fn clear(&mut self) {
        self.is_requested = false;
    }
}
