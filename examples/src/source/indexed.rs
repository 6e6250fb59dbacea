//! Makes a clip's tracks from the lists of their packets.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use super::choice::{Choice, Contents, choose};
use super::index::{Entry, Framing, Index, Store, link_dts};
use super::packets::{Packets, Reader};
use super::{Clip, Feed, Track};
use crate::codec::{audio, h264, nal};
use crate::media::{AudioFormat, Timing, VideoFormat};

/// A track whose times do not yet count from the start of the clip.
pub(super) struct Listed<Format> {
    format: Format,
    entries: Vec<Entry>,
    framing: Framing,
}

/// The entries are not empty.
pub(super) fn video(
    store: &Store,
    (format, length_size): (VideoFormat, usize),
    entries: Vec<Entry>,
) -> Result<Listed<VideoFormat>> {
    let first = store.read(entries[0].offset, entries[0].size)?;
    h264::check_first_picture(&format, &nal::to_annex_b(&first, length_size))?;
    Ok(Listed { format, entries, framing: Framing::Video { length_size } })
}

/// The entries are not empty.
pub(super) fn sound(
    store: &Store,
    mut format: AudioFormat,
    entries: Vec<Entry>,
) -> Result<Listed<AudioFormat>> {
    let first = store.read(entries[0].offset, entries[0].size)?;
    format.pcm = audio::pcm_of_packet(&format, &first).unwrap_or(format.pcm);
    Ok(Listed { framing: Framing::Sound { preroll: audio::preroll(&format) }, format, entries })
}

/// Makes tracks that start with the first content of either.
pub(super) fn contents(
    store: Store,
    video: Choice<Listed<VideoFormat>>,
    audio: Choice<Listed<AudioFormat>>,
) -> Contents {
    // A recording that was cut from a live stream may start at any time.
    let all = video.track.iter().flat_map(|it| &it.entries);
    let all = all.chain(audio.track.iter().flat_map(|it| &it.entries));
    let origin = all.filter_map(|entry| entry.timing.pts).min().unwrap_or_default();
    let store = Arc::new(store);
    Contents {
        video: video.map(|it| it.into_track(&store, origin)),
        audio: audio.map(|it| it.into_track(&store, origin)),
        is_damaged: false,
    }
}

impl<Format> Listed<Format> {
    fn into_track(mut self, store: &Arc<Store>, origin: Duration) -> Track<Format> {
        for Entry { timing, .. } in &mut self.entries {
            timing.pts = timing.pts.map(|pts| pts - origin);
            timing.dts = timing.dts.saturating_sub(origin);
            timing.next_dts = timing.next_dts.map(|dts| dts.saturating_sub(origin));
        }
        let index = Index::new(store.clone(), self.entries, self.framing);
        Track { format: self.format, feed: Feed::Stored(Packets::new(Reader::Index(index))) }
    }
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
            let timing = Timing { pts: Some(dts), dts, ..Timing::default() };
            Entry { offset, size, is_key, timing }
        };
        let mut entries: Vec<_> = (0..).zip(places).map(entry).collect();
        link_dts(&mut entries);
        entries
    };
    let (pictures, sound) = (list(pictures, nal::is_key), list(sound, |_| true));
    let video =
        Listed { format: video, entries: pictures, framing: Framing::Video { length_size: 0 } };
    let framing = Framing::Sound { preroll: audio::preroll(&audio) };
    let audio = Listed { format: audio, entries: sound, framing };
    contents(Store::Memory(bytes), choose([Ok(video)]), choose([Ok(audio)])).into_clip(None)
}
