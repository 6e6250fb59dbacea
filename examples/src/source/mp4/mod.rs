//! MP4 files, plain or fragmented. Only the index is kept in memory.
//!
//! `mp4_atom` parses the boxes that matter, one at a time, so that a quirk in the metadata or in an
//! unused track cannot keep a file from playing.

mod boxes;
mod edits;
mod formats;
mod layout;
mod samples;

use std::fs::File;

use anyhow::{Result, ensure};
use mp4_atom::{Elst, Mdhd, Mvhd};

use self::boxes::Boxes;
use self::edits::Timescales;
pub(super) use self::formats::avc;
use self::layout::Layout;
use super::index::{self, Entry, Store};
use super::{Choice, Clip};

/// Opens the first playable video track and the first playable sound track.
pub(super) fn open(file: File, length: u64) -> Result<Clip> {
    let layout = Layout::read(&file, length)?;
    let video = choose(&layout, b"vide", formats::video)?.map(|(mut format, index)| {
        format.0.frame_rate = index.rate;
        if index.times_give_order {
            format.0.reorder_frames = 0;
        }
        (format, index.entries)
    });
    let audio = choose(&layout, b"soun", formats::audio)?;
    index::clip(Store::File(file), video, audio.map(|(format, index)| (format, index.entries)))
}

struct Index {
    entries: Vec<Entry>,
    /// Packets and seconds, as a ratio.
    rate: (u32, u32),
    /// Whether presentation times differ from decoding times.
    times_give_order: bool,
}

fn choose<Format>(
    layout: &Layout,
    handler: &[u8; 4],
    describe: fn(Boxes<'_>, Boxes<'_>) -> Result<Format>,
) -> Result<Choice<(Format, Index)>> {
    let mut refusal = None;
    for trak in layout.movie().all(b"trak") {
        let media = trak.child(b"mdia")?;
        if media.child(b"hdlr")?.skip(8).bytes().first_chunk() != Some(handler) {
            continue;
        }
        let table = media.child(b"minf")?.child(b"stbl")?;
        let why = match describe(trak, table.child(b"stsd")?.skip(8)) {
            Ok(format) => match index(layout, trak, table, handler == b"soun")? {
                Some(index) => return Ok(Ok((format, index))),
                None => "the track is empty".to_owned(),
            },
            Err(why) => format!("{why:#}"),
        };
        refusal.get_or_insert(why);
    }
    Ok(Err(refusal.unwrap_or_else(|| "the file has none".to_owned())))
}

fn index(
    layout: &Layout,
    trak: Boxes<'_>,
    table: Boxes<'_>,
    is_sound: bool,
) -> Result<Option<Index>> {
    let samples = samples::list(layout, trak, table)?;
    let timescales = Timescales {
        movie: layout.movie().parse::<Mvhd>()?.timescale,
        track: trak.child(b"mdia")?.parse::<Mdhd>()?.timescale,
    };
    ensure!(timescales.movie > 0 && timescales.track > 0, "corrupt index: a timescale is zero");
    let edts = trak.all(b"edts").next().unwrap_or_default();
    let list = edts.parse_optional::<Elst>()?.unwrap_or_default().entries;
    let mut edits = edits::from_list(&list, timescales);
    if layout.is_fragmented() {
        edits = vec![edits::uncut(&samples, &edits[0], timescales.track)];
    }
    let entries = edits::apply(&samples, &edits, timescales.track, is_sound)?;
    let is_shown = entries.iter().any(|entry| entry.timing.pts.is_some());
    let rate = formats::frame_rate(&samples, timescales.track);
    let times_give_order = samples.iter().any(|sample| sample.pts != sample.dts);
    Ok(is_shown.then_some(Index { entries, rate, times_give_order }))
}
