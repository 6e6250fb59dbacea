//! MP4 files, plain or fragmented. Only the index is kept in memory.
//!
//! `mp4_atom` parses the boxes that matter, one at a time, so that a quirk in the metadata or in an
//! unused track cannot keep a file from playing.

mod boxes;
mod edits;
mod formats;
mod layout;
mod samples;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use mp4_atom::{Elst, Mdhd, Mvhd};

use self::boxes::Boxes;
use self::edits::{Entry, Timescales};
use self::layout::Layout;
use super::{Clip, Packets, Track};
use crate::media::Packet;

/// Opens the first playable video track and the first playable sound track.
pub(crate) fn open(path: &Path) -> Result<Clip> {
    // Look before opening, because opening a pipe waits for a writer.
    let metadata = fs::metadata(path)?;
    ensure!(!metadata.is_dir(), "is a directory");
    ensure!(metadata.is_file(), "is not a regular file");
    ensure!(metadata.len() > 0, "the file is empty");
    let file = Arc::new(File::open(path)?);
    let layout = Layout::read(&file, metadata.len())?;

    let video = choose(&layout, b"vide", formats::video)?;
    let audio = choose(&layout, b"soun", formats::audio)?;
    let notice = match (&video, &audio) {
        (Err(video), Err(audio)) => {
            bail!("nothing to play: no video ({video}), no sound ({audio})")
        }
        (Err(why), Ok(_)) => Some(format!("playing without video: {why}")),
        (Ok(_), Err(why)) => Some(format!("playing without sound: {why}")),
        (Ok(_), Ok(_)) => None,
    };
    let (video, audio) = (video.ok(), audio.ok());

    // A recording that was cut from a live stream may start at any time.
    let starts = [video.as_ref().map(|(_, i)| i.start), audio.as_ref().map(|(_, i)| i.start)];
    let origin = starts.into_iter().flatten().min().unwrap_or_default();

    let video = video.map(|((mut format, length_size), index)| {
        format.frame_rate = index.rate;
        if index.times_give_order {
            format.hidden_reordering = 0;
        }
        let packets = packets(file.clone(), index, origin).map(move |packet| {
            let Packet { data, timing } = packet?;
            Ok(Packet { data: formats::to_annex_b(&data, length_size)?, timing })
        });
        Track { format, packets: Box::new(packets) }
    });
    let audio =
        audio.map(|(format, index)| Track { format, packets: packets(file, index, origin) });
    Ok(Clip { video, audio, notice })
}

/// A track's format and index, or the reason why no track of its kind can be played.
type Choice<Format> = Result<(Format, Index), String>;

struct Index {
    entries: Vec<Entry>,
    /// When the track's first content is presented.
    start: Duration,
    /// Packets and seconds, as a ratio.
    rate: (u32, u32),
    /// Whether presentation times differ from decoding times.
    times_give_order: bool,
}

fn choose<Format>(
    layout: &Layout,
    handler: &[u8; 4],
    describe: fn(Boxes<'_>) -> Result<Format>,
) -> Result<Choice<Format>> {
    let mut refusal = None;
    for trak in layout.movie().all(b"trak") {
        let media = trak.child(b"mdia")?;
        if media.child(b"hdlr")?.skip(8).bytes().first_chunk() != Some(handler) {
            continue;
        }
        let table = media.child(b"minf")?.child(b"stbl")?;
        let why = match describe(table.child(b"stsd")?.skip(8)) {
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
    let mut edits = edits::cuts(&list, timescales);
    if layout.is_fragmented() {
        edits = vec![edits::uncut(&samples, &edits[0], timescales.track)];
    }
    let entries = edits::apply(&samples, &edits, timescales.track, is_sound)?;
    let start = entries.iter().filter_map(|entry| entry.timing.pts).min();
    let rate = formats::frame_rate(&samples, timescales.track);
    let times_give_order = samples.iter().any(|sample| sample.pts != sample.dts);
    Ok(start.map(|start| Index { entries, start, rate, times_give_order }))
}

fn packets(file: Arc<File>, index: Index, origin: Duration) -> Packets {
    Box::new(index.entries.into_iter().map(move |Entry { offset, size, mut timing }| {
        timing.pts = timing.pts.map(|pts| pts - origin);
        timing.dts = timing.dts.saturating_sub(origin);
        timing.next_dts = timing.next_dts.map(|dts| dts.saturating_sub(origin));
        let mut data = vec![0; size as usize];
        file.read_exact_at(&mut data, offset).context("cannot read the file")?;
        Ok(Packet { data, timing })
    }))
}
