//! A stored track is a list of where its packets lie, so every container reads and seeks alike.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use super::{Choice, Clip, Feed, Track};
use crate::codec::{h264, nal};
use crate::media::{AudioFormat, Gap, Packet, Timing, VideoFormat};

/// A valid track's last picture is among this many last packets.
const TAIL: usize = 17;
/// What is stamped this long after all the rest, yet lies before the tail, is stamped wrongly.
const LONGEST_GAP: Duration = Duration::from_secs(60);

/// A packet that has yet to be read. Its times count from the start of the clip.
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

/// A track's packets in decoding order, each read when it is asked for.
#[derive(Clone)]
pub struct Packets {
    store: Arc<Store>,
    entries: Arc<Vec<Entry>>,
    /// The size of the length before each NAL unit, or zero if there are no such lengths.
    length_size: usize,
    /// How many packets before a key frame are needed too. An AAC packet overlaps the one before.
    overlap: usize,
    next: usize,
    gap: Option<Gap>,
    /// The clip is played from `from` on, and that goes at `at` on the presentation's timeline.
    from: Duration,
    at: Duration,
}

impl Packets {
    /// Goes back to the key frame for `from`. Whatever is presented before `from` is hidden.
    pub fn seek(&mut self, from: Duration) {
        let is_start = |Entry { is_key, timing, .. }: &Entry| {
            *is_key && timing.pts.unwrap_or(timing.dts) <= from
        };
        let start = self.entries.iter().rposition(is_start).unwrap_or(0);
        self.next = start.saturating_sub(self.overlap);
        (self.from, self.gap) = (from, Some(Gap::Seek));
    }

    /// Says where on the timeline the packets go from now on.
    pub fn set_start_position(&mut self, at: Duration) {
        self.at = at;
    }

    /// The timing of the next packet.
    pub fn peek(&self) -> Option<Timing> {
        let Timing { pts, skip, dts, next_dts } = self.entries.get(self.next)?.timing;
        let place = |time: Duration| self.at + time.saturating_sub(self.from);
        // Sound is cut to the sample.
        let is_cut = self.overlap > 0 && next_dts > Some(self.from);
        let skip = skip + pts.map_or(Duration::ZERO, |pts| self.from.saturating_sub(pts));
        let pts = pts.filter(|&pts| pts >= self.from || is_cut).map(place);
        Some(Timing { pts, skip, dts: place(dts), next_dts: next_dts.map(place) })
    }

    /// Where on the timeline the last of the track is presented.
    pub(crate) fn end(&self) -> Option<Duration> {
        let times = self.entries.iter().filter_map(|entry| entry.timing.pts);
        let tail = times.clone().rev().take(TAIL).max()?;
        let mut later: Vec<_> = times.filter(|&pts| pts > tail).collect();
        later.sort_unstable();
        let end =
            later.iter().fold(tail, |end, &pts| if pts - end < LONGEST_GAP { pts } else { end });
        Some(self.at + end.saturating_sub(self.from))
    }

    fn read(&self, &Entry { offset, size, .. }: &Entry) -> Result<Vec<u8>> {
        let mut data = vec![0; size as usize];
        match &*self.store {
            Store::File(file) => {
                file.read_exact_at(&mut data, offset).context("cannot read the file")?;
            }
            Store::Memory(bytes) => {
                data.copy_from_slice(&bytes[offset as usize..][..size as usize])
            }
        }
        if self.length_size == 0 { Ok(data) } else { nal::to_annex_b(&data, self.length_size) }
    }
}

#[cfg(test)]
impl Packets {
    /// Plays a track of this length again and again.
    pub(crate) fn repeat(&mut self, length: Duration, times: u32) {
        let mut entries = Vec::new();
        for shift in (0..times).map(|round| length * round) {
            entries.extend(self.entries.iter().map(|entry| {
                let t = entry.timing;
                let timing = Timing { pts: t.pts.map(|pts| pts + shift), dts: t.dts + shift, ..t };
                Entry { timing, ..*entry }
            }));
        }
        link_dts(&mut entries);
        self.entries = Arc::new(entries);
    }

    /// Stamps these packets later.
    pub(crate) fn postpone(&mut self, packets: std::ops::Range<usize>, by: Duration) {
        let mut entries: Vec<_> = self.entries.iter().map(|entry| Entry { ..*entry }).collect();
        for Entry { timing, .. } in &mut entries[packets] {
            (timing.pts, timing.dts) = (timing.pts.map(|pts| pts + by), timing.dts + by);
        }
        link_dts(&mut entries);
        self.entries = Arc::new(entries);
    }
}

