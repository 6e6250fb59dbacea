//! One pass of symphonia's reader over a file.

use std::io::ErrorKind;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use symphonia::core::codecs::audio::AudioCodecParameters;
use symphonia::core::codecs::audio::well_known::{CODEC_ID_MP1, CODEC_ID_MP2, CODEC_ID_MP3};
use symphonia::core::errors::Error;
use symphonia::core::formats::probe::Hint;
use symphonia::core::formats::{FormatReader, SeekMode, SeekTo, Track, TrackType};
use symphonia::core::io::MediaSourceStream;
use symphonia::core::packet::Packet;
use symphonia::core::units::Timestamp;
use symphonia::default::get_probe;

use super::bytes::Bytes;
use crate::codec::unsupported;
use crate::media::{PcmFormat, Timing};

/// A reader that fails this often in a row is not getting past the damage.
const MAX_ERRORS: usize = 1 << 16;

pub(super) struct Demuxer {
    reader: Box<dyn FormatReader>,
    /// An Ogg file may be a chain of streams. Any other is a single link.
    link: Link,
    /// When the last packet that was read ends.
    end: Duration,
}

struct Link {
    track: Track,
    parameters: AudioCodecParameters,
    /// These containers count time in sample frames. The count `origin` goes at `start`.
    clock: PcmFormat,
    origin: i64,
    start: Duration,
    is_new: bool,
}

/// Its `next_dts` is not set.
#[derive(Clone)]
pub(super) struct Demuxed {
    pub(super) data: Vec<u8>,
    pub(super) timing: Timing,
    /// The codec's headers, if they differ from those of the packet before.
    pub(super) headers: Option<Vec<u8>>,
}

impl Demuxer {
    pub(super) fn open(bytes: Bytes) -> Result<Self> {
        let stream = MediaSourceStream::new(Box::new(bytes), Default::default());
        let reader =
            get_probe().probe(&Hint::new(), stream, Default::default(), Default::default());
        let reader = reader.map_err(|why| match why {
            Error::Unsupported(why) if !why.contains("probe") && !why.contains("missing") => {
                unsupported(format_args!("this kind of sound file ({why})"))
            }
            why => anyhow!("the file is truncated or corrupt before its sound begins: {why}"),
        })?;
        Ok(Self { link: Link::new(&*reader, Duration::ZERO)?, reader, end: Duration::ZERO })
    }

    pub(super) fn parameters(&self) -> &AudioCodecParameters {
        &self.link.parameters
    }

    /// Goes to `time` or before it. After a failure, the position is unknown.
    pub(super) fn seek(&mut self, time: Duration) -> Result<()> {
        ensure!(
            self.link.parameters.frames_per_block <= Some(1),
            "the reader seeks wrongly in ADPCM"
        );
        let Track { id, num_frames, .. } = self.link.track;
        let last = num_frames.map_or(u64::MAX, |frames| frames.saturating_sub(1));
        let frames = i64::try_from(self.link.clock.frames_in(time).min(last))?;
        let ts = Timestamp::new(frames.saturating_add(self.link.origin));
        let to = SeekTo::Timestamp { ts, track_id: id };
        let reached = self.reader.seek(SeekMode::Accurate, to)?.actual_ts.get();
        self.end = self.link.time_of(reached.saturating_sub(self.link.origin).max(0) as u64);
        Ok(())
    }

    /// Steps over damage. A file that is cut short ends early.
    pub(super) fn next(&mut self) -> Result<Option<Demuxed>> {
        let mut errors = 0;
        while errors < MAX_ERRORS {
            match self.reader.next_packet() {
                Ok(Some(packet)) if packet.track_id == self.link.track.id => {
                    return Ok(Some(self.stamp(packet)));
                }
                Ok(Some(_)) => {}
                Ok(None) => break,
                Err(Error::IoError(why)) if why.kind() == ErrorKind::UnexpectedEof => break,
                Err(Error::IoError(why)) if why.raw_os_error().is_some() => {
                    return Err(why).context("cannot read the file");
                }
                Err(Error::ResetRequired) => self.link = Link::new(&*self.reader, self.end)?,
                Err(_) => errors += 1,
            }
        }
        Ok(None)
    }

    fn stamp(&mut self, packet: Packet) -> Demuxed {
        let link = &mut self.link;
        // The reader goes on counting when files of different rates have been joined.
        if let Some(rate) =
            mpeg_rate(&packet.data).filter(|&it| link.is_mpeg() && it != link.clock.rate)
        {
            (link.clock.rate, link.origin, link.start) = (rate, packet.pts.get(), self.end);
        }
        let (clock, first) = (link.clock, packet.pts.get().saturating_sub(link.origin));
        let skip = packet.trim_start.get().max(first.min(0).unsigned_abs());
        let start = first.saturating_add_unsigned(skip).unsigned_abs();
        let is_padding =
            link.is_padding(packet.trim_end.get(), start.saturating_add(packet.dur.get()));
        let dts = link.time_of(start);
        self.end = dts + clock.duration_of(packet.dur.get().min(u32::MAX.into()));
        let timing = Timing {
            pts: Some(dts),
            skip: clock.duration_of(skip),
            trim: clock.duration_of(if is_padding { packet.trim_end.get() } else { 0 }),
            dts,
            next_dts: None,
        };
        let headers = link.parameters.extra_data.as_deref().filter(|_| link.is_new).map(Vec::from);
        link.is_new = false;
        Demuxed { data: packet.data.into(), timing, headers }
    }
}

impl Link {
    fn new(reader: &dyn FormatReader, start: Duration) -> Result<Self> {
        let track = reader.default_track(TrackType::Audio);
        let track = track.ok_or_else(|| unsupported("the codec in this file"))?.clone();
        let parameters = track.codec_params.as_ref().and_then(|it| it.audio());
        let parameters = parameters.filter(|it| it.sample_rate > Some(0));
        let parameters = parameters.context("the sound's parameters are corrupt")?.clone();
        let clock = PcmFormat { rate: parameters.sample_rate.unwrap_or(1), channels: 1 };
        // A recording of a live stream may start at any time.
        let origin = track.start_ts.get().max(0);
        Ok(Self { track, parameters, clock, origin, start, is_new: true })
    }

    /// Whether the frames that the reader would cut after `end` are the encoder's padding. It also
    /// cuts at an estimated length, after the first of joined MP3 files, and at misdated Ogg pages.
    fn is_padding(&self, frames: u64, end: u64) -> bool {
        if self.is_mpeg() {
            return frames <= self.track.padding.unwrap_or(0).into();
        }
        self.track.num_frames.is_none_or(|length| end.saturating_add(frames) >= length)
    }

    /// The limit keeps a corrupt count from overflowing.
    fn time_of(&self, frames: u64) -> Duration {
        self.start + self.clock.duration_of(frames).min(Duration::from_secs(1 << 32))
    }

    fn is_mpeg(&self) -> bool {
        [CODEC_ID_MP1, CODEC_ID_MP2, CODEC_ID_MP3].contains(&self.parameters.codec)
    }
}

/// The sample rate in the header of a frame of MPEG audio.
fn mpeg_rate(frame: &[u8]) -> Option<u32> {
    let &[_, version, rate] = frame.first_chunk()?;
    let full = [44_100, 48_000, 32_000].get(usize::from(rate >> 2 & 3))?;
    u32::checked_div(*full, [4, 0, 2, 1][usize::from(version >> 3 & 3)])
}
