//! One answer from a monitor.

use std::collections::HashMap;
use std::io::{self, ErrorKind, Read};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use cool_jazz::time::Time;
use cool_jazz::trace::format::Rank;
use cool_jazz::trace::format::snapshot::{self, Line};

use crate::text::printable;
use crate::trace::{plural, waiting};

const READ_TIMEOUT: Duration = Duration::from_secs(2);
/// Enough for a few million threads.
const MAX_BYTES: u64 = 1 << 29;

/// Its texts are fit for a terminal.
pub(super) struct Snapshot {
    pub(super) at: Time,
    pub(super) process: u32,
    pub(super) summary: String,
    pub(super) threads: Vec<Thread>,
}

pub(super) struct Thread {
    pub(super) id: (u32, u32),
    pub(super) name: String,
    pub(super) state: String,
    pub(super) rank: Rank,
    pub(super) queued: u64,
    pub(super) capacity: u64,
    pub(super) cpu_time: Duration,
    /// Handled, missed and dropped.
    pub(super) counts: [u64; 3],
    /// Of its waits and its responses.
    pub(super) p99: [Duration; 2],
    pub(super) waits: Vec<String>,
}

impl Snapshot {
    pub(super) fn fetch(socket: &Path) -> Result<Self, String> {
        let bytes = receive(socket).map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                "no program listens there. One that is to be watched starts a `trace::Monitor`."
                    .to_owned()
            }
            ErrorKind::WouldBlock => "the program does not answer".to_owned(),
            _ => error.to_string(),
        })?;
        let lines = snapshot::read(&bytes).map_err(|error| error.to_string())?;
        Self::from_lines(&lines).ok_or_else(|| "the answer does not describe a runtime".to_owned())
    }

    fn from_lines(lines: &[Line]) -> Option<Self> {
        let &Line::Runtime { now, process, processors, handled, missed, dropped, policy } =
            lines.first()?
        else {
            return None;
        };
        let names = lines.iter().filter_map(|line| match *line {
            Line::Thread { slot, name, .. } => Some((slot, name.unwrap_or("task"))),
            _ => None,
        });
        let (names, mut threads): (HashMap<_, _>, Vec<Thread>) = (names.collect(), Vec::new());
        for &line in lines {
            if let Line::Wait { on, holder, name } = line {
                let holder = holder.and_then(|slot| names.get(&slot).copied());
                threads.last_mut()?.waits.push(printable(&waiting(on, name, holder)));
            }
            threads.extend(Thread::from_line(line));
        }
        let summary = format!(
            "process {process}, {}, {}, {}: {handled} handled, {missed} missed, {dropped} dropped",
            printable(policy),
            plural(processors.into(), "processor"),
            plural(threads.len() as u64, "thread"),
        );
        Some(Self { at: now, process, summary, threads })
    }
}

impl Thread {
    fn from_line(line: Line) -> Option<Self> {
        let Line::Thread { slot, generation, name, state, rank, queued, capacity, .. } = line
        else {
            return None;
        };
        let Line::Thread { cpu_time, handled, missed, dropped, wait_p99, response_p99, .. } = line
        else {
            return None;
        };
        Some(Self {
            id: (slot, generation),
            name: printable(name.unwrap_or("task")),
            state: printable(state),
            rank,
            queued,
            capacity,
            cpu_time,
            counts: [handled, missed, dropped],
            p99: [wait_p99, response_p99],
            waits: Vec::new(),
        })
    }
}

fn receive(socket: &Path) -> io::Result<Vec<u8>> {
    let (stream, mut bytes) = (UnixStream::connect(socket)?, Vec::new());
    stream.set_read_timeout(Some(READ_TIMEOUT))?;
    stream.take(MAX_BYTES).read_to_end(&mut bytes)?;
    Ok(bytes)
}