impl Iterator for Packets {
    type Item = Result<Packet>;

    fn next(&mut self) -> Option<Result<Packet>> {
        let (timing, entry) = (self.peek()?, &self.entries[self.next]);
        let (is_key, gap) = (entry.is_key, self.gap.take());
        self.next += 1;
        Some(self.read(entry).map(|data| Packet { data, timing, is_key, gap }))
    }
}

/// Makes a clip that starts with its first content. The video comes with its length size.
pub(super) fn clip(
    store: Store,
    video: Choice<((VideoFormat, usize), Vec<Entry>)>,
    audio: Choice<(AudioFormat, Vec<Entry>)>,
) -> Result<Clip> {
    // A recording that was cut from a live stream may start at any time.
    let all = video.iter().flat_map(|v| &v.1).chain(audio.iter().flat_map(|a| &a.1));
    let origin = all.filter_map(|entry| entry.timing.pts).min().unwrap_or_default();
    let store = Arc::new(store);
    let feed = |mut entries: Vec<Entry>, length_size, overlap| {
        for Entry { timing, .. } in &mut entries {
            timing.pts = timing.pts.map(|pts| pts - origin);
            timing.dts = timing.dts.saturating_sub(origin);
            timing.next_dts = timing.next_dts.map(|dts| dts.saturating_sub(origin));
        }
        let (store, entries) = (store.clone(), Arc::new(entries));
        let (from, at) = (Duration::ZERO, Duration::ZERO);
        Feed::Stored(Packets { store, entries, length_size, overlap, next: 0, gap: None, from, at })
    };
    Clip::new(
        video.map(|((format, size), entries)| Track { format, feed: feed(entries, size, 0) }),
        audio.map(|(format, entries)| Track { format, feed: feed(entries, 0, 1) }),
    )
}

/// Makes a clip of Annex B pictures and packets of sound, one of each a `period`, played
/// `repeats` times over.
pub fn in_memory(
    pictures: Vec<Vec<u8>>,
    (audio, sound): (AudioFormat, Vec<Vec<u8>>),
    period: Duration,
    repeats: usize,
) -> Result<Clip> {
    let first = pictures.first().context("there are no pictures")?;
    let frame_rate = ((1.0 / period.as_secs_f64()).round() as u32, 1);
    let video = VideoFormat { frame_rate, ..h264::format(nal::parameter_sets(first))? };
    let mut bytes = Vec::new();
    let mut list = |packets: Vec<Vec<u8>>, is_key: fn(&[u8]) -> bool| {
        let store = |packet: Vec<u8>| {
            bytes.extend(&packet);
            ((bytes.len() - packet.len()) as u64, packet.len() as u32, is_key(&packet))
        };
        let places = packets.into_iter().map(store).collect::<Vec<_>>().repeat(repeats);
        let entry = |(number, (offset, size, is_key))| {
            let dts = period * number;
            let timing = Timing { pts: Some(dts), skip: Duration::ZERO, dts, next_dts: None };
            Entry { offset, size, is_key, timing }
        };
        let mut entries: Vec<_> = (0..).zip(places).map(entry).collect();
        link_dts(&mut entries);
        entries
    };
    let (pictures, sound) = (list(pictures, nal::is_key), list(sound, |_| true));
    clip(Store::Memory(bytes), Ok(((video, 0), pictures)), Ok((audio, sound)))
}

/// Links each entry to the next. Files do not always keep the promise that `dts` makes, so it is
/// enforced here.
pub(super) fn link_dts(entries: &mut [Entry]) {
    let mut next_dts = None;
    for Entry { timing, .. } in entries.iter_mut().rev() {
        timing.dts = next_dts.into_iter().chain(timing.pts).fold(timing.dts, Duration::min);
        timing.next_dts = next_dts.replace(timing.dts);
    }
}

/// A ratio of two numbers that are not zero, in its lowest terms.
pub(super) fn reduced(top: u32, bottom: u32) -> (u32, u32) {
    let (mut divisor, mut rest) = (top, bottom);
    while rest > 0 {
        (divisor, rest) = (rest, divisor % rest);
    }
    (top / divisor, bottom / divisor)
}
