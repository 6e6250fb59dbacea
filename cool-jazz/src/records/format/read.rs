//! Reads a trace up to its end, or up to wherever it was cut or damaged.

use std::collections::HashMap;
use std::time::Duration;

use sched_policies::Time;

use super::wire::{Field, In, split_record};
use super::{Class, FormatError, Frame, Kind, Lateness, Rank, ThreadNo, check_header};

/// Yields the entries of a trace with their times, which never go back.
#[derive(Debug)]
pub struct Reader<'a> {
    pub policy: &'a str,
    pub is_simulated: bool,
    /// Those met so far.
    pub threads: Vec<Thread<'a>>,
    /// The samples so far, with their times.
    pub machine: Vec<(Time, Machine)>,
    /// The trace has been read to an end that its writer gave it.
    pub is_whole: bool,
    rest: &'a [u8],
    now: Time,
    slots: HashMap<u32, u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Machine {
    pub cpus: u32,
    pub idle: Duration,
    pub process: Duration,
    pub runtime: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TaskSettings {
    pub priority: i32,
    pub fixed: i32,
    pub class: Class,
    pub budget: Duration,
    pub period: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Thread<'a> {
    pub name: Option<&'a str>,
    /// With `generation`, the id that `tracing` events show.
    pub slot: u32,
    pub generation: u32,
    pub priority: i32,
    /// A bit for each processor that it may use. None means all.
    pub affinity: u64,
    pub is_preemptible: bool,
    /// Traces of the first release have none of what follows.
    pub weight: Option<u32>,
    pub capacity: Option<u32>,
    pub is_by_urgency: bool,
    pub late: Lateness,
    pub class: Option<Class>,
    /// A budget and its period.
    pub reservation: Option<(Duration, Duration)>,
    pub task: Option<TaskSettings>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry<'a> {
    Event(ThreadNo, Kind<'a>),
    /// So many events are missing, from now until the next entry.
    Lost(u64),
    Processors(u32),
    /// A reminder of who is running, for a trace that starts late or has a gap.
    Seat {
        processor: u16,
        thread: ThreadNo,
        rank: Rank,
        message: Option<u64>,
    },
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Reader<'a>, FormatError> {
        let (mut rest, slots) = (check_header(bytes)?, HashMap::new());
        let about = split_record(&mut rest)
            .and_then(|(tag, bytes)| Frame::take(tag, &mut In { bytes, threads: &slots }));
        let Some(Frame::About { policy, is_simulated }) = about else {
            return Err(FormatError::Empty);
        };
        let (threads, machine, now) = (Vec::new(), Vec::new(), Time::ZERO);
        Ok(Reader { policy, is_simulated, threads, machine, is_whole: false, rest, now, slots })
    }

    /// The time of the last record read.
    pub fn now(&self) -> Time {
        self.now
    }

    fn read(&mut self) -> Option<Entry<'a>> {
        loop {
            // A crash can leave zeroes at the end of a file.
            let (tag, bytes) = split_record(&mut self.rest).filter(|&(tag, _)| tag != 0)?;
            let mut input = In { bytes, threads: &self.slots };
            if self.is_whole {
                let Frame::Task { thread, priority, fixed, class, budget, period } =
                    Frame::take(tag, &mut input)?
                else {
                    return None;
                };
                let settings = TaskSettings { priority, fixed, class, budget, period };
                self.threads[thread.0 as usize].task = Some(settings);
                continue;
            }
            if Kind::has_tag(tag) {
                let thread = ThreadNo::take(&mut input)?;
                return Some(Entry::Event(thread, Kind::take(tag, &mut input)?));
            }
            if !Frame::has_tag(tag) {
                continue;
            }
            match Frame::take(tag, &mut input)? {
                Frame::About { .. } | Frame::Block { lost: 0 } | Frame::Task { .. } => {}
                Frame::Block { lost } => return Some(Entry::Lost(lost)),
                Frame::Clock { now } if now < self.now || now == Time::NEVER => return None,
                Frame::Clock { now } => self.now = now,
                Frame::Processors { count } => return Some(Entry::Processors(count)),
                Frame::Thread { slot, generation, priority, affinity, is_preemptible, name } => {
                    self.meet(Thread {
                        name,
                        slot,
                        generation,
                        priority,
                        affinity,
                        is_preemptible,
                        weight: None,
                        capacity: None,
                        is_by_urgency: false,
                        late: Lateness::Keep,
                        class: None,
                        reservation: None,
                        task: None,
                    })
                }
                Frame::Profile {
                    thread,
                    weight,
                    capacity,
                    is_by_urgency,
                    late,
                    class,
                    budget,
                    period,
                } => {
                    let (known, weight) = (&mut self.threads[thread.0 as usize], Some(weight));
                    let reservation = (!budget.is_zero()).then_some((budget, period));
                    *known = Thread {
                        weight,
                        capacity,
                        is_by_urgency,
                        late,
                        class,
                        reservation,
                        ..*known
                    };
                }
                Frame::Machine { cpus, idle, process, runtime } => {
                    self.machine.push((self.now, Machine { cpus, idle, process, runtime }));
                }
                Frame::Seat { processor, thread, rank, message } => {
                    return Some(Entry::Seat { processor, thread, rank, message });
                }
                Frame::Close { lost } => {
                    self.is_whole = true;
                    if lost > 0 {
                        return Some(Entry::Lost(lost));
                    }
                }
            }
        }
    }

    fn meet(&mut self, thread: Thread<'a>) {
        match self.slots.get(&thread.slot).map(|&known| &mut self.threads[known as usize]) {
            Some(known) if known.generation == thread.generation => *known = thread,
            _ => {
                self.slots.insert(thread.slot, self.threads.len() as u32);
                self.threads.push(thread);
            }
        }
    }
}

impl<'a> Iterator for Reader<'a> {
    type Item = (Time, Entry<'a>);

    fn next(&mut self) -> Option<Self::Item> {
        let entry = self.read();
        if entry.is_none() {
            self.rest = &[];
        }
        Some((self.now, entry?))
    }
}
