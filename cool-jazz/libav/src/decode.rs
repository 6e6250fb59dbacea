//! Decoders, which skip what is damaged and send nothing from before the place of a seek.

use std::fmt;

use cool_jazz::Result;
use cool_jazz_pipeline::{Item, Output, Stage};
use ffmpeg_next::frame::{Audio, Video, side_data};
use ffmpeg_next::{Dictionary, Error, Frame, codec, decoder};

use crate::error::{attempt, explain, has_output};
use crate::format::{AudioFormat, ColorMatrix, Stream, VideoFormat, ratio};
use crate::packet::Packet;
use crate::picture::{Picture, is_full_range};
use crate::sound::Sound;
use crate::sys::{color, container, frame};
use crate::threads::Threads;
use crate::time::{MILLISECOND, NANOSECONDS, item_time, nanos, per_sample, to_nanos, to_ticks};

/// A picture this little before the place of a seek is there but for rounding.
const ROUNDING: i64 = 1000;
/// Containers round the timestamps of sound. One that is within this of the last block's end follows on.
const JITTER: i64 = 15 * MILLISECOND;
/// A codec with threads can owe an error for each. One that gives more in a row is stuck.
const MAX_ERRORS: usize = 64;

/// Decodes pictures, and sends each with its presentation time.
///
/// It skips or conceals what is damaged, and fails only if that was all of the stream.
pub struct VideoDecoder {
    codec: Codec,
    format: VideoFormat,
    /// The container has a pixel aspect of its own.
    overrides_aspect: bool,
    /// For a picture that has no timestamp.
    next_time: Option<i64>,
}

/// Decodes sound, as [`VideoDecoder`] does pictures. After a seek it begins at the very sample.
pub struct AudioDecoder {
    codec: Codec,
    /// Where the last block ended.
    next_time: Option<i64>,
}

struct Codec {
    opened: decoder::Opened,
    threads: Threads,
    has_decoded: bool,
    skipped: u64,
    first_error: Option<cool_jazz::Error>,
}

impl VideoDecoder {
    /// Opens the codec of `stream`.
    ///
    /// # Errors
    /// If libav has no such decoder, or refuses the stream's headers.
    pub fn new(stream: &Stream<VideoFormat>, threads: Threads) -> Result<VideoDecoder> {
        let coded = ratio(container::fields(&stream.parameters).pixel_aspect);
        let overrides_aspect = coded.unwrap_or((1, 1)) != stream.format.display.pixel_aspect;
        let codec = Codec::open(stream, threads)?;
        Ok(VideoDecoder { codec, format: stream.format, overrides_aspect, next_time: None })
    }

    /// How many packets were too damaged to decode.
    pub fn skipped(&self) -> u64 {
        self.codec.skipped
    }

    async fn send_all(&mut self, out: &mut Output<Picture>) {
        while let Some(frame) = self.codec.receive() {
            let time = frame.timestamp().or(self.next_time).unwrap_or_default();
            self.next_time = Some(time + to_nanos(1, self.format.frame_time()));
            let start = out.clock().start();
            if time + ROUNDING >= nanos(start) {
                out.send(item_time(time).max(start), self.picture(frame.into())).await;
            }
        }
    }

    fn picture(&self, frame: Video) -> Picture {
        let mut display = self.format.display;
        if let Some(aspect) = ratio(frame.aspect_ratio()).filter(|_| !self.overrides_aspect) {
            display.pixel_aspect = aspect;
        }
        if let Some(matrix) = frame.side_data(side_data::Type::DisplayMatrix) {
            display.orient(matrix.data());
        }
        display.matrix = ColorMatrix::of(color::of_picture(&frame).space).or(display.matrix);
        display.is_full_range = is_full_range(&frame);
        Picture { frame, display }
    }
}

impl Stage for VideoDecoder {
    type In = Packet;
    type Out = Picture;

    async fn process(&mut self, item: Item<Packet>, out: &mut Output<Picture>) -> Result<()> {
        self.next_time.get_or_insert(nanos(item.time));
        self.codec.send(item);
        self.send_all(out).await;
        Ok(())
    }

    async fn drain(&mut self, out: &mut Output<Picture>) -> Result<()> {
        self.codec.send_end();
        self.send_all(out).await;
        self.codec.outcome()
    }

