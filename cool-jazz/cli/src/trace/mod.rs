//! A trace as the viewers see it: what each thread did when, and what became of each message.

mod display;
mod lanes;
mod machine;
mod misses;
mod replay;
mod span;
mod window;

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use cool_jazz::trace::format::{self, Rank, Reader, Readiness, Resource, Vacancy};

pub(crate) use self::display::{blocked, plural, quoted, time, waiting};
pub(crate) use self::lanes::Lanes;
pub(crate) use self::misses::Tally;
pub(crate) use self::span::{Span, pieces, span_at};
pub(crate) use self::window::Window;

/// A duration, or an instant counted from the start of the trace.
pub(crate) type Nanos = u64;

/// Threads and messages are known by their indices in these lists.
#[derive(Default)]
pub(crate) struct Trace<'a> {
    pub(crate) policy: &'a str,
    pub(crate) is_simulated: bool,
    /// Its writer has given it an end.
    pub(crate) is_whole: bool,
    pub(crate) end: Nanos,
    pub(crate) events: u64,
    pub(crate) threads: Vec<Thread<'a>>,
    pub(crate) messages: Vec<Message<'a>>,
    /// For each processor, the thread on it and the index of that phase among its own.
    pub(crate) runs: Vec<Vec<Span<(usize, usize)>>>,
    /// How many processors could take threads.
    pub(crate) processors: Vec<Span<usize>>,
    /// For each lock that was waited for, the thread that had held it longest.
    pub(crate) holders: HashMap<u32, Vec<Span<usize>>>,
    /// How many events were lost.
    pub(crate) gaps: Vec<Span<u64>>,
    /// Of the time for which its threads were denied a CPU, the shares of other programs and of this one's other kernel threads.
    pub(crate) takers: Vec<Span<[f64; 2]>>,
}

#[derive(Default)]
pub(crate) struct Thread<'a> {
    pub(crate) name: &'a str,
    /// A bit for each processor that it may use. None means all.
    pub(crate) affinity: u64,
    pub(crate) is_preemptible: bool,
    pub(crate) weight: Option<u32>,
    pub(crate) phases: Vec<Span<Phase<'a>>>,
    /// The threads whose urgency it had.
    pub(crate) donors: Vec<Span<usize>>,
    /// Its steps in which the kernel took time.
    pub(crate) stalls: Vec<Span<Stall>>,
    /// When the kernel thread that was about to run it waited for a CPU.
    pub(crate) delays: Vec<Span<()>>,
    /// Its awaits that another thread ended, and that thread.
    pub(crate) wakers: Vec<Span<usize>>,
    /// When it was found asleep on a futex.
    pub(crate) futexes: Vec<Nanos>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Phase<'a> {
    pub(crate) state: State<'a>,
    pub(crate) rank: Option<Rank>,
    pub(crate) in_hand: Option<usize>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum State<'a> {
    Idle,
    /// Its timer is due, and has yet to fire.
    Due,
    Ready(Readiness),
    Running {
        processor: u16,
        dispatch: Option<Dispatch>,
    },
    Sleeping,
    /// For something that the scheduler knows nothing of.
    Awaiting,
    Waiting(Wait<'a>),
    Blocked {
        is_declared: bool,
    },
    Suspended,
}

/// The circumstances of a dispatch.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Dispatch {
    pub(crate) reason: Vacancy,
    pub(crate) waiting: u32,
    pub(crate) passed_over: Option<u32>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Wait<'a> {
    pub(crate) on: Resource,
    pub(crate) resource: u32,
    /// A lock's changes, and is in [`Trace::holders`].
    pub(crate) holder: Option<u32>,
    pub(crate) name: Option<&'a str>,
}

/// Where in its step the kernel took this time is not known.
#[derive(Clone, Copy)]
pub(crate) struct Stall {
    /// The time on a processor, of which some was `lost` and some spent `asleep`.
    pub(crate) ran: Nanos,
    pub(crate) lost: Nanos,
    pub(crate) asleep: Nanos,
    /// The time in undeclared blocks, of which some was really a wait for a CPU.
    pub(crate) blocked: Nanos,
    pub(crate) lost_in_blocks: Nanos,
}

#[derive(Default)]
pub(crate) struct Message<'a> {
    pub(crate) thread: usize,
    pub(crate) sender: Option<usize>,
    /// The earlier message that its sender was at work on.
    pub(crate) parent: Option<usize>,
    /// When its sender began to wait for room, if it had to.
    pub(crate) room_wait_start: Option<Nanos>,
    /// `None` if the trace does not hold its sending.
    pub(crate) sent: Option<Nanos>,
    pub(crate) release: Option<Nanos>,
    /// Signed, as it may have passed before the trace began.
    pub(crate) deadline: Option<i64>,
    pub(crate) priority: Option<i32>,
    pub(crate) label: Option<&'a str>,
    pub(crate) is_scope: bool,
    /// Its sender has waited for a reply.
    pub(crate) is_call: bool,
    /// It is only a hop on the way of a later message, or of its caller's.
    pub(crate) is_passed_on: bool,
    /// The period of its ticker, if that catches up.
    pub(crate) catches_up_every: Option<Nanos>,
    pub(crate) taken: Option<Nanos>,
    pub(crate) saved: Option<Nanos>,
    /// When it reached its end state.
    pub(crate) end: Nanos,
    pub(crate) end_state: EndState<'a>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum EndState<'a> {
    /// The trace ends first.
    #[default]
    Unfinished,
    Finished,
    Forwarded,
    Dropped {
        reason: &'a str,
        count: u64,
    },
    Withdrawn,
    /// Events were lost while it was in flight.
    Unknown,
}

