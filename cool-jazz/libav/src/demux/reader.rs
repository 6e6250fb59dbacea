//! Reads the chosen tracks' packets on a timeline that begins at zero, and seeks in them.

use std::collections::VecDeque;
use std::time::Duration;

use cool_jazz::Result;
use ffmpeg_next::error::EAGAIN;
use ffmpeg_next::ffi::AV_NOPTS_VALUE;
use ffmpeg_next::format::context;
use ffmpeg_next::rescale::TIME_BASE;
use ffmpeg_next::{Error, Packet};

use super::input::Input;
use super::joins::Joins;
use crate::error::explain;
use crate::packet::{convert_to_nanos, shift};
use crate::sys::{container, log};
use crate::time::{MILLISECOND, SECOND, to_nanos};

/// A decoder of sound needs this much before the place of a seek to give the right samples there.
const SOUND_PREROLL: i64 = 200 * MILLISECOND;
/// A seek reads this far beyond its place for a track that has yet to show itself.
const MAX_INTERLEAVE: i64 = 2 * SECOND;
/// Ogg's demuxer gives wrong timestamps if it begins in the last page, which can be this long.
const OGG_PAGE: i64 = 6 * SECOND;

pub(super) struct Reader {
    context: context::Input,
    pub(super) input: Input,
    tracks: Vec<Track>,
    /// The container's time at our zero.
    origin: i64,
    joins: Joins,
    /// What a seek has read to see where it is.
    ahead: VecDeque<Read>,
    has_read: bool,
}

pub(super) struct Track {
    stream: usize,
    /// Sound has none.
    frame_time: Option<i64>,
    /// When its next packet is expected.
    next_time: Option<i64>,
}

/// A packet, whose times are in nanoseconds.
pub(super) struct Read {
    pub(super) track: usize,
    pub(super) time: i64,
    pub(super) packet: Packet,
}

impl Track {
    pub(super) fn new(stream: usize, frame_time: Option<i64>) -> Track {
        Track { stream, frame_time, next_time: None }
    }
}

impl Reader {
    pub(super) fn new(input: Input, context: context::Input, tracks: Vec<Track>) -> Reader {
        let streams = tracks.iter().filter_map(|track| context.stream(track.stream));
        let starts = streams.filter(|it| it.start_time() != AV_NOPTS_VALUE);
        let origin = starts.map(|it| to_nanos(it.start_time(), it.time_base())).min().unwrap_or(0);
        // RTP counts from the server's answer, and the start that libav finds is only that of the second picture.
        let origin = if input.is_live() && origin < SECOND { 0 } else { origin };
        let (joins, ahead, has_read) = Default::default();
        let mut reader = Reader { context, input, tracks, origin, joins, ahead, has_read };
        reader.discard_other_streams();
        reader
    }

    /// `None` at the end, which damage can bring early, and once the pipeline is ending.
    pub(super) fn next(&mut self) -> Result<Option<Read>> {
        self.ahead.pop_front().map_or_else(|| self.read(), |read| Ok(Some(read)))
    }

    pub(super) fn duration(&self) -> Option<Duration> {
        u64::try_from(self.context.duration()).ok().filter(|&it| it > 0).map(Duration::from_micros)
    }

    /// A track that has not got as far as `time`.
    pub(super) fn track_behind(&self, time: i64) -> Option<usize> {
        self.tracks.iter().position(|track| track.next_time.unwrap_or(0) < time)
    }

    /// Goes to where each track can be decoded in time for `to`.
    ///
    /// Some containers land after the key frame, and some cannot seek at all. So it looks at what it
    /// finds, and tries further back.
    pub(super) fn seek(&mut self, to: i64) -> Result<()> {
        if to == 0 && !self.has_read {
            return Ok(());
        }
        let mut back = 2 * SOUND_PREROLL;
        if self.context.format().name() == "ogg" && self.context.duration() > 0 {
            back = back.max(to + OGG_PAGE - to_nanos(self.context.duration(), TIME_BASE));
        }
        while back < to {
            self.forget();
            let micros = (self.origin + to - back) / 1000;
            if self.context.seek(micros, ..micros).is_err() {
                break;
            }
            if self.is_in_time_for(to)? || self.input.is_ending() {
                return Ok(());
            }
            back *= 4;
        }
        // Only a fresh start has a codec's priming marked as such.
        self.forget();
        match self.input.open() {
            Ok(context) => self.context = context,
            Err(_) if self.input.is_ending() => {}
            Err(error) => return Err(error),
        }
        self.discard_other_streams();
        Ok(())
    }

