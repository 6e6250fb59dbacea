//! The part of a trace that a viewer is asked for.

use std::collections::VecDeque;
use std::io::{self, BufReader, Read};
use std::time::Duration;

use clap::Args;
use clap::builder::TypedValueParser;
use cool_jazz::trace::format::{self, Landmark};

use super::Nanos;

/// So much more is read on each side, for the messages that cross the window's edges.
const MARGIN_BYTES: usize = 1 << 20;

/// What is known of the rest of a trace, of which only a part has been read.
#[derive(Clone, Copy)]
pub(crate) struct Cut {
    /// When the whole began, on the runtime's clock.
    pub(super) origin: u64,
    pub(super) is_ended_early: bool,
}

/// A part of a trace.
#[derive(Args, Clone, Copy, Default)]
pub(crate) struct Window {
    /// Leave out what ends before so many seconds into the trace
    #[arg(long, value_name = "S", allow_negative_numbers = true)]
    #[arg(value_parser = str::parse::<f64>.try_map(Duration::try_from_secs_f64))]
    from: Option<Duration>,

    /// Leave out what begins after so many seconds into the trace
    #[arg(long, value_name = "S", allow_negative_numbers = true)]
    #[arg(value_parser = str::parse::<f64>.try_map(Duration::try_from_secs_f64))]
    to: Option<Duration>,
}

impl Window {
    /// Appends the first record of `file`, and the blocks that this needs. No more is ever in memory.
    pub(super) fn read(self, mut file: impl Read, bytes: &mut Vec<u8>) -> io::Result<Option<Cut>> {
        if self.from.is_none() && self.to.is_none() {
            return file.read_to_end(bytes).map(|_| None);
        }
        let (mut file, mut record) = (BufReader::new(file), Vec::new());
        format::read_record(&mut file, bytes)?;
        let (mut blocks, mut kept, mut beyond) = (VecDeque::from([Vec::new()]), 0, 0);
        let (mut origin, mut now, mut is_ended_early) = (None, 0, false);
        while let Some(landmark) = format::read_record(&mut file, &mut record)? {
            match landmark {
                Landmark::Clock(time) => {
                    now = time.as_nanos().saturating_sub(*origin.get_or_insert(time.as_nanos()));
                }
                Landmark::Block if beyond > MARGIN_BYTES => {
                    is_ended_early = true;
                    break;
                }
                Landmark::Block => {
                    while now < self.from() && kept > MARGIN_BYTES {
                        kept -= blocks.pop_front().map_or(0, |it| it.len());
                    }
                    blocks.push_back(Vec::new());
                }
                Landmark::Other => {}
            }
            (kept, beyond) =
                (kept + record.len(), if now > self.to() { beyond + record.len() } else { 0 });
            blocks.back_mut().expect("there is always one").append(&mut record);
        }
        blocks.into_iter().for_each(|block| bytes.extend(block));
        Ok(origin.map(|origin| Cut { origin, is_ended_early }))
    }

    pub(super) fn from(self) -> Nanos {
        self.from.map_or(0, nanos)
    }

    pub(super) fn to(self) -> Nanos {
        self.to.map_or(Nanos::MAX, nanos)
    }
}

fn nanos(duration: Duration) -> Nanos {
    duration.as_nanos().try_into().unwrap_or(Nanos::MAX)
}
