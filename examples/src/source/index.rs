//! A list of where a track's packets lie, so that MP4 and Matroska read and seek alike.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::codec::nal;
use crate::media::Timing;

/// A valid track's last picture is among this many last packets.
const TAIL: usize = 17;
/// What is stamped this long after all the rest, yet lies before the tail, is stamped wrongly.
const LONGEST_GAP: Duration = Duration::from_secs(60);

/// A packet that has yet to be read.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub(super) offset: u64,
    pub(super) size: u32,
    pub(super) is_key: bool,
    pub(super) timing: Timing,
}

pub(super) enum Store {
    File(File),
    Memory(Vec<u8>),
}

#[derive(Clone, Copy)]
pub(super) enum Framing {
    /// The size of the length before each NAL unit, or zero if there are no such lengths.
    Video { length_size: usize },
    /// How many packets before the first that is heard are needed to decode it.
    Sound { preroll: usize },
}

#[derive(Clone)]
pub(super) struct Index {
    store: Arc<Store>,
    pub(super) entries: Arc<Vec<Entry>>,
    framing: Framing,
    next: usize,
}

impl Index {
    pub(super) fn new(store: Arc<Store>, entries: Vec<Entry>, framing: Framing) -> Self {
        Self { store, entries: Arc::new(entries), framing, next: 0 }
    }

    pub(super) fn is_sound(&self) -> bool {
        matches!(self.framing, Framing::Sound { .. })
    }

    pub(super) fn seek(&mut self, from: Duration) {
        let is_start = |Entry { is_key, timing, .. }: &Entry| {
            *is_key && timing.pts.unwrap_or(timing.dts) <= from
        };
        let start = self.entries.iter().rposition(is_start).unwrap_or(0);
        self.next = match self.framing {
            Framing::Sound { preroll } => start.saturating_sub(preroll),
            Framing::Video { .. } => start,
        };
    }

    pub(super) fn peek(&self) -> Option<Timing> {
        Some(self.entries.get(self.next)?.timing)
    }

    /// Reads the next packet, and tells whether it is a key frame.
    pub(super) fn take(&mut self) -> Option<(Result<Vec<u8>>, bool)> {
        let entry = self.entries.get(self.next)?;
        self.next += 1;
        let data = self.store.read(entry.offset, entry.size).map(|data| match self.framing {
            Framing::Video { length_size: size @ 1.. } => nal::to_annex_b(&data, size),
            _ => data,
        });
        Some((data, entry.is_key))
    }
}

impl Store {
    pub(super) fn read(&self, offset: u64, size: u32) -> Result<Vec<u8>> {
        let mut data = vec![0; size as usize];
        match self {
            Self::File(file) => {
                file.read_exact_at(&mut data, offset).context("cannot read the file")?;
            }
            Self::Memory(bytes) => data.copy_from_slice(&bytes[offset as usize..][..size as usize]),
        }
        Ok(data)
    }
}

#[cfg(test)]
impl Entry {
    pub(super) fn later(self, by: Duration) -> Self {
        let Timing { pts, dts, .. } = self.timing;
        Self {
            timing: Timing { pts: pts.map(|pts| pts + by), dts: dts + by, ..self.timing },
            ..self
        }
    }
}

/// Links each entry to the next. Files do not always keep the promise that `dts` makes, so it is
/// enforced here. What is stamped far beyond the end of the track is hidden.
pub(super) fn link_dts(entries: &mut [Entry]) {
    let (mut next_dts, end) = (None, end(entries));
    for Entry { timing, .. } in entries.iter_mut().rev() {
        timing.pts.take_if(|pts| Some(*pts) > end);
        timing.dts = next_dts.into_iter().chain(timing.pts).fold(timing.dts, Duration::min);
        timing.next_dts = next_dts.replace(timing.dts);
    }
}

/// When the last of the track is presented.
fn end(entries: &[Entry]) -> Option<Duration> {
    let times = entries.iter().filter_map(|entry| entry.timing.pts);
    let tail = times.clone().rev().take(TAIL).max()?;
    let mut later: Vec<_> = times.filter(|&pts| pts > tail).collect();
    later.sort_unstable();
    Some(later.iter().fold(tail, |end, &pts| if pts - end < LONGEST_GAP { pts } else { end }))
}

/// A ratio of two numbers that are not zero, in its lowest terms.
pub(super) fn reduced(top: u32, bottom: u32) -> (u32, u32) {
    let (mut divisor, mut rest) = (top, bottom);
    while rest > 0 {
        (divisor, rest) = (rest, divisor % rest);
    }
    (top / divisor, bottom / divisor)
}