impl<'a> Trace<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self, format::FormatError> {
        Reader::new(bytes).map(|reader| replay::all(reader, None))
    }

    /// Who `wait` was for at that time.
    pub(crate) fn holder(&self, wait: Wait, at: Nanos) -> Option<usize> {
        match wait.on {
            Resource::Lock => span_at(self.holders.get(&wait.resource)?, at).map(|it| it.what),
            _ => wait.holder.map(|holder| holder as usize),
        }
    }

    /// What a reader should know before relying on it.
    pub(crate) fn caveats(&self) -> Vec<String> {
        let lost = self.gaps.iter().fold(0_u64, |sum, gap| sum.saturating_add(gap.what));
        let cut = format!("The trace is cut short, and has been read up to {}.", time(self.end));
        let gaps = format!("The recorder lost {}: give it more capacity.", plural(lost, "event"));
        [(!self.is_whole).then_some(cut), (lost > 0).then_some(gaps)]
            .into_iter()
            .flatten()
            .collect()
    }
}

impl Message<'_> {
    /// From when it could have been handled.
    pub(crate) fn start(&self) -> Nanos {
        let start = match (self.sent, self.release) {
            // A tick that is behind is sent after its release.
            (_, Some(release)) if self.sender.is_none() => release,
            (sent, release) => sent.max(release).unwrap_or(0),
        };
        start.min(self.end)
    }

    /// How long after its deadline it ended, or was still in flight. Below zero is slack.
    pub(crate) fn lateness(&self) -> Option<i64> {
        let deadline = self.deadline?;
        let lateness = self.end.cast_signed().saturating_sub(deadline);
        match self.end_state {
            EndState::Finished => Some(lateness),
            // It was not meant to finish, or never had any time, so it only kept its thread urgent.
            EndState::Withdrawn if self.is_scope => None,
            _ if self.is_scope && deadline <= self.start().cast_signed() => None,
            EndState::Unfinished | EndState::Dropped { .. } | EndState::Withdrawn => {
                (lateness > 0).then_some(lateness)
            }
            _ => None,
        }
    }

    /// Whether it has come to the end of its way after its deadline.
    pub(crate) fn is_missed(&self) -> bool {
        self.is_late() && self.end_state != EndState::Unfinished
    }

    /// The same, or it is still under way.
    pub(crate) fn is_late(&self) -> bool {
        !self.is_passed_on && self.lateness() > Some(0)
    }
}

/// Reads the `window` of the trace at `path`, and lends it to `look`.
pub(crate) fn open(
    path: &Path,
    window: Window,
    look: impl FnOnce(&Trace) -> Result<(), String>,
) -> Result<(), String> {
    let (bytes, cut) = read(path, window)?;
    let reader = Reader::new(&bytes).map_err(|why| format!("{}: {why}", path.display()))?;
    look(&replay::all(reader, cut))
}

pub(crate) fn read(path: &Path, window: Window) -> Result<(Vec<u8>, Option<window::Cut>), String> {
    let in_file = |why: &dyn std::fmt::Display| format!("{}: {why}", path.display());
    let (mut file, mut bytes) = (File::open(path).map_err(|why| in_file(&why))?, Vec::new());
    // The header comes first, so that a film or a device is refused at once.
    let header = (&mut file).take(format::HEADER_LENGTH as u64).read_to_end(&mut bytes);
    header.map_err(|why| in_file(&why))?;
    format::check_header(&bytes).map_err(|why| in_file(&why))?;
    let cut = window.read(file, &mut bytes).map_err(|why| in_file(&why))?;
    Ok((bytes, cut))
}

/// Converts the trace at `path` into the file `output`.
pub(crate) fn convert(
    path: &Path,
    output: &Path,
    window: Window,
    write: impl FnOnce(&mut BufWriter<File>, &Lanes) -> io::Result<()>,
) -> Result<(), String> {
    check_not_input(path, output)?;
    open(path, window, |trace| {
        let lanes = Lanes::new(trace, window)?;
        let written = File::create(output).map(BufWriter::new).and_then(|mut out| {
            write(&mut out, &lanes)?;
            out.flush()
        });
        written.map_err(|why| format!("cannot write {}: {why}", output.display()))?;
        for caveat in trace.caveats() {
            // The output says so too.
            let _ = writeln!(io::stderr(), "{caveat}");
        }
        Ok(())
    })
}

/// Refuses an output that is the input.
pub(crate) fn check_not_input(input: &Path, output: &Path) -> Result<(), String> {
    let identity = |path: &Path| path.metadata().map(|it| (it.dev(), it.ino())).ok();
    match identity(input).is_some_and(|it| Some(it) == identity(output)) {
        true => Err(format!("{}: the output would overwrite the input", output.display())),
        false => Ok(()),
    }
}
