//! A recording as the scheduler sees it: the ring, and when to wake whoever reads it.

use std::task::Waker;
use std::time::Duration;

use cool_jazz_collections::IdMap;
use sched_policies::{ThreadId, Time, host};

use super::notes::Notes;
use super::view::View;
use crate::records::format::{Class, Frame, ThreadNo};
use crate::records::{Ring, WorstMisses};
use crate::scheduler::deferred::{Deferred, DeferredList};

/// No more fit at the start of a block. Only a simulation has more.
const MAX_SEAT_FRAMES: usize = 64;

pub(crate) struct TraceBuffer {
    pub(crate) ring: Ring,
    retention: Retention,
    /// The block in which each slot was last declared, and its generation then.
    declared: IdMap<(u64, u32)>,
    processors: usize,
    pub(crate) misses: WorstMisses,
    /// Something has come that its reader has to write.
    has_data: bool,
    reader: Option<(Waker, WakeWhen)>,
}

/// What goes from the ring to a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Retention {
    Nothing,
    Everything,
    WorstMiss,
}

/// What a trace buffer's reader waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WakeWhen {
    Data,
    /// Events will soon be lost, unless it reads.
    Pressure,
}

impl TraceBuffer {
    pub(crate) fn new(mut ring: Ring, retention: Retention) -> TraceBuffer {
        ring.keep_from((retention == Retention::Everything).then_some(1));
        let declared = IdMap::new();
        TraceBuffer {
            ring,
            retention,
            declared,
            processors: 0,
            misses: WorstMisses::new(Time::NEVER),
            has_data: false,
            reader: None,
        }
    }

    /// Has `reader` woken once. False, with nothing done, if there is no need to wait.
    pub(crate) fn wait(&mut self, reader: &Waker, until: WakeWhen) -> bool {
        let must_wait = !self.has_come(until);
        self.reader = must_wait.then(|| (reader.clone(), until));
        must_wait
    }

    pub(crate) fn take_has_data(&mut self) -> bool {
        self.ring.interrupt();
        std::mem::take(&mut self.has_data)
    }

    /// The history of a miss has been copied.
    pub(crate) fn release_history(&mut self) {
        self.ring.keep_from(None);
        if self.has_data {
            self.ring.keep_history();
        }
    }

    pub(super) fn note_miss(&mut self, lateness: Duration, deferred: &mut DeferredList) {
        if self.retention == Retention::WorstMiss && self.misses.note(lateness) {
            self.has_data = true;
            self.ring.keep_history();
            self.wake_reader_if_due(deferred);
        }
    }

    fn has_come(&self, until: WakeWhen) -> bool {
        match until {
            WakeWhen::Data => self.has_data,
            WakeWhen::Pressure => self.ring.is_under_pressure() || self.misses.is_behind(),
        }
    }

    #[cold]
    fn wake_reader_if_due(&mut self, deferred: &mut DeferredList) {
        if self.reader.as_ref().is_some_and(|&(_, until)| self.has_come(until)) {
            deferred.extend(self.reader.take().map(|(reader, _)| Deferred::Wake(reader)));
        }
    }

    /// Makes it ready for one event. False if it has no room.
    #[inline(always)]
    pub(super) fn begin_event(&mut self, view: &mut View<'_>, notes: &mut Notes) -> bool {
        let is_ready = self.ring.is_ready() && !self.misses.is_period_over(view.now);
        if !is_ready && !self.prepare(view, notes) {
            return false;
        }
        if self.ring.set_time(view.now) && self.processors != view.run_queue.active() {
            self.record_processors(view);
        }
        true
    }

    /// How it refers to `id`, which it declares once in each block.
    #[inline(always)]
    pub(super) fn thread_no(&mut self, view: &View<'_>, id: ThreadId) -> ThreadNo {
        if self.declared.get(id.index()) != Some(&(self.ring.head(), id.generation())) {
            self.declare_thread(view, id);
        }
        ThreadNo(id.index() as u32)
    }

    pub(super) fn forget_thread(&mut self, id: ThreadId) {
        self.declared.remove(id.index());
    }

    #[cold]
    fn prepare(&mut self, view: &mut View<'_>, notes: &mut Notes) -> bool {
        // A period begins with a block, so that its trace can leave out earlier misses.
        if self.misses.is_period_over(view.now) {
            self.begin_block(view, notes);
            self.misses.begin_period(view.now, self.ring.head());
        }
        let has_room = self.ring.resume() || self.begin_block(view, notes);
        self.has_data |= self.retention == Retention::Everything;
        self.wake_reader_if_due(view.deferred);
        has_room
    }

    #[inline(never)]
    fn declare_thread(&mut self, view: &View<'_>, id: ThreadId) {
        let tcb = &view.threads[id];
        self.declared.insert(id.index(), (self.ring.head(), id.generation()));
        self.ring.frame(Frame::Thread {
            slot: id.index() as u32,
            generation: id.generation(),
            priority: tcb.record.profile.priority(),
            affinity: tcb.record.affinity,
            is_preemptible: tcb.is_preemptible,
            name: tcb.name.as_deref(),
        });
        let (profile, capacity) = (&tcb.record.profile, tcb.record.view().capacity());
        let (budget, period) = profile.custom().map(host::reservation).unwrap_or_default();
        self.ring.frame(Frame::Profile {
            thread: ThreadNo(id.index() as u32),
            weight: profile.weight(),
            capacity: tcb.mailbox.exists().then(|| capacity.try_into().unwrap_or(u32::MAX)),
            is_by_urgency: tcb.mailbox.is_ordered(),
            late: tcb.mailbox.late.into(),
            class: profile.custom().map(host::class_name).and_then(Class::named),
            budget,
            period,
        });
    }

    fn begin_block(&mut self, view: &View<'_>, notes: &mut Notes) -> bool {
        let has_begun = self.ring.advance();
        if has_begun {
            self.ring.set_time(view.now);
            self.record_processors(view);
            for (p, processor) in
                view.run_queue.processors().iter().enumerate().take(MAX_SEAT_FRAMES)
            {
                let Some(id) = processor.running() else { continue };
                let (thread, tcb) = (self.thread_no(view, id), &view.threads[id]);
                let message = tcb.current_message.map(|current| notes.number(current));
                let rank = tcb.record.urgency.into();
                self.ring.frame(Frame::Seat { processor: p as u16, thread, rank, message });
            }
        }
        has_begun
    }

    #[cold]
    fn record_processors(&mut self, view: &View<'_>) {
        self.processors = view.run_queue.active();
        self.ring.frame(Frame::Processors { count: self.processors as u32 });
    }
}
