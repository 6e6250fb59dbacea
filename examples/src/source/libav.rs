//! Files, pipes and RTSP streams, as libav opens them.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Error, Result};
use cool_jazz_libav::{AudioDecoder, ColorMatrix, Demuxer, Threads, VideoDecoder};
use cool_jazz_pipeline::Access;
use yuv::{YuvRange, YuvStandardMatrix};

use super::choice::{Contents, choose};
use super::kind::{self, Kind};
use super::{Clip, Feed, HEAD_BYTES, Track};
use crate::codec::audio::RATES;
use crate::media::{AudioCodec, AudioFormat, DisplayParams, PcmFormat, Size, VideoFormat};

/// For a stream that has yet to say what it holds. Its sound is converted to this.
const USUAL_PCM: PcmFormat = PcmFormat { rate: 48_000, channels: 2 };

/// Both tracks of a clip come from one of these.
#[derive(Clone)]
pub struct Input {
    path: PathBuf,
    pub(crate) access: Access,
    opened: Arc<Mutex<Option<Demuxer>>>,
}

impl Input {
    /// The first run gets the demuxer that has read the headers, as a pipe gives those only once.
    pub(crate) fn demuxer(&self) -> Result<Demuxer> {
        let opened = self.opened.lock().unwrap().take();
        opened.map_or_else(|| Demuxer::open(&self.path), Ok).map_err(Error::from_boxed)
    }
}

/// That is all but a session description, and what cannot be media at all.
pub(crate) fn takes(path: &Path) -> bool {
    let name = path.to_string_lossy();
    if name == "-" || name.starts_with("rtsp://") {
        return true;
    }
    let Ok(metadata) = fs::metadata(path) else { return false };
    let mut head = Vec::new();
    metadata.file_type().is_fifo()
        || (metadata.is_file()
            && File::open(path).and_then(|it| it.take(HEAD_BYTES).read_to_end(&mut head)).is_ok()
            && !head.is_empty()
            && kind::of(&head, path) != Kind::Sdp)
}

pub(crate) fn open(path: &Path) -> Result<Clip> {
    let demuxer = Demuxer::open(path).map_err(Error::from_boxed)?;
    let input = Input { path: path.into(), access: demuxer.access(), opened: Arc::default() };
    let video = choose(demuxer.video().map(|stream| {
        VideoDecoder::new(stream, Threads::One).map_err(Error::from_boxed)?;
        Ok(Track { format: video_format(stream.format()), feed: Feed::Libav(input.clone()) })
    }));
    let audio = choose(demuxer.audio().map(|stream| {
        AudioDecoder::new(stream).map_err(Error::from_boxed)?;
        Ok(Track { format: audio_format(stream.format()), feed: Feed::Libav(input.clone()) })
    }));
    *input.opened.lock().unwrap() = Some(demuxer);
    Contents { video, audio, is_damaged: false }.into_clip(None)
}

fn video_format(format: cool_jazz_libav::VideoFormat) -> VideoFormat {
    let (usual, size) =
        (VideoFormat::default(), Size { width: format.width, height: format.height });
    let size = if size.area() == 0 { usual.size } else { size };
    VideoFormat {
        size,
        display: display(format.display, size),
        frame_rate: format.frame_rate,
        ..usual
    }
}

fn audio_format(format: cool_jazz_libav::AudioFormat) -> AudioFormat {
    let rate = if RATES.contains(&format.rate) { format.rate } else { USUAL_PCM.rate };
    let channels = if format.channels == 1 { 1 } else { USUAL_PCM.channels };
    AudioFormat { codec: AudioCodec::L16, pcm: PcmFormat { rate, channels } }
}

pub(crate) fn display(display: cool_jazz_libav::DisplayParams, size: Size) -> DisplayParams {
    DisplayParams {
        pixel_aspect: display.pixel_aspect,
        quarter_turns: display.quarter_turns,
        is_mirrored: display.is_mirrored,
        matrix: match display.matrix {
            Some(ColorMatrix::Bt601) => YuvStandardMatrix::Bt601,
            Some(ColorMatrix::Bt709) => YuvStandardMatrix::Bt709,
            Some(ColorMatrix::Bt2020) => YuvStandardMatrix::Bt2020,
            _ => size.usual_matrix(),
        },
        range: if display.is_full_range { YuvRange::Full } else { YuvRange::Limited },
    }
}
