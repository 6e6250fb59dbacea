//! A recording as the scheduler sees it: the ring, and when to wake whoever reads it.

use std::task::Waker;
use std::time::Duration;

use sched_policies::ThreadId;

use super::{Observers, Table};
use crate::scheduler::{Deferred, Scheduler};
use crate::trace::Ring;
use crate::trace::format::{Frame, ThreadNo};

/// No more fit at the start of a block. Only a simulation has more.
const MOST_SEATS: usize = 64;

pub(crate) struct Tape {
    pub(crate) ring: Ring,
    keeping: Keeping,
    /// The block in which each slot was last introduced, and its generation then.
    introduced: Table<(u64, u32)>,
    processors: usize,
    worst_miss: Option<Duration>,
    /// Something has come that its reader has to write.
    has_news: bool,
    reader: Option<(Waker, Until)>,
}

/// What goes from the ring to a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Keeping {
    Nothing,
    Everything,
    WorstMiss,
}

/// What a tape's reader waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Until {
    WakeHints,
    /// Events will soon be lost, unless it reads.
    Pressure,
}

impl Tape {
    pub(crate) fn new(mut ring: Ring, keeping: Keeping) -> Tape {
        ring.keep_from((keeping == Keeping::Everything).then_some(1));
        let introduced = Table::default();
        Tape {
            ring,
            keeping,
            introduced,
            processors: 0,
            worst_miss: None,
            has_news: false,
            reader: None,
        }
    }

    /// Has `reader` woken once. False, with nothing done, if there is no need to wait.
    pub(crate) fn wait(&mut self, reader: &Waker, until: Until) -> bool {
        let must_wait = !self.has_come(until);
        self.reader = must_wait.then(|| (reader.clone(), until));
        must_wait
    }

    pub(crate) fn take_news(&mut self) -> bool {
        self.ring.interrupt();
        std::mem::take(&mut self.has_news)
    }

    /// The past of a miss has been copied.
    pub(crate) fn let_go(&mut self) {
        self.ring.keep_from(None);
        if self.has_news {
            self.ring.keep_the_past();
        }
    }

    pub(super) fn note_miss(&mut self, lateness: Duration, deferred: &mut Vec<Deferred>) {
        if self.keeping == Keeping::WorstMiss && self.worst_miss < Some(lateness) {
            (self.worst_miss, self.has_news) = (Some(lateness), true);
            self.ring.keep_the_past();
            self.wake_reader_if_due(deferred);
        }
    }

    fn has_come(&self, until: Until) -> bool {
        match until {
            Until::WakeHints => self.has_news,
            Until::Pressure => self.ring.is_pressing(),
        }
    }

    #[cold]
    fn wake_reader_if_due(&mut self, deferred: &mut Vec<Deferred>) {
        if self.reader.as_ref().is_some_and(|&(_, until)| self.has_come(until)) {
            deferred.extend(self.reader.take().map(|(reader, _)| Deferred::Wake(reader)));
        }
    }
}

impl Scheduler {
    /// Gives the tape back if there is one already.
    pub(crate) fn start_tape(&mut self, tape: Tape) -> Option<Tape> {
        let observers = self.observers();
        if observers.tape.is_some() {
            return Some(tape);
        }
        (observers.tape, observers.is_taping) = (Some(tape), true);
        None
    }

    /// # Panics
    /// Unless it is between [`Scheduler::start_tape`] and [`Scheduler::eject_tape`].
    pub(crate) fn tape(&mut self) -> &mut Tape {
        self.observers().tape.as_mut().expect("a recording has its tape")
    }

    /// Records the time, up to which the recording holds true.
    pub(crate) fn stamp_tape(&mut self) {
        if let Some(mut observers) = self.events.observers.take_if(|it| it.is_taping) {
            self.cue(&mut observers);
            self.events.observers = Some(observers);
        }
    }

    pub(crate) fn stop_tape(&mut self) {
        self.stamp_tape();
        self.observers().is_taping = false;
    }

    pub(crate) fn eject_tape(&mut self) -> Option<Tape> {
        let tape = self.observers().tape.take();
        self.dismiss_idle_observers();
        tape
    }

    /// Makes the tape ready for one event, unless it has no room.
    #[inline(always)]
    pub(super) fn cue<'o>(&mut self, observers: &'o mut Observers) -> Option<&'o mut Tape> {
        if !observers.tape.as_ref()?.ring.is_ready() && !self.prepare_tape(observers) {
            return None;
        }
        let tape = observers.tape.as_mut()?;
        if tape.ring.set_time(self.now) && tape.processors != self.active {
            self.tape_processors(tape);
        }
        Some(tape)
    }

    #[cold]
    fn prepare_tape(&mut self, observers: &mut Observers) -> bool {
        let Some(mut tape) = observers.tape.take() else { return false };
        let has_room = tape.ring.resume() || self.begin_block(&mut tape, observers);
        tape.has_news |= tape.keeping == Keeping::Everything;
        tape.wake_reader_if_due(&mut self.deferred);
        observers.tape = Some(tape);
        has_room
    }

    /// How the tape refers to `id`, which it introduces once in each block.
    #[inline(always)]
    pub(super) fn mention(&self, tape: &mut Tape, id: ThreadId) -> ThreadNo {
        let present = (tape.ring.head(), id.generation());
        if tape.introduced.0.get(id.index()) != Some(&present) {
            self.introduce(tape, id);
        }
        ThreadNo(id.index() as u32)
    }

    #[inline(never)]
    fn introduce(&self, tape: &mut Tape, id: ThreadId) {
        let tcb = &self.threads[id];
        *tape.introduced.at(id.index()) = (tape.ring.head(), id.generation());
        tape.ring.frame(Frame::Thread {
            slot: id.index() as u32,
            generation: id.generation(),
            priority: tcb.record.profile.priority(),
            affinity: tcb.affinity,
            is_preemptible: tcb.is_preemptible,
            name: tcb.name.as_deref(),
        });
    }

    fn begin_block(&self, tape: &mut Tape, observers: &mut Observers) -> bool {
        let has_begun = tape.ring.advance();
        if has_begun {
            tape.ring.set_time(self.now);
            self.tape_processors(tape);
            for (p, processor) in self.processors.iter().enumerate().take(MOST_SEATS) {
                let Some(id) = processor.running else { continue };
                let (thread, tcb) = (self.mention(tape, id), &self.threads[id]);
                let message = tcb.current_message.map(|current| observers.number(current));
                let rank = tcb.record.urgency.into();
                tape.ring.frame(Frame::Seat { processor: p as u16, thread, rank, message });
            }
        }
        has_begun
    }

    #[cold]
    fn tape_processors(&self, tape: &mut Tape) {
        tape.processors = self.active;
        tape.ring.frame(Frame::Processors { count: self.active as u32 });
    }
}
