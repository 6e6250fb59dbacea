//! What follows the scheduler's decisions: a subscriber, the recorder, the statistics and the spans.
//! They read the other tables through a [`View`], and change none.

mod buffer;
mod counts;
mod notes;
mod observers;
mod queue;
mod translate;
mod view;

use cool_jazz_collections::pooled::Box;
use sched_policies::ThreadId;

pub(crate) use self::buffer::{Retention, TraceBuffer, WakeWhen};
pub(crate) use self::notes::Stall;
pub(super) use self::observers::Observers;
use self::queue::EventQueue;
pub(crate) use self::queue::{Event, EventKinds};
pub(super) use self::view::View;
use super::events::Decision;
use super::ids::EnvelopeId;

#[derive(Default)]
pub(super) struct Events {
    /// A subscriber listens, or there are observers.
    is_on: bool,
    pub(super) queue: EventQueue,
    /// They take no memory while they are unwanted.
    observers: Option<Box<Observers>>,
}

impl Events {
    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.is_on
    }

    #[inline(always)]
    pub(super) fn observers(&self) -> Option<&Observers> {
        self.observers.as_deref()
    }

    #[inline(always)]
    pub(super) fn observers_mut(&mut self) -> Option<&mut Observers> {
        self.observers.as_deref_mut()
    }

    pub(super) fn listen_to(&mut self, kinds: EventKinds) {
        self.queue.listen_to(kinds);
        self.is_on = self.queue.is_listened_to() || self.observers.is_some();
    }

    pub(super) fn start_observers(&mut self, view: &View<'_>) -> &mut Observers {
        self.is_on = true;
        self.observers.get_or_insert_with(|| Box::new(Observers::new(view)))
    }

    pub(super) fn take_unused_observers(&mut self) -> Option<Box<Observers>> {
        let unused = self.observers.take_if(|it| it.is_unused());
        self.is_on = self.queue.is_listened_to() || self.observers.is_some();
        unused
    }

    /// Where `what` is a constant, this becomes straight code for it alone.
    #[inline(always)]
    pub(super) fn record(
        &mut self,
        view: &mut View<'_>,
        id: ThreadId,
        envelope: Option<EnvelopeId>,
        what: Decision,
    ) {
        if self.queue.is_listened_to() {
            self.queue.push(view, id, envelope, what);
        }
        if let Some(observers) = &mut self.observers {
            observers.observe(view, id, envelope, what);
        }
    }
}
