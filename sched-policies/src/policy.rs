use std::any::Any;

use crate::{
    Constraint, Cx, Offer, Pick, Refusal, Run, Spawn, Thread, ThreadId, Time, Urgency, Why,
};

/// Decides which thread runs.
///
/// The runtime calls a policy with the scheduler's lock held, so every method must be quick and
/// must not call into the runtime. A policy that panics, picks a thread that is not ready, or
/// leaves ready threads stranded is reported and replaced by the default; in simulation the run
/// fails.
///
/// If ranking is all that yours does, use [`from_rank`](crate::from_rank). Otherwise
/// [`ReadyQueue`](crate::ReadyQueue) does most of the bookkeeping.
pub trait Policy: Send + 'static {
    /// The urgency of a message with `constraint` at `thread`. It is asked when the message
    /// arrives, again if the thread's profile changes, and with an empty constraint for a thread
    /// that has no message.
    fn rank(&self, thread: Thread<'_>, constraint: &Constraint) -> Urgency;

    /// `thread` is ready. Keep it until it is picked or removed.
    fn enqueue(&mut self, thread: Thread<'_>, why: Why, cx: &mut Cx<'_>);

    /// Forget the ready `thread` without running it.
    fn remove(&mut self, thread: Thread<'_>, cx: &mut Cx<'_>);

    /// Gives up a ready thread to run on the offered processor.
    ///
    /// A policy may leave the processor idle while threads are ready, if it has set an
    /// [alarm](Cx::alarm_at) or another thread is running.
    fn pick(&mut self, offer: &Offer<'_>, cx: &mut Cx<'_>) -> Option<Pick>;

    /// The thread that [`pick`](Policy::pick) would choose now.
    fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId>;

    /// The name that traces and reports use.
    fn name(&self) -> &str {
        "custom"
    }

    /// Whether `ready` should take the processor from `running` at time `at`. By default, it
    /// should if it outranks it.
    #[inline]
    fn preempts(&self, ready: Thread<'_>, running: Thread<'_>, at: Time) -> bool {
        let _ = at;
        ready.urgency().outranks(running.urgency())
    }

    /// From when `ready` is a reason to end the [slice among equals](Pick::slice_among_equals) of `running`,
    /// once that is over. By default it always is if their urgencies are equal, and otherwise never.
    #[inline]
    fn contests_from(&self, ready: Thread<'_>, running: Thread<'_>) -> Time {
        if ready.urgency() == running.urgency() { Time::ZERO } else { Time::NEVER }
    }

    /// The urgency, the weight or the profile of `thread`, which is ready, has changed. By default
    /// it is enqueued afresh.
    fn changed(&mut self, thread: Thread<'_>, cx: &mut Cx<'_>) {
        self.remove(thread, cx);
        self.enqueue(thread, Why::Changed, cx);
    }

    /// Whether the policy needs [`ran`](Policy::ran) for every run and an exact [`Cx::now`], at the price of a
    /// clock reading for each decision. It is asked once. The default is `false`.
    fn is_timed(&self) -> bool {
        false
    }

    /// Whether the policy shares time by [`Thread::weight`], so that a thread that waits should lend
    /// its weight to the one that it waits for. It is asked once. The default is `false`.
    fn is_proportional(&self) -> bool {
        false
    }

    /// The application has passed `note` to `Handle::tell_policy`.
    fn told(&mut self, note: &dyn Any, cx: &mut Cx<'_>) {
        let _ = (note, cx);
    }

    /// `thread` has left its processor. A policy that is not [timed](Policy::is_timed) is told only of runs that
    /// stand out: of over 2 µs, or up to 256 µs while steps have been shorter than that.
    fn ran(&mut self, thread: Thread<'_>, run: &Run, cx: &mut Cx<'_>) {
        let _ = (thread, run, cx);
    }

    /// The time given to [`Cx::alarm_at`] has come.
    fn alarm(&mut self, cx: &mut Cx<'_>) {
        let _ = cx;
    }

    /// `thread` is being spawned. This comes before any other call about it.
    ///
    /// # Errors
    /// A refusal fails the spawn.
    fn admit(
        &mut self,
        thread: Thread<'_>,
        spawn: &Spawn<'_>,
        cx: &mut Cx<'_>,
    ) -> Result<(), Refusal> {
        let _ = (thread, spawn, cx);
        Ok(())
    }

    /// `thread` has ended, and its [index](ThreadId::index) may be used again.
    fn exited(&mut self, thread: Thread<'_>, cx: &mut Cx<'_>) {
        let _ = (thread, cx);
    }
}

impl<P: Policy> From<P> for Box<dyn Policy> {
    fn from(policy: P) -> Self {
        Box::new(policy)
    }
}

impl std::fmt::Debug for dyn Policy {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Policy").field(&self.name()).finish()
    }
}
