//! Where packets come from.

pub(crate) mod demo;
pub(crate) mod mp4;

use anyhow::Result;

use crate::media::{AudioFormat, Packet, VideoFormat};

/// Something to play. It has at least one track.
pub(crate) struct Clip {
    pub(crate) video: Option<Track<VideoFormat>>,
    pub(crate) audio: Option<Track<AudioFormat>>,
    /// Why a track is missing, if one is.
    pub(crate) notice: Option<String>,
}

pub(crate) struct Track<Format> {
    pub(crate) format: Format,
    pub(crate) packets: Packets,
}

/// A track's packets in decoding order, each read when it is asked for.
pub(crate) type Packets = Box<dyn Iterator<Item = Result<Packet>> + Send>;
