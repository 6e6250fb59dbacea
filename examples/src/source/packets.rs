//! A stored track's packets, from the start or from a seek.

use std::time::Duration;

use anyhow::Result;

use super::index::Index;
use super::sound_file::SoundFile;
use crate::media::{Gap, Packet, Timing};

/// A track's packets in decoding order, each read when it is asked for.
#[derive(Clone)]
pub struct Packets {
    reader: Reader,
    gap: Option<Gap>,
    /// Where playing starts.
    from: Duration,
}

/// A reader's times count from the start of the clip.
#[derive(Clone)]
pub(super) enum Reader {
    Index(Index),
    SoundFile(Box<SoundFile>),
}

impl Packets {
    pub(super) fn new(reader: Reader) -> Self {
        Self { reader, gap: None, from: Duration::ZERO }
    }

    /// Goes back to the key frame for `from`. Whatever is presented before `from` is hidden.
    pub fn seek(&mut self, from: Duration) {
        match &mut self.reader {
            Reader::Index(index) => index.seek(from),
            Reader::SoundFile(file) => file.seek(from),
        }
        (self.from, self.gap) = (from, Some(Gap::Seek));
    }

    /// The timing of the next packet.
    pub fn peek(&self) -> Option<Timing> {
        let (timing, is_sound) = match &self.reader {
            Reader::Index(index) => (index.peek()?, index.is_sound()),
            Reader::SoundFile(file) => (file.peek()?, true),
        };
        let Timing { pts, skip, trim, dts, next_dts } = timing;
        // Sound is cut to the sample.
        let is_cut = is_sound && next_dts.is_none_or(|next| next > self.from);
        let skip = skip + pts.map_or(Duration::ZERO, |pts| self.from.saturating_sub(pts));
        let pts = pts.filter(|&pts| pts >= self.from || is_cut).map(|pts| pts.max(self.from));
        Some(Timing { pts, skip, trim, dts, next_dts })
    }

    /// When the last picture is presented. It is `None` for sound.
    pub(crate) fn last_picture(&self) -> Option<Duration> {
        let Reader::Index(index) = &self.reader else { return None };
        index.entries.iter().filter_map(|it| it.timing.pts).max().filter(|_| !index.is_sound())
    }
}

impl Iterator for Packets {
    type Item = Result<Packet>;

    fn next(&mut self) -> Option<Result<Packet>> {
        let (timing, gap) = (self.peek()?, self.gap.take());
        let (data, is_key) = match &mut self.reader {
            Reader::Index(index) => index.take()?,
            Reader::SoundFile(file) => (file.take()?, true),
        };
        Some(data.map(|data| Packet { data, timing, is_key, gap, count: None }))
    }
}

#[cfg(test)]
impl Packets {
    /// Plays a track of this length again and again.
    pub(crate) fn repeat(&mut self, length: Duration, times: u32) {
        self.edit(|entries| {
            let rounds =
                (0..times).flat_map(|round| entries.iter().map(move |it| it.later(length * round)));
            *entries = rounds.collect();
        });
    }

    /// Stamps these packets later.
    pub(crate) fn postpone(&mut self, packets: std::ops::Range<usize>, by: Duration) {
        self.edit(|entries| entries[packets].iter_mut().for_each(|it| *it = it.later(by)));
    }

    fn edit(&mut self, change: impl FnOnce(&mut Vec<super::index::Entry>)) {
        let Reader::Index(index) = &mut self.reader else { panic!("the track has no index") };
        let entries = std::sync::Arc::make_mut(&mut index.entries);
        change(entries);
        super::index::link_dts(entries);
    }
}
