//! Matroska files. They need not have an index, so one is made by walking the file.
//!
//! Symphonia's reader does not serve for video: its packets do not say which are key frames.

mod codecs;
mod ebml;
mod scan;

use std::fs::File;
use std::time::Duration;

use anyhow::{Result, ensure};

use self::ebml::Element;
use self::scan::{Frame, Segment};
use super::choice::{Contents, choose};
use super::index::{self, Entry, Store, reduced};
use super::indexed::{self, Listed};
use crate::codec::audio::Lengths;
use crate::media::{AudioFormat, Timing, VideoFormat};

const TIMESTAMP_SCALE: u64 = 0x2a_d7b1;
const TRACK_ENTRY: u64 = 0xae;
const TRACK_NUMBER: u64 = 0xd7;
const TRACK_TYPE: u64 = 0x83;
const FLAG_ENABLED: u64 = 0xb9;
const FLAG_DEFAULT: u64 = 0x88;
const CODEC_DELAY: u64 = 0x56aa;
const DEFAULT_DURATION: u64 = 0x23_e383;

const VIDEO_TRACK: u64 = 1;
const SOUND_TRACK: u64 = 2;
/// Room for what comes before time zero. A clip starts at its first content anyway.
const HEADROOM: Duration = Duration::from_secs(86_400);
/// Matroska has no decoding times. Those made up here lead by as much as usual B-frames need.
const REORDER_DEPTH: usize = 2;

pub(super) fn open(file: File, length: u64) -> Result<Contents> {
    let (segment, store) = (scan::scan(&file, length)?, Store::File(file));
    ensure!(!segment.tracks.is_empty(), "the file is truncated or corrupt: it lists no tracks");
    let video = choose(tracks(&segment, VIDEO_TRACK).map(|track| video(&segment, &store, track)));
    let audio = choose(tracks(&segment, SOUND_TRACK).map(|track| sound(&segment, &store, track)));
    Ok(Contents { is_damaged: segment.is_damaged, ..indexed::contents(store, video, audio) })
}

/// The tracks of one kind, the default first.
fn tracks(segment: &Segment, kind: u64) -> impl Iterator<Item = Element<'_>> {
    let all = Element(&segment.tracks).all(TRACK_ENTRY);
    let mut tracks: Vec<_> = all.filter(|it| it.child(TRACK_TYPE).number() == kind).collect();
    // A flag that is missing is set.
    let is_clear = |track: Element<'_>, flag| track.all(flag).any(|it| it.number() == 0);
    tracks.sort_by_key(|&track| (is_clear(track, FLAG_ENABLED), is_clear(track, FLAG_DEFAULT)));
    tracks.into_iter()
}

fn video(segment: &Segment, store: &Store, track: Element<'_>) -> Result<Listed<VideoFormat>> {
    let (mut format, length_size) = codecs::video(track)?;
    let period = Duration::from_nanos(track.child(DEFAULT_DURATION).number());
    if let millihertz @ 1..1_000_000 = (1000.0 / period.as_secs_f64()).round() as u32 {
        format.frame_rate = reduced(millihertz, 1000);
    }

    let frames = frames(segment, track)?;
    let mut entries: Vec<_> = frames.map(|(it, time)| entry(it, time + period * it.lace)).collect();
    let first_key = entries.iter().position(|entry| entry.is_key).unwrap_or(0);
    entries.drain(..first_key);
    let mut times: Vec<_> = entries.iter().map(|entry| entry.timing.dts).collect();
    if !times.is_sorted() {
        format.reorder_frames = 0;
        times.sort_unstable();
        let start = entries[0].timing.pts;
        for (number, Entry { timing, .. }) in entries.iter_mut().enumerate() {
            timing.dts = times[number.saturating_sub(REORDER_DEPTH)];
            // Pictures that come before the first key frame refer to others that are not there.
            timing.pts = timing.pts.filter(|_| timing.pts >= start);
        }
    }
    index::link_dts(&mut entries);
    indexed::video(store, (format, length_size), entries)
}

fn sound(segment: &Segment, store: &Store, track: Element<'_>) -> Result<Listed<AudioFormat>> {
    let format = codecs::sound(track)?;
    let (pcm, mut lengths) = (format.pcm, Lengths::new(&format)?);
    // What the encoder put before the sound is cut off.
    let delay = Duration::from_nanos(track.child(CODEC_DELAY).number());
    let (mut cut, mut into_block, mut entries) = (pcm.frames_in(delay), 0, Vec::new());
    for (frame, block_time) in frames(segment, track)? {
        let length =
            lengths.next(frame.size, frame.first_byte, || store.read(frame.offset, frame.size));
        let before = if frame.lace == 0 { 0 } else { into_block };
        let (skip, trim) = (pcm.duration_of(cut), Duration::from_nanos(frame.padding.into()));
        let dts = (block_time + pcm.duration_of(before) + skip).saturating_sub(delay);
        let pts = (cut < length.max(1)).then_some(dts);
        let timing = Timing { pts, skip, trim, dts, next_dts: None };
        entries.push(Entry { is_key: true, timing, ..entry(frame, dts) });
        (cut, into_block) = (cut.saturating_sub(length), before + length);
    }
    index::link_dts(&mut entries);
    indexed::sound(store, format, entries)
}

/// A track's frames, of which there is at least one, each with the time of its block.
fn frames<'a>(
    segment: &'a Segment,
    track: Element<'_>,
) -> Result<impl Iterator<Item = (&'a Frame, Duration)> + use<'a>> {
    let scale = Element(&segment.info).child(TIMESTAMP_SCALE).number();
    let nanos_per_tick = i128::from(if scale == 0 { 1_000_000 } else { scale });
    let number = track.child(TRACK_NUMBER).number();
    let frames = segment.frames.iter().filter(move |it| it.track == number && it.size > 0);
    ensure!(frames.clone().next().is_some(), "the track is empty");
    Ok(frames.map(move |frame| {
        let nanos = frame.ticks.saturating_mul(nanos_per_tick);
        let nanos = nanos.saturating_add(HEADROOM.as_nanos() as i128);
        (frame, Duration::from_nanos(nanos.clamp(0, u64::MAX.into()) as u64))
    }))
}

fn entry(&Frame { offset, size, is_key, .. }: &Frame, dts: Duration) -> Entry {
    Entry { offset, size, is_key, timing: Timing { pts: Some(dts), dts, ..Timing::default() } }
}
