//! MP4 files, plain or fragmented. Only the index is kept in memory.
//!
//! `mp4_atom` parses the boxes that matter, one at a time, so that a quirk in the metadata or in an
//! unused track cannot keep a file from playing.

mod boxes;
mod edits;
mod formats;
mod layout;
mod samples;
mod sound;

use std::fs::File;

use anyhow::{Result, ensure};
use mp4_atom::{Elst, Mdhd, Mvhd, Tkhd};

use self::boxes::Boxes;
use self::edits::Timescales;
pub(super) use self::formats::avc;
use self::layout::Layout;
use self::samples::Sample;
use super::choice::{Contents, choose};
use super::index::{Entry, Store};
use super::indexed::{self, Listed};
use crate::codec::audio;
use crate::media::{AudioFormat, VideoFormat};

pub(super) fn open(file: File, length: u64) -> Result<Contents> {
    let (layout, store) = (Layout::read(&file, length)?, Store::File(file));
    let video = choose(tracks(&layout, b"vide").map(|trak| video(&layout, &store, trak)));
    let audio = choose(tracks(&layout, b"soun").map(|trak| sound(&layout, &store, trak)));
    Ok(Contents { is_damaged: layout.is_damaged.get(), ..indexed::contents(store, video, audio) })
}

/// The tracks of one kind. Those that are enabled, which is how MP4 marks a default, come first.
fn tracks<'a>(layout: &'a Layout, handler: &[u8; 4]) -> impl Iterator<Item = Boxes<'a>> {
    let is_wanted = |trak: &Boxes<'_>| {
        let hdlr = trak.child(b"mdia").and_then(|media| media.child(b"hdlr"));
        hdlr.is_ok_and(|hdlr| hdlr.skip(8).bytes().starts_with(handler))
    };
    let mut tracks: Vec<_> = layout.movie().all(b"trak").filter(is_wanted).collect();
    tracks.sort_by_key(|trak| !trak.parse::<Tkhd>().is_ok_and(|header| header.enabled));
    tracks.into_iter()
}

fn video(layout: &Layout, store: &Store, trak: Boxes<'_>) -> Result<Listed<VideoFormat>> {
    let (table, timescales) = (table(trak)?, timescales(layout, trak)?);
    let (mut format, length_size) = formats::video(layout.movie(), trak, descriptions(table)?)?;
    let samples = samples::list(layout, trak, table, None)?;
    format.frame_rate = formats::frame_rate(&samples, timescales.track);
    if samples.iter().any(|sample| sample.pts != sample.dts) {
        format.reorder_frames = 0;
    }
    indexed::video(store, (format, length_size), entries(layout, trak, &samples, None)?)
}

fn sound(layout: &Layout, store: &Store, trak: Boxes<'_>) -> Result<Listed<AudioFormat>> {
    let table = table(trak)?;
    let format = sound::format(descriptions(table)?, timescales(layout, trak)?.track)?;
    let samples = samples::list(layout, trak, table, audio::fixed_block(&format))?;
    let entries = entries(layout, trak, &samples, Some(audio::preroll(&format)))?;
    indexed::sound(store, format, entries)
}

/// Only sound has a `preroll`.
fn entries(
    layout: &Layout,
    trak: Boxes<'_>,
    samples: &[Sample],
    preroll: Option<usize>,
) -> Result<Vec<Entry>> {
    let timescales = timescales(layout, trak)?;
    let edts = trak.all(b"edts").next().unwrap_or_default();
    let list = edts.parse_optional::<Elst>()?.unwrap_or_default().entries;
    let mut edits = edits::from_list(&list, timescales);
    if layout.is_fragmented() {
        edits = vec![edits::uncut(samples, &edits[0], timescales.track)];
    }
    let entries = edits::apply(samples, &edits, timescales.track, preroll)?;
    ensure!(entries.iter().any(|entry| entry.timing.pts.is_some()), "the track is empty");
    Ok(entries)
}

fn table(trak: Boxes<'_>) -> Result<Boxes<'_>> {
    trak.child(b"mdia")?.child(b"minf")?.child(b"stbl")
}

fn descriptions(table: Boxes<'_>) -> Result<Boxes<'_>> {
    Ok(table.child(b"stsd")?.skip(8))
}

fn timescales(layout: &Layout, trak: Boxes<'_>) -> Result<Timescales> {
    let movie = layout.movie().parse::<Mvhd>()?.timescale;
    let track = trak.child(b"mdia")?.parse::<Mdhd>()?.timescale;
    ensure!(movie > 0 && track > 0, "corrupt index: a timescale is zero");
    Ok(Timescales { movie, track })
}
