//! Matroska files. They need not have an index, so one is made by walking the file.

mod ebml;
mod scan;

use std::fs::File;
use std::time::Duration;

use anyhow::{Result, ensure};

use self::ebml::Element;
use self::scan::Contents;
use super::index::{self, Entry, Store, reduced};
use super::{Clip, choose, mp4};
use crate::codec::audio::{self, AAC_FRAMES};
use crate::media::{AudioFormat, Timing, VideoFormat};

pub(super) const MAGIC: [u8; 4] = [0x1a, 0x45, 0xdf, 0xa3];

const TIMESTAMP_SCALE: u64 = 0x2a_d7b1;
const TRACK_ENTRY: u64 = 0xae;
const TRACK_NUMBER: u64 = 0xd7;
const TRACK_TYPE: u64 = 0x83;
const CODEC_ID: u64 = 0x86;
const CODEC_PRIVATE: u64 = 0x63a2;
const CODEC_DELAY: u64 = 0x56aa;
const DEFAULT_DURATION: u64 = 0x23_e383;
const CONTENT_ENCODINGS: u64 = 0x6d80;
const VIDEO: u64 = 0xe0;
const DISPLAY_WIDTH: u64 = 0x54b0;
const DISPLAY_HEIGHT: u64 = 0x54ba;
const PROJECTION: u64 = 0x7670;
const POSE_ROLL: u64 = 0x7675;

const VIDEO_TRACK: u64 = 1;
const SOUND_TRACK: u64 = 2;
/// Room for what comes before time zero. A clip starts at its first content anyway.
const HEADROOM: Duration = Duration::from_secs(86_400);
/// Matroska has no decoding times. Those made up here lead by as much as usual B-frames need.
const REORDER_DEPTH: usize = 2;

/// Opens the first playable video track and the first playable sound track.
pub(super) fn open(file: File, length: u64) -> Result<Clip> {
    let contents = scan::scan(&file, length)?;
    ensure!(!contents.tracks.is_empty(), "the file is truncated or corrupt: it lists no tracks");
    let tracks = |kind| {
        let all = Element(&contents.tracks).all(TRACK_ENTRY);
        all.filter(move |track| track.child(TRACK_TYPE).number() == kind)
    };
    let video = choose(tracks(VIDEO_TRACK).map(|track| video(&contents, track)));
    let audio = choose(tracks(SOUND_TRACK).map(|track| sound(&contents, track)));
    index::clip(Store::File(file), video, audio)
}

fn video(contents: &Contents, track: Element<'_>) -> Result<((VideoFormat, usize), Vec<Entry>)> {
    let (mut format, length_size) = mp4::avc(codec(track, "V_MPEG4/ISO/AVC", "H.264")?)?;
    let settings = track.child(VIDEO);
    let side = |id, coded| u32::try_from(settings.child(id).number()).ok()?.checked_mul(coded);
    if let (Some(across @ 1..), Some(down @ 1..)) =
        (side(DISPLAY_WIDTH, format.size.height), side(DISPLAY_HEIGHT, format.size.width))
    {
        format.display.pixel_aspect = reduced(across, down);
    }
    let anticlockwise = settings.child(PROJECTION).child(POSE_ROLL).float();
    format.display.quarter_turns = (-anticlockwise / 90.0).round().rem_euclid(4.0) as u8;
    let period = Duration::from_nanos(track.child(DEFAULT_DURATION).number());
    if let millihertz @ 1..1_000_000 = (1000.0 / period.as_secs_f64()).round() as u32 {
        format.frame_rate = reduced(millihertz, 1000);
    }

    let mut entries = entries(contents, track, period)?;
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
    Ok(((format, length_size), entries))
}

fn sound(contents: &Contents, track: Element<'_>) -> Result<(AudioFormat, Vec<Entry>)> {
    let format = audio::aac_format(codec(track, "A_AAC", "AAC-LC")?.to_vec())?;
    let mut entries = entries(contents, track, format.pcm.duration_of(AAC_FRAMES))?;
    // What the encoder put before the sound is cut off.
    let delay = Duration::from_nanos(track.child(CODEC_DELAY).number());
    let mut cut = format.pcm.frames_in(delay);
    for Entry { timing, is_key, .. } in &mut entries {
        timing.skip = format.pcm.duration_of(cut);
        timing.dts = (timing.dts + timing.skip).saturating_sub(delay);
        (timing.pts, *is_key) = ((cut < AAC_FRAMES).then_some(timing.dts), true);
        cut = cut.saturating_sub(AAC_FRAMES);
    }
    index::link_dts(&mut entries);
    Ok((format, entries))
}

/// Gives the codec's settings, if it is the one that is wanted.
fn codec<'a>(track: Element<'a>, wanted: &str, name: &str) -> Result<&'a [u8]> {
    let id = String::from_utf8_lossy(track.child(CODEC_ID).0);
    let id = id.trim_end_matches('\0');
    ensure!(id.starts_with(wanted), "{id:.40} is not supported, only {name}");
    let is_plain = track.child(CONTENT_ENCODINGS).0.is_empty();
    ensure!(is_plain, "a compressed or encrypted track is not supported");
    Ok(track.child(CODEC_PRIVATE).0)
}

/// Lists a track's frames. Those that share a block are `period` apart.
fn entries(contents: &Contents, track: Element<'_>, period: Duration) -> Result<Vec<Entry>> {
    let scale = Element(&contents.info).child(TIMESTAMP_SCALE).number();
    let nanos_per_tick = i128::from(if scale == 0 { 1_000_000 } else { scale });
    let number = track.child(TRACK_NUMBER).number();
    let frames = contents.frames.iter().filter(|frame| frame.track == number && frame.size > 0);
    let entry = |&scan::Frame { offset, size, ticks, lace, is_key, .. }| {
        let nanos =
            ticks.saturating_mul(nanos_per_tick).saturating_add(HEADROOM.as_nanos() as i128);
        let dts = Duration::from_nanos(nanos.clamp(0, u64::MAX.into()) as u64) + period * lace;
        let timing = Timing { pts: Some(dts), skip: Duration::ZERO, dts, next_dts: None };
        Entry { offset, size, is_key, timing }
    };
    let entries: Vec<_> = frames.map(entry).collect();
    ensure!(!entries.is_empty(), "the track is empty");
    Ok(entries)
}
