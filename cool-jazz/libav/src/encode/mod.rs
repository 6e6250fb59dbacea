//! Encoders. Each packet is sent with its own decoding time, however long the codec has held it back.

mod audio;
mod video;

use cool_jazz::Result;
use cool_jazz_pipeline::Output;
use ffmpeg_next::codec::{self, Parameters};
use ffmpeg_next::encoder::{self, Encoder};
use ffmpeg_next::{Error, Frame, Rational, media};

pub use self::audio::AudioEncoder;
pub use self::video::VideoEncoder;
use crate::error::{attempt, has_output};
use crate::format::Stream;
use crate::packet::{Packet, convert_to_nanos};
use crate::sys;
use crate::threads::Threads;
use crate::time::{to_nanos, to_ticks};

/// These start kernel threads whatever they are told.
const ALWAYS_THREADED: [&str; 2] = ["libx265", "libsvtav1"];

/// Describes the input to an encoder, and opens that.
type Configure = Box<dyn Fn(Encoder) -> Result<Encoder, Error> + Send + Sync>;

struct Codec {
    recipe: Recipe,
    /// Most encoders cannot go on after the end of a stream, so a seek opens another.
    opened: Option<Encoder>,
    parameters: Parameters,
    time_base: Rational,
    last_pts: Option<i64>,
    last_time: i64,
    /// Some start their threads only for the first packet.
    has_sent: bool,
}

struct Recipe {
    name: String,
    options: Vec<(String, String)>,
    threads: Threads,
    configure: Configure,
}

impl Codec {
    fn new(
        name: &str,
        options: &[(&str, &str)],
        threads: Threads,
        configure: Configure,
    ) -> Result<Codec> {
        let is_threaded = threads == Threads::One && ALWAYS_THREADED.contains(&name);
        let recipe = Recipe {
            name: name.into(),
            options: options.iter().map(|&(key, value)| (key.into(), value.into())).collect(),
            threads: if is_threaded { Threads::Background } else { threads },
            configure,
        };
        let opened = recipe.open()?;
        let (parameters, time_base) = (Parameters::from(&opened), opened.time_base());
        let (last_pts, last_time, has_sent) = Default::default();
        let opened = Some(opened);
        Ok(Codec { recipe, opened, parameters, time_base, last_pts, last_time, has_sent })
    }

    fn stream<F>(&self, format: F) -> Stream<F> {
        let (parameters, time_base) = (self.parameters.clone(), self.time_base);
        Stream { format, parameters, time_base, lacks_headers: true }
    }

    /// Takes a frame whose timestamp is in nanoseconds, or `None` for the end.
    async fn encode(&mut self, mut frame: Option<Frame>, out: &mut Output<Packet>) -> Result<()> {
        if let Some(frame) = &mut frame {
            // An encoder refuses a timestamp that is no later than the last.
            let pts = to_ticks(frame.pts().unwrap_or_default(), self.time_base);
            self.last_pts = Some(self.last_pts.map_or(pts, |last| pts.max(last + 1)));
            frame.set_pts(self.last_pts);
        }
        let opened = match &mut self.opened {
            Some(opened) => opened,
            none => none.insert(self.recipe.open()?),
        };
        let Recipe { name, threads, .. } = &self.recipe;
        let call = || attempt(format_args!("cannot encode with {name}"), || code(opened, frame));
        let packets = if self.has_sent { threads.run(call) } else { threads.start(call) }?;
        for mut packet in packets {
            convert_to_nanos(&mut packet, self.time_base);
            self.last_time = packet.dts().unwrap_or(self.last_time + to_nanos(1, self.time_base));
            self.has_sent = true;
            let item = Packet::item(packet, self.last_time);
            out.send(item.time, item.value).await;
        }
        Ok(())
    }

    fn reset(&mut self) {
        (self.opened, self.last_pts, self.has_sent) = (None, None, false);
    }
}

impl Recipe {
    fn open(&self) -> Result<Encoder> {
        let name = &self.name;
        self.threads.start(|| {
            let found = encoder::find_by_name(name).ok_or(Error::EncoderNotFound)?;
            let mut context = codec::Context::new_with_codec(found);
            // The codec's own flags stay, such as x264's for closed groups of pictures.
            let defaults = [("flags", "+global_header"), ("threads", self.threads.option())];
            let options = self.options.iter().map(|(key, value)| (&**key, &**value));
            for (key, value) in defaults.into_iter().chain(options) {
                let set = || sys::codec::set_option(&mut context, key, value);
                attempt(format_args!("cannot set {key}={value} for {name}"), set)?;
            }
            attempt(format_args!("cannot open {name}"), || (self.configure)(context.encoder()))
        })
    }
}

fn find(name: &str, medium: media::Type) -> Result<ffmpeg_next::Codec> {
    let found = Some(name).filter(|it| !it.contains('\0')).and_then(encoder::find_by_name);
    let kind = if medium == media::Type::Video { "pictures" } else { "sound" };
    let missing = || format!("libav has no encoder for {kind} called {name:?}").into();
    // The packets of a wrapped frame are pointers, which a muxer would follow.
    found
        .filter(|it| it.medium() == medium && it.id() != codec::Id::WRAPPED_AVFRAME)
        .ok_or_else(missing)
}

fn code(encoder: &mut Encoder, frame: Option<Frame>) -> Result<Vec<ffmpeg_next::Packet>, Error> {
    match frame {
        Some(frame) => encoder.send_frame(&frame)?,
        None => encoder.send_eof()?,
    }
    let mut packets = Vec::new();
    loop {
        let mut packet = ffmpeg_next::Packet::empty();
        if !has_output(encoder.receive_packet(&mut packet))? {
            return Ok(packets);
        }
        packets.push(packet);
    }
}
