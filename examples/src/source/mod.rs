//! Where packets come from.

pub(crate) mod demo;
mod index;
mod matroska;
mod mp4;

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use anyhow::{Result, bail, ensure};

pub use self::index::{Packets, in_memory};
use crate::media::{AudioFormat, VideoFormat};
use crate::rtp::sdp;
pub use crate::rtp::sdp::MediaDescription;

/// Enough to tell the kind of a file, and more than any session description.
const HEAD_BYTES: u64 = 1 << 16;

/// Something to play. It has at least one track.
#[derive(Clone)]
pub struct Clip {
    pub video: Option<Track<VideoFormat>>,
    pub audio: Option<Track<AudioFormat>>,
    /// Why a track is missing, if one is.
    pub notice: Option<String>,
}

#[derive(Clone)]
pub struct Track<Format> {
    pub format: Format,
    pub feed: Feed,
}

#[derive(Clone)]
pub enum Feed {
    Stored(Packets),
    Live(MediaDescription),
}

/// A track, or the reason why none of its kind can be played.
pub(crate) type Choice<T> = Result<T, String>;

/// Opens an MP4, Matroska or SDP file. Its content says which, whatever its name.
pub(crate) fn open(path: &Path) -> Result<Clip> {
    // Look before opening, because opening a pipe waits for a writer.
    let metadata = fs::metadata(path)?;
    ensure!(!metadata.is_dir(), "is a directory");
    ensure!(metadata.is_file(), "is not a regular file");
    ensure!(metadata.len() > 0, "the file is empty");
    let (file, mut head) = (File::open(path)?, Vec::new());
    (&file).take(HEAD_BYTES).read_to_end(&mut head)?;
    let text = String::from_utf8_lossy(&head);
    if head.starts_with(&matroska::MAGIC) {
        matroska::open(file, metadata.len())
    } else if sdp::is_description(&text) {
        sdp::parse(&text)
    } else {
        mp4::open(file, metadata.len())
    }
}

impl Clip {
    pub(crate) fn new(
        video: Choice<Track<VideoFormat>>,
        audio: Choice<Track<AudioFormat>>,
    ) -> Result<Self> {
        let notice = match (&video, &audio) {
            (Err(video), Err(audio)) => {
                bail!("nothing to play: no video ({video}), no sound ({audio})")
            }
            (Err(why), Ok(_)) => Some(format!("playing without video: {why}")),
            (Ok(_), Err(why)) => Some(format!("playing without sound: {why}")),
            (Ok(_), Ok(_)) => None,
        };
        Ok(Self { video: video.ok(), audio: audio.ok(), notice })
    }

    /// The tracks that come from the network.
    pub(crate) fn media(&self) -> impl Iterator<Item = &MediaDescription> {
        let feeds = self.video.iter().map(|t| &t.feed).chain(self.audio.iter().map(|t| &t.feed));
        feeds.filter_map(|feed| if let Feed::Live(medium) = feed { Some(medium) } else { None })
    }
}

/// The first candidate that can be played, or else the first reason why one cannot.
pub(crate) fn choose<T>(candidates: impl IntoIterator<Item = Result<T>>) -> Choice<T> {
    let mut refusal = None;
    for candidate in candidates {
        match candidate {
            Ok(track) => return Ok(track),
            Err(why) => _ = refusal.get_or_insert(format!("{why:#}")),
        }
    }
    Err(refusal.unwrap_or_else(|| "the file has none".to_owned()))
}
