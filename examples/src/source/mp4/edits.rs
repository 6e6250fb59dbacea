//! Puts a track's samples on the clip's timeline, by its edit list.

use std::time::Duration;

use anyhow::{Result, ensure};
use mp4_atom::ElstEntry;

use super::samples::{MAX_SAMPLES, Sample};
use crate::media::Timing;
use crate::source::index::{self, Entry};

/// Each edit is a pass over the samples.
const MAX_EDITS: usize = 4096;
/// Room for what a shift moves to before time zero. A clip starts at its first content anyway.
const HEADROOM_SECONDS: i128 = 86_400;

/// Ticks in a second. An edit's length is in the movie's ticks, and its start in the track's.
#[derive(Clone, Copy)]
pub(super) struct Timescales {
    pub(super) movie: u32,
    pub(super) track: u32,
}

/// A stretch of the track, and where on the timeline it goes. All in the track's ticks.
pub(super) struct Edit {
    from: i128,
    until: i128,
    at: i128,
}

/// Lists what to decode. As in ffmpeg, an edit cuts sound to the sample at its start, and keeps
/// the whole packet at its end. Only sound has a `preroll`.
pub(super) fn apply(
    samples: &[Sample],
    edits: &[Edit],
    timescale: u32,
    preroll: Option<usize>,
) -> Result<Vec<Entry>> {
    let is_sound = preroll.is_some();
    ensure!(edits.len() <= MAX_EDITS, "the edit list has more than {MAX_EDITS} entries");
    let time = |ticks: i128| {
        let nanos = ticks.max(0) * 1_000_000_000 / i128::from(timescale);
        Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX))
    };
    let mut entries = Vec::new();
    for &Edit { from, until, at } in edits {
        let is_start = |sample: &Sample| is_sound || sample.is_key;
        let first = samples.iter().rposition(|sample| is_start(sample) && sample.pts <= from);
        let Some(first) = first.or_else(|| samples.iter().position(is_start)) else { continue };
        // Pictures that come before the first key frame refer to others that are not there.
        let earliest = from.max(samples[first].pts);
        let is_shown = |sample: &Sample| {
            let extent = if is_sound { sample.duration.saturating_sub(1) } else { 0 };
            sample.pts + i128::from(extent) >= earliest && sample.pts < until
        };
        let Some(last) = samples.iter().rposition(is_shown) else { continue };
        let first = first.saturating_sub(preroll.unwrap_or(0));

        for sample in samples.iter().take(last + 1).skip(first) {
            let place = |ticks: i128| time(at + (ticks - from).max(0));
            let timing = Timing {
                pts: is_shown(sample).then(|| place(sample.pts)),
                skip: time(from - sample.pts),
                dts: place(sample.dts),
                ..Timing::default()
            };
            entries.push(Entry {
                offset: sample.offset,
                size: sample.size,
                is_key: is_start(sample),
                timing,
            });
        }
        ensure!(entries.len() <= MAX_SAMPLES, "corrupt index: too many samples");
    }
    index::link_dts(&mut entries);
    Ok(entries)
}

/// Reads an edit list. There is always at least one edit.
pub(super) fn from_list(list: &[ElstEntry], timescales: Timescales) -> Vec<Edit> {
    let (movie, track) = (i128::from(timescales.movie), i128::from(timescales.track));
    let (mut edits, mut at) = (Vec::new(), 0);
    for (number, entry) in (1..).zip(list) {
        let length = (i128::from(entry.segment_duration) * track + movie / 2) / movie;
        let length = length.min(u64::MAX.into());
        if let Some(from) = entry.media_time.map(i128::from) {
            let is_open_ended = length == 0 && number == list.len();
            edits.push(Edit {
                from,
                until: if is_open_ended { i128::MAX } else { from + length },
                at,
            });
        }
        at += length;
    }
    if edits.is_empty() {
        edits.push(Edit { from: 0, until: i128::MAX, at });
    }
    edits
}

/// Keeps the first edit's shift in time, but cuts nothing. This is what ffmpeg makes of the list
/// of a fragmented file, which is written before the media.
pub(super) fn uncut(samples: &[Sample], first: &Edit, timescale: u32) -> Edit {
    let from = samples.iter().map(|sample| sample.pts).min().unwrap_or(0);
    let headroom = HEADROOM_SECONDS * i128::from(timescale);
    Edit { from, until: i128::MAX, at: headroom + first.at + from - first.from }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Applies edits, as (start, length), to two groups of pictures, each coded as I P B B.
    /// Returns each packet's number and presentation time. A tick is a second.
    fn edited(list: &[(Option<u64>, u64)]) -> Vec<(u64, Option<u64>)> {
        let sample = |(dts, pts)| Sample {
            offset: dts as u64,
            size: 1,
            dts,
            pts,
            duration: 1,
            is_key: dts % 4 == 0,
        };
        let samples: Vec<_> = (0..).zip([1, 4, 2, 3, 5, 8, 6, 7]).map(sample).collect();
        let list = list.iter().map(|&(media_time, segment_duration)| ElstEntry {
            segment_duration,
            media_time,
            ..Default::default()
        });
        let edits = from_list(&list.collect::<Vec<_>>(), Timescales { movie: 1, track: 1 });
        let entries = apply(&samples, &edits, 1, None).unwrap();
        for (number, entry) in entries.iter().enumerate() {
            let mut later = entries[number + 1..].iter().filter_map(|entry| entry.timing.pts);
            assert!(later.all(|pts| pts >= entry.timing.next_dts.unwrap()));
        }
        entries.iter().map(|e| (e.offset, e.timing.pts.map(|pts| pts.as_secs()))).collect()
    }

    #[test]
    fn an_edit_decodes_from_the_key_frame_and_hides_what_is_outside() {
        assert_eq!(edited(&[(Some(6), 2)]), [(4, None), (5, None), (6, Some(0)), (7, Some(1))]);
    }

    #[test]
    fn an_empty_edit_delays_the_track() {
        assert_eq!(edited(&[(None, 10), (Some(1), 1)]), [(0, Some(10))]);
    }

    #[test]
    fn edits_play_in_the_order_of_the_list() {
        let expected = [(4, Some(0)), (0, Some(1)), (1, None), (2, Some(2))];
        assert_eq!(edited(&[(Some(5), 1), (Some(1), 2)]), expected);
    }

    #[test]
    fn a_last_edit_of_no_length_runs_to_the_end() {
        assert_eq!(edited(&[(Some(1), 0)]).len(), 8);
    }

    #[test]
    fn an_edit_past_the_end_shows_nothing() {
        assert_eq!(edited(&[(Some(u64::MAX), u64::MAX)]), []);
    }
}