    fn reset(&mut self) {
        self.codec.reset();
        self.next_time = None;
    }
}

impl AudioDecoder {
    /// Opens the codec of `stream`.
    ///
    /// # Errors
    /// If libav has no such decoder, or refuses the stream's headers.
    pub fn new(stream: &Stream<AudioFormat>) -> Result<AudioDecoder> {
        Ok(AudioDecoder { codec: Codec::open(stream, Threads::One)?, next_time: None })
    }

    async fn send_all(&mut self, out: &mut Output<Sound>) -> Result<()> {
        while let Some(frame) = self.codec.receive() {
            let mut sound = Audio::from(frame);
            let time = match (sound.timestamp(), self.next_time) {
                (Some(given), Some(next)) if (given - next).abs() <= JITTER => next,
                (given, next) => given.or(next).unwrap_or_default(),
            };
            let (sample, start) = (per_sample(sound.rate()), out.clock().start());
            self.next_time = Some(time + to_nanos(sound.samples() as i64, sample));
            let early = to_ticks(nanos(start) - time, sample).max(0) as usize;
            if early < sound.samples() {
                if early > 0 {
                    attempt("cannot cut the sound", || frame::cut_start(&mut sound, early))?;
                }
                out.send(item_time(time).max(start), Sound(sound)).await;
            }
        }
        Ok(())
    }
}

impl Stage for AudioDecoder {
    type In = Packet;
    type Out = Sound;

    async fn process(&mut self, item: Item<Packet>, out: &mut Output<Sound>) -> Result<()> {
        self.codec.send(item);
        self.send_all(out).await
    }

    async fn drain(&mut self, out: &mut Output<Sound>) -> Result<()> {
        self.codec.send_end();
        self.send_all(out).await?;
        self.codec.outcome()
    }

    fn reset(&mut self) {
        self.codec.reset();
        self.next_time = None;
    }
}

impl Codec {
    fn open<F: Copy>(stream: &Stream<F>, threads: Threads) -> Result<Codec> {
        let (name, parameters) = (stream.codec(), stream.parameters.clone());
        let open = move || {
            let found = decoder::find(parameters.id()).ok_or(Error::DecoderNotFound)?;
            let mut decoder = codec::Context::new_with_codec(found).decoder();
            decoder.set_parameters(parameters)?;
            decoder.set_packet_time_base(NANOSECONDS);
            decoder.open_with(Dictionary::from_iter([("threads", threads.option())]))
        };
        let opened = threads.start(|| attempt(format!("cannot decode {name}"), open))?;
        Ok(Codec { opened, threads, has_decoded: false, skipped: 0, first_error: None })
    }

    fn send(&mut self, item: Item<Packet>) {
        // An empty one would stand for the end.
        if !item.value.data().is_empty() {
            let packet = item.value.at(nanos(item.time));
            if let Err(error) = self.threads.run(|| self.opened.send_packet(&packet)) {
                self.skip(error);
            }
        }
    }

    fn send_end(&mut self) {
        if let Err(error) = self.threads.run(|| self.opened.send_eof()) {
            self.skip(error);
        }
    }

    fn receive(&mut self) -> Option<Frame> {
        let mut frame = frame::empty();
        for _ in 0..MAX_ERRORS {
            match has_output(self.opened.receive_frame(&mut frame)) {
                Ok(has_frame) => {
                    self.has_decoded |= has_frame;
                    return has_frame.then_some(frame);
                }
                Err(error) => self.skip(error),
            }
        }
        None
    }

    fn skip(&mut self, error: Error) {
        self.skipped += 1;
        let error = explain(format_args!("cannot decode {}", self.opened.id().name()), error);
        if self.first_error.is_none() {
            tracing::warn!("damaged data is skipped: {error}");
            self.first_error = Some(error);
        }
    }

    fn outcome(&mut self) -> Result<()> {
        self.first_error.take().filter(|_| !self.has_decoded).map_or(Ok(()), Err)
    }

    fn reset(&mut self) {
        self.threads.run(|| self.opened.flush());
    }
}

impl fmt::Debug for VideoDecoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("VideoDecoder").field(&self.codec.opened.id()).finish()
    }
}

impl fmt::Debug for AudioDecoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AudioDecoder").field(&self.codec.opened.id()).finish()
    }
}
