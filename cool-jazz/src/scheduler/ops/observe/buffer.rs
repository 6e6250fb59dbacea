//! A recording as the scheduler sees it: the ring, and when to wake whoever reads it.

use std::task::Waker;
use std::time::Duration;

use sched_policies::ThreadId;

use super::{Observers, SideTable};
use crate::records::Ring;
use crate::records::format::{Frame, ThreadNo};
use crate::scheduler::{Deferred, DeferredList, Scheduler};

/// No more fit at the start of a block. Only a simulation has more.
const MAX_SEAT_FRAMES: usize = 64;

pub(crate) struct TraceBuffer {
    pub(crate) ring: Ring,
    retention: Retention,
    /// The block in which each slot was last declared, and its generation then.
    declared: SideTable<(u64, u32)>,
    processors: usize,
    worst_miss: Option<Duration>,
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
        let declared = SideTable::default();
        TraceBuffer {
            ring,
            retention,
            declared,
            processors: 0,
            worst_miss: None,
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
        if self.retention == Retention::WorstMiss && self.worst_miss < Some(lateness) {
            (self.worst_miss, self.has_data) = (Some(lateness), true);
            self.ring.keep_history();
            self.wake_reader_if_due(deferred);
        }
    }

    fn has_come(&self, until: WakeWhen) -> bool {
        match until {
            WakeWhen::Data => self.has_data,
            WakeWhen::Pressure => self.ring.is_under_pressure(),
        }
    }

    #[cold]
    fn wake_reader_if_due(&mut self, deferred: &mut DeferredList) {
        if self.reader.as_ref().is_some_and(|&(_, until)| self.has_come(until)) {
            deferred.extend(self.reader.take().map(|(reader, _)| Deferred::Wake(reader)));
        }
    }
}

impl Scheduler {
    /// Gives the trace buffer back if there is one already.
    pub(crate) fn start_recording(&mut self, buffer: TraceBuffer) -> Option<TraceBuffer> {
        let observers = self.observers();
        if observers.buffer.is_some() {
            return Some(buffer);
        }
        (observers.buffer, observers.is_recording) = (Some(buffer), true);
        None
    }

    /// # Panics
    /// Unless it is between [`Scheduler::start_recording`] and [`Scheduler::take_trace_buffer`].
    pub(crate) fn trace_buffer(&mut self) -> &mut TraceBuffer {
        self.observers().buffer.as_mut().expect("a recording has its trace buffer")
    }

    /// Records the time, up to which the recording holds true.
    pub(crate) fn record_time(&mut self) {
        if let Some(mut observers) = self.events.observers.take_if(|it| it.is_recording) {
            self.begin_event(&mut observers);
            self.events.observers = Some(observers);
        }
    }

    pub(crate) fn stop_recording(&mut self) {
        self.record_time();
        self.observers().is_recording = false;
    }

    pub(crate) fn take_trace_buffer(&mut self) -> Option<TraceBuffer> {
        let buffer = self.observers().buffer.take();
        self.drop_unused_observers();
        buffer
    }

    /// Makes the trace buffer ready for one event, unless it has no room.
    #[inline(always)]
    pub(super) fn begin_event<'o>(
        &mut self,
        observers: &'o mut Observers,
    ) -> Option<&'o mut TraceBuffer> {
        if !observers.buffer.as_ref()?.ring.is_ready() && !self.prepare_buffer(observers) {
            return None;
        }
        let buffer = observers.buffer.as_mut()?;
        if buffer.ring.set_time(self.now) && buffer.processors != self.processors() {
            self.record_processors(buffer);
        }
        Some(buffer)
    }

    #[cold]
    fn prepare_buffer(&mut self, observers: &mut Observers) -> bool {
        let Some(mut buffer) = observers.buffer.take() else { return false };
        let has_room = buffer.ring.resume() || self.begin_block(&mut buffer, observers);
        buffer.has_data |= buffer.retention == Retention::Everything;
        buffer.wake_reader_if_due(&mut self.deferred);
        observers.buffer = Some(buffer);
        has_room
    }

    /// How the trace buffer refers to `id`, which it declares once in each block.
    #[inline(always)]
    pub(super) fn thread_no(&self, buffer: &mut TraceBuffer, id: ThreadId) -> ThreadNo {
        let present = (buffer.ring.head(), id.generation());
        if buffer.declared.0.get(id.index()) != Some(&present) {
            self.declare_thread(buffer, id);
        }
        ThreadNo(id.index() as u32)
    }

    #[inline(never)]
    fn declare_thread(&self, buffer: &mut TraceBuffer, id: ThreadId) {
        let tcb = &self.threads[id];
        *buffer.declared.at(id.index()) = (buffer.ring.head(), id.generation());
        buffer.ring.frame(Frame::Thread {
            slot: id.index() as u32,
            generation: id.generation(),
            priority: tcb.record.profile.priority(),
            affinity: tcb.record.affinity,
            is_preemptible: tcb.is_preemptible,
            name: tcb.name.as_deref(),
        });
    }

    fn begin_block(&self, buffer: &mut TraceBuffer, observers: &mut Observers) -> bool {
        let has_begun = buffer.ring.advance();
        if has_begun {
            buffer.ring.set_time(self.now);
            self.record_processors(buffer);
            for (p, processor) in
                self.run_queue.processors().iter().enumerate().take(MAX_SEAT_FRAMES)
            {
                let Some(id) = processor.running() else { continue };
                let (thread, tcb) = (self.thread_no(buffer, id), &self.threads[id]);
                let message = tcb.current_message.map(|current| observers.number(current));
                let rank = tcb.record.urgency.into();
                buffer.ring.frame(Frame::Seat { processor: p as u16, thread, rank, message });
            }
        }
        has_begun
    }

    #[cold]
    fn record_processors(&self, buffer: &mut TraceBuffer) {
        buffer.processors = self.processors();
        buffer.ring.frame(Frame::Processors { count: self.processors() as u32 });
    }
}
