//! Writes tracks of packets to a file.

mod file;

use std::fmt;
use std::path::Path;

use cool_jazz::{Result, blocking};
use cool_jazz_pipeline::{Item, Output, Pipeline, Stage, Track};
use ffmpeg_next::codec::Id;
use ffmpeg_next::format::context::{self, StreamIo};
use ffmpeg_next::{Dictionary, Error, Rational, StreamMut, format};

use self::file::PartialFile;
use crate::error::attempt;
use crate::format::{AudioFormat, Stream, VideoFormat, rational};
use crate::packet::Packet;
use crate::sys::container;
use crate::time::{nanos, to_nanos, to_ticks};

const BUFFER_SIZE: usize = 256 << 10;

/// Writes tracks to a file, in the container that its extension names. The file's timestamps begin at zero.
///
/// It writes to a hidden file in the same folder, which gets its name once the whole pipeline has finished.
/// After a failure or an abort that is removed, and an older file of the same name is as it was.
pub struct Muxer {
    sink: Sink,
    tracks: Vec<Track<Packet>>,
}

struct Sink {
    output: context::Output,
    file: Option<PartialFile>,
    /// How its errors begin.
    failed: String,
    tracks: Vec<TrackState>,
    /// What is added to each timestamp. It is unknown until the first packet, and again after a seek.
    offset: Option<i64>,
    /// Where what has been written ends.
    end: i64,
}

#[derive(Default)]
struct TrackState {
    last_dts: Option<i64>,
    /// For a packet that does not say.
    duration: i64,
    /// What goes before each key frame.
    headers: Vec<u8>,
}

impl Muxer {
    /// Begins a file that will be at `path`.
    ///
    /// # Errors
    /// If the extension is unknown, the folder cannot be written, or `path` is not a regular file.
    pub fn create(path: impl AsRef<Path>) -> Result<Muxer> {
        let (path, failed) = (path.as_ref(), format!("cannot write {}", path.as_ref().display()));
        let (file, writer) =
            blocking(|| PartialFile::create(path)).map_err(|error| format!("{failed}: {error}"))?;
        let output = attempt(&failed, || {
            let io = StreamIo::from_write_seek_with_capacity(writer, BUFFER_SIZE)?;
            format::output_to_stream(io, Some(&path.to_string_lossy()), None)
        })
        .map_err(|_| format!("{failed}: its extension names no container of one file"))?;
        let (tracks, offset, end) = Default::default();
        let sink = Sink { output, file: Some(file), failed, tracks, offset, end };
        Ok(Muxer { sink, tracks: Vec::new() })
    }

    /// Where the file will be, as an absolute path through no link.
    pub fn path(&self) -> &Path {
        self.sink.file.as_ref().map_or(Path::new(""), |file| &file.path)
    }

    /// Adds a track of pictures, from a demuxer or an encoder.
    ///
    /// # Errors
    /// If there is no memory.
    pub fn add_video(&mut self, stream: &Stream<VideoFormat>, track: Track<Packet>) -> Result<()> {
        let (display, frame_time) = (stream.format.display, stream.format.frame_time());
        let container = self.sink.output.format();
        let mut state = TrackState { duration: to_nanos(1, frame_time), ..Default::default() };
        if stream.lacks_headers && !container.flags().contains(format::Flags::GLOBAL_HEADER) {
            state.headers = container::extradata(&stream.parameters).into();
        }
        // AVI has a frame for each tick.
        let time_base = if container.name() == "avi" { frame_time } else { stream.time_base };
        let mut added = self.add(stream, time_base, state, track)?;
        added.set_avg_frame_rate(frame_time.invert());
        container::set_pixel_aspect(&mut added, rational(display.pixel_aspect));
        if let Some(matrix) = display.display_matrix() {
            container::set_display_matrix(&mut added, &matrix)?;
        }
        Ok(())
    }

    /// Adds a track of sound, from a demuxer or an encoder.
    ///
    /// # Errors
    /// If there is no memory.
    pub fn add_audio(&mut self, stream: &Stream<AudioFormat>, track: Track<Packet>) -> Result<()> {
        self.add(stream, stream.time_base, TrackState::default(), track).map(drop)
    }

    /// Writes the header, and ends the tracks in a sink called `name`.
    ///
    /// # Errors
    /// If there are no tracks, or the container cannot hold one of them.
    pub fn sink(self, pipeline: &Pipeline, name: &str) -> Result<()> {
        let Muxer { mut sink, tracks } = self;
        // FLAC in MP4 needs this before FFmpeg 6.
        let options = Dictionary::from_iter([("strict", "experimental")]);
        attempt(&sink.failed, || sink.output.write_header_with(options).map(drop))?;
        let (inputs, merged) = pipeline.merge(&format!("{name}-merge"));
        for (index, track) in tracks.into_iter().enumerate() {
            inputs.add(track.map(move |packet| packet.on_track(index)));
        }
        merged.sink(name, sink);
        Ok(())
    }

    fn add<F>(
        &mut self,
        stream: &Stream<F>,
        time_base: Rational,
        state: TrackState,
        track: Track<Packet>,
    ) -> Result<StreamMut<'_>> {
        let mut added = self.sink.output.add_stream(Id::None)?;
        added.set_parameters(stream.parameters.clone());
        added.set_time_base(time_base);
        container::clear_tag(&mut added);
        self.sink.tracks.push(state);
        self.tracks.push(track);
        Ok(added)
    }
}

impl Stage for Sink {
    type In = Packet;
    type Out = ();

    async fn process(&mut self, item: Item<Packet>, _: &mut Output<()>) -> Result<()> {
        let (index, time) = (item.value.track, nanos(item.time));
        let time = time + *self.offset.get_or_insert(self.end - time);
        let (track, mut packet) = (&mut self.tracks[index], item.value.at(time));
        if packet.size() == 0 && packet.side_data().next().is_none() {
            return Ok(());
        }
        let dts = packet.dts().unwrap_or(time);
        let (pts, is_key) = (packet.pts().unwrap_or(dts), packet.is_key());
        let duration = if packet.duration() > 0 { packet.duration() } else { track.duration };
        if is_key && !track.headers.is_empty() {
            packet = ffmpeg_next::Packet::copy(
                &[&track.headers[..], packet.data().unwrap_or_default()].concat(),
            );
            packet.set_flags(ffmpeg_next::packet::Flags::KEY);
        }
        self.end = self.end.max(pts + duration);
        let time_base = self.output.stream(index).ok_or(Error::StreamNotFound)?.time_base();
        let [dts, pts, duration] = [dts, pts, duration].map(|it| to_ticks(it, time_base));
        // A container refuses decoding times that do not rise, as those of a damaged input may not.
        let dts = track.last_dts.map_or(dts, |last| dts.max(last + 1));
        track.last_dts = Some(dts);
        packet.set_dts(Some(dts));
        packet.set_pts(Some(pts.max(dts)));
        packet.set_duration(duration);
        packet.set_stream(index);
        attempt(&self.failed, || container::write_interleaved(&mut self.output, &mut packet))
    }

    fn reset(&mut self) {
        self.offset = None;
    }

    async fn finish(&mut self) -> Result<()> {
        attempt(&self.failed, || self.output.write_trailer())?;
        let outcome = blocking(|| self.file.take().map_or(Ok(()), PartialFile::complete));
        outcome.map_err(|error| format!("{}: {error}", self.failed).into())
    }
}

impl fmt::Debug for Muxer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Muxer").field(&self.path()).finish()
    }
}