    fn is_in_time_for(&mut self, to: i64) -> Result<bool> {
        let mut has_begun = vec![false; self.tracks.len()];
        let mut lacks_key = false;
        while has_begun.contains(&false) {
            let Some(read) = self.read()? else { break };
            let (is_video, time) = (self.tracks[read.track].frame_time.is_some(), read.time);
            if read.packet.dts().or(read.packet.pts()).is_none() && !has_begun[read.track] {
                return Ok(false);
            }
            if is_video && !has_begun[read.track] {
                lacks_key = !read.packet.is_key();
                if read.packet.pts().unwrap_or(time + SOUND_PREROLL) > to && !lacks_key {
                    return Ok(false);
                }
            } else if !has_begun[read.track] && time > to - SOUND_PREROLL {
                return Ok(false);
            }
            if !(is_video && lacks_key) {
                has_begun[read.track] = true;
                self.ahead.push_back(read);
            }
            if time > to + MAX_INTERLEAVE {
                break;
            }
        }
        Ok(!lacks_key && !self.ahead.is_empty())
    }

    fn read(&mut self) -> Result<Option<Read>> {
        loop {
            let mut packet = Packet::empty();
            log::take_error();
            let outcome = self.input.call(|| packet.read(&mut self.context));
            self.input.check()?;
            match outcome {
                _ if self.input.is_ending() => return Ok(None),
                Err(Error::Other { errno: EAGAIN }) => {}
                Err(error) => return self.end(error).map(|()| None),
                Ok(()) => {
                    if let Some(track) =
                        self.tracks.iter().position(|it| it.stream == packet.stream())
                    {
                        self.has_read = true;
                        return Ok(Some(self.stamp(track, packet)));
                    }
                }
            }
        }
    }

    fn end(&self, error: Error) -> Result<()> {
        let is_clean = error == Error::Eof;
        let error = explain(format_args!("cannot read {}", self.input.name), error);
        match (self.has_read, self.input.is_seekable(), self.input.is_live()) {
            (false, false, false) if self.context.format().name().contains("mp4") => {
                Err(format!("{error}; an MP4 whose index is at its end must be a file").into())
            }
            _ if is_clean => Ok(()),
            (false, ..) | (.., true) => Err(error),
            _ => {
                tracing::warn!("the stream ends early: {error}");
                Ok(())
            }
        }
    }

    fn stamp(&mut self, index: usize, mut packet: Packet) -> Read {
        let track = &mut self.tracks[index];
        let stream = self.context.stream(track.stream).expect("the packet has come from it");
        convert_to_nanos(&mut packet, stream.time_base());
        shift(&mut packet, -self.origin);
        if let Some(dts) = packet.dts().filter(|_| container::may_jump(&self.context)) {
            shift(&mut packet, self.joins.offset(index, dts, track.next_time));
        }
        // libav loses the timestamp of the first picture over RTP.
        if self.input.is_live() && track.next_time.is_none() && packet.pts().is_none() {
            packet.set_pts(Some(0));
        }
        // Matroska gives no decoding time for the first pictures, which come before any is shown.
        let reordered = i64::from(container::fields(&stream.parameters()).video_delay.clamp(0, 16));
        let guess = packet.pts().map(|pts| pts - reordered * track.frame_time.unwrap_or(0));
        let time = packet.dts().or(track.next_time).or(guess).unwrap_or(0);
        if packet.pts().is_some() {
            packet.set_dts(Some(time));
        }
        let duration = Some(packet.duration()).filter(|&it| it > 0).or(track.frame_time);
        track.next_time = Some(time + duration.unwrap_or(0));
        Read { track: index, time, packet }
    }

    fn forget(&mut self) {
        self.ahead.clear();
        // The end of the file may now come first, and is no failure.
        (self.joins, self.has_read) = (Joins::default(), true);
        self.tracks.iter_mut().for_each(|track| track.next_time = None);
    }

    fn discard_other_streams(&mut self) {
        for mut stream in self.context.streams_mut() {
            if self.tracks.iter().all(|track| track.stream != stream.index()) {
                container::discard(&mut stream);
            }
        }
    }
}
