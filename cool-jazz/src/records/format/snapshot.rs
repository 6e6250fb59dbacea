//! What a monitor sends to `jazz top`: a header and records, as in a trace.

use std::collections::HashMap;
use std::time::Duration;

use sched_policies::Time;

use super::wire::{Field, In, Out, records, split_record};
use super::{FormatError, Rank, Resource, header, strip_header};

const MAGIC: &[u8; 8] = b"JAZZSTAT";

records! {
    /// Threads are known by their slots.
    pub Line {
        /// It comes first. The counts include threads that have ended.
        1 Runtime {
            now: Time,
            process: u32,
            processors: u32,
            handled: u64,
            missed: u64,
            dropped: u64,
            policy: &'a str,
        }
        2 Thread {
            slot: u32,
            generation: u32,
            rank: Rank,
            queued: u64,
            capacity: u64,
            cpu_time: Duration,
            handled: u64,
            missed: u64,
            dropped: u64,
            wait_p99: Duration,
            response_p99: Duration,
            state: &'a str,
            name: Option<&'a str>,
        }
        /// A wait of the thread before it.
        3 Wait { on: Resource, holder: Option<u32>, name: Option<&'a str> }
        4 Close {}
    }
}

pub(crate) fn write<'a>(lines: impl Iterator<Item = Line<'a>>) -> Vec<u8> {
    let mut bytes = header(MAGIC);
    for line in lines.chain([Line::Close {}]) {
        Out::append(&mut bytes, line.tag(), |out| line.put(out));
    }
    bytes
}

/// The lines before [`Line::Close`]. Half a snapshot is of no use, so it is an error.
pub fn read(bytes: &[u8]) -> Result<Vec<Line<'_>>, FormatError> {
    let mut rest = strip_header(bytes, MAGIC, "a cool-jazz monitor")?;
    let (mut lines, threads) = (Vec::new(), HashMap::new());
    while let Some((tag, bytes)) = split_record(&mut rest) {
        match Line::take(tag, &mut In { bytes, threads: &threads }) {
            Some(Line::Close {}) => return Ok(lines),
            Some(line) => lines.push(line),
            None if Line::has_tag(tag) => break,
            None => {}
        }
    }
    Err(FormatError::Foreign("a whole snapshot"))
}
