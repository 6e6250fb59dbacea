//! The source that reads a container.

mod input;
mod joins;
mod live;
mod reader;
mod streams;

use std::ffi::OsStr;
use std::fmt;
use std::path::Path;
use std::time::{Duration, Instant};

use cool_jazz::Result;
use cool_jazz_pipeline::{Access, Feed, Pipeline, Source, Track};
use ffmpeg_next::media;

use self::input::Input;
use self::live::LiveOffset;
use self::reader::{Read, Reader};
use crate::format::{AudioFormat, Stream, VideoFormat};
use crate::packet::{Packet, shift};
use crate::time::{SECOND, item_time, nanos, to_nanos};

/// What a live stream has piled up is read in rounds of this length, until one gets no more than its share.
const ROUND: Duration = Duration::from_millis(40);
const MAX_BACKLOG_PACKETS: usize = 4096;
/// A track that is further behind the other is not waited for.
const MAX_INTERLEAVE: i64 = 5 * SECOND;

/// Reads the default tracks of pictures and sound from a file, a pipe or an RTSP server.
///
/// Their timestamps begin at zero and are in step. A file that is cut short or damaged is read as far as it can be.
/// A file or a pipe cannot make it open anything else, so playlists are refused.
pub struct Demuxer {
    reader: Reader,
    video: Option<Stream<VideoFormat>>,
    audio: Option<Stream<AudioFormat>>,
}

/// What a [`Demuxer`] sends. Call [`end`](Track::end) on a track that is not wanted.
#[derive(Debug)]
#[non_exhaustive]
pub struct Tracks {
    /// The pictures, if there are any. A cover does not count.
    pub video: Option<(Stream<VideoFormat>, Track<Packet>)>,
    /// The sound, if there is any.
    pub audio: Option<(Stream<AudioFormat>, Track<Packet>)>,
}

impl Demuxer {
    /// Opens a path, `-` for standard input, or an `rtsp://` address, and waits for the headers.
    ///
    /// # Errors
    /// If it cannot be read, or has neither pictures nor sound. A server has 10 s to answer.
    pub fn open(name: impl AsRef<OsStr>) -> Result<Demuxer> {
        Demuxer::open_unless(name, || false)
    }

    /// The same, but it gives up once `is_ending` is true, as [`Control::is_ending`] may become.
    ///
    /// # Errors
    /// As for `open`, and if it has given up.
    ///
    /// [`Control::is_ending`]: cool_jazz_pipeline::Control::is_ending
    pub fn open_unless(
        name: impl AsRef<OsStr>,
        is_ending: impl Fn() -> bool + Send + 'static,
    ) -> Result<Demuxer> {
        let input = Input::new(name.as_ref(), Box::new(is_ending))?;
        let (context, mut tracks) = (input.open()?, Vec::new());
        let video = streams::choose(&context, media::Type::Video).map(|found| {
            let video = streams::video(&context, &found);
            let frame_time = to_nanos(1, video.format.frame_time());
            tracks.push(reader::Track::new(found.index(), Some(frame_time)));
            video
        });
        let audio = streams::choose(&context, media::Type::Audio).map(|found| {
            tracks.push(reader::Track::new(found.index(), None));
            streams::audio(&found)
        });
        if tracks.is_empty() {
            return Err(format!("{} has neither pictures nor sound", input.name).into());
        }
        Ok(Demuxer { reader: Reader::new(input, context, tracks), video, audio })
    }

    /// Its pictures, if it has any.
    pub fn video(&self) -> Option<&Stream<VideoFormat>> {
        self.video.as_ref()
    }

    /// Its sound, if it has any.
    pub fn audio(&self) -> Option<&Stream<AudioFormat>> {
        self.audio.as_ref()
    }

    /// How long it says that it is.
    pub fn duration(&self) -> Option<Duration> {
        self.reader.duration()
    }

    /// A file is seekable, a pipe is sequential, and RTSP is live.
    pub fn access(&self) -> Access {
        self.reader.access()
    }

    /// Whether `path` is the file that it reads, by any name or link.
    pub fn reads(&self, path: impl AsRef<Path>) -> bool {
        self.reader.input.is_at(path.as_ref())
    }

    /// Adds it to `pipeline`, as a source called `name`. A stop or a failure breaks off a read that waits.
    pub fn tracks(self, pipeline: &Pipeline, name: &str) -> Tracks {
        let count = usize::from(self.video.is_some()) + usize::from(self.audio.is_some());
        let mut tracks = pipeline.tracks(name, count, self.reader).into_iter();
        let video = self.video.and_then(|stream| Some((stream, tracks.next()?)));
        Tracks { video, audio: self.audio.zip(tracks.next()) }
    }
}

impl Source for Reader {
    type Out = Packet;

    fn access(&self) -> Access {
        match self.input.is_seekable() {
            true => Access::Seekable,
            false if self.input.is_live() => Access::Live,
            false => Access::Sequential,
        }
    }

    async fn play(&mut self, from: Duration, feed: &mut Feed<Packet>) -> Result<()> {
        self.input.connect(feed);
        if self.input.is_live() && !feed.clock().is_offline() {
            return play_live(self, feed).await;
        }
        // What cannot seek begins wherever the clock is.
        let offset = if self.input.is_seekable() { 0 } else { nanos(from) };
        if self.input.is_seekable() {
            self.seek(nanos(from))?;
        }
        let mut last_times = [None; 2];
        while let Some(read) = self.next()? {
            last_times[read.track] = Some(read.time);
            // A merge would otherwise hoard packets for a track that has ended or has yet to begin.
            let passed = read.time - MAX_INTERLEAVE;
            if let Some(track) = self.track_behind(passed).filter(|_| feed.clock().is_offline()) {
                feed.gap(track, item_time(passed + offset)).await;
            }
            send(read, offset, feed).await;
        }
        // A last picture after a long still is no bad timestamp, if the container says that it lasts so long.
        let end = self.duration().map(nanos);
        for (track, time) in last_times.into_iter().enumerate() {
            if let Some(time) = time.filter(|_| time <= end) {
                feed.gap(track, item_time(time + offset)).await;
            }
        }
        Ok(())
    }
}

async fn play_live(reader: &mut Reader, feed: &mut Feed<Packet>) -> Result<()> {
    let (mut backlog, mut newest) = (Vec::new(), 0);
    let mut round = (Instant::now(), newest);
    while backlog.len() < MAX_BACKLOG_PACKETS
        && let Some(read) = reader.next()?
    {
        newest = newest.max(read.time);
        backlog.push(read);
        match round.0.elapsed() {
            taken if taken < ROUND => {}
            taken if newest - round.1 < 2 * nanos(taken) => break,
            _ => round = (Instant::now(), newest),
        }
    }
    let mut live = LiveOffset::new(newest, nanos(feed.clock().position()));
    let mut backlog = backlog.into_iter();
    while let Some(read) = backlog.next().map_or_else(|| reader.next(), |read| Ok(Some(read)))? {
        let offset = live.update(read.time, nanos(feed.clock().position()));
        send(read, offset, feed).await;
    }
    Ok(())
}

async fn send(Read { track, time, mut packet }: Read, offset: i64, feed: &mut Feed<Packet>) {
    shift(&mut packet, offset);
    let item = Packet::item(packet, time + offset);
    feed.send_on(track, item.time, item.value).await;
}

impl fmt::Debug for Demuxer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Demuxer").field(&self.reader.input.name).finish()
    }
}
