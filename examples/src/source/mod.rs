//! Where packets come from.

mod advice;
mod choice;
pub(crate) mod demo;
mod index;
mod indexed;
mod kind;
#[cfg(feature = "libav")]
pub(crate) mod libav;
mod matroska;
mod mp4;
mod packets;
mod search;
mod sound_file;
#[cfg(test)]
mod tests;

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::{Error, Result, anyhow, bail, ensure};

use self::advice::libav_command;
pub(crate) use self::choice::choose;
use self::choice::{Choice, Contents};
pub use self::indexed::in_memory;
use self::kind::Kind;
pub use self::packets::Packets;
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
    /// What is missing or damaged, if anything is.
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
    #[cfg(feature = "libav")]
    Libav(libav::Input),
}

/// Opens a media file or an SDP file. Its content says which, whatever its name.
pub(crate) fn open(path: &Path) -> Result<Clip> {
    let name = path.to_string_lossy();
    ensure!(name != "-", needs_libav("standard input", path));
    ensure!(!name.starts_with("rtsp://"), needs_libav("RTSP", path));
    // Look before opening, because opening a pipe waits for a writer.
    let metadata = fs::metadata(path)?;
    ensure!(!metadata.is_dir(), "is a directory");
    ensure!(!metadata.file_type().is_fifo(), needs_libav("a pipe", path));
    ensure!(metadata.is_file(), "is not a regular file");
    ensure!(metadata.len() > 0, "the file is empty");
    let (file, mut head) = (File::open(path)?, Vec::new());
    (&file).take(HEAD_BYTES).read_to_end(&mut head)?;
    let contents = match kind::of(&head, path) {
        Kind::Mp4 => mp4::open(file, metadata.len())?,
        Kind::Matroska => matroska::open(file, metadata.len())?,
        Kind::Sound => sound_file::open(file, metadata.len(), &head),
        Kind::Sdp => return sdp::parse(&String::from_utf8_lossy(&head)),
        Kind::Other(container) => return Err(needs_libav(container, path)),
        Kind::Unknown => {
            bail!("not a known kind of file; if it is media, run: {}", libav_command(path))
        }
    };
    contents.into_clip(Some(path))
}

fn needs_libav(what: &str, path: &Path) -> Error {
    anyhow!("{what} is not supported; to play it, run: {}", libav_command(path))
}

impl Clip {
    /// A sender offers formats as equals, so no notice is due for one that is passed over.
    pub(crate) fn new(
        mut video: Choice<Track<VideoFormat>>,
        mut audio: Choice<Track<AudioFormat>>,
    ) -> Result<Self> {
        video.refusal.take_if(|_| video.track.is_some());
        audio.refusal.take_if(|_| audio.track.is_some());
        Contents { video, audio, is_damaged: false }.into_clip(None)
    }

    pub(crate) fn is_live(&self) -> bool {
        #[cfg(feature = "libav")]
        if let Some(input) = self.libav() {
            return input.access == cool_jazz_pipeline::Access::Live;
        }
        self.media().next().is_some()
    }

    #[cfg(feature = "libav")]
    pub(crate) fn libav(&self) -> Option<&libav::Input> {
        self.feeds().find_map(|feed| if let Feed::Libav(input) = feed { Some(input) } else { None })
    }

    /// The tracks of a session description.
    pub(crate) fn media(&self) -> impl Iterator<Item = &MediaDescription> {
        self.feeds().filter_map(|feed| if let Feed::Live(it) = feed { Some(it) } else { None })
    }

    fn feeds(&self) -> impl Iterator<Item = &Feed> {
        self.video.iter().map(|it| &it.feed).chain(self.audio.iter().map(|it| &it.feed))
    }
}
