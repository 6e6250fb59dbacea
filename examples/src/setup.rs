//! Opens all that the pipeline needs, before its clock starts.

use std::fs::File;
use std::io::BufWriter;
use std::path::Path;

use anyhow::{Context, Result, bail};
use cool_jazz::Handle;

use crate::codec::pixels::Scaler;
use crate::codec::{audio, h264};
use crate::media::{AudioFormat, Packet, VideoFormat};
use crate::options::Options;
use crate::output::dump::{self, Wav, Y4m};
use crate::output::sound::{self, Simulated, Speaker};
use crate::output::window::{Viewport, Window};
use crate::pipeline::{self, PRESENT};
use crate::say;
use crate::source::{Clip, Packets, Track, demo, mp4};
use crate::stages::dump::{Dump, cannot_write};

pub(crate) struct Video {
    pub(crate) packets: Packets,
    pub(crate) decoder: h264::Decoder,
    pub(crate) scaler: Scaler,
    pub(crate) viewport: Viewport,
    pub(crate) window: Option<Window>,
    pub(crate) dump: Option<Dump<Y4m>>,
}

pub(crate) struct Audio {
    pub(crate) packets: Packets,
    pub(crate) decoder: audio::Decoder,
    pub(crate) speaker: Speaker,
    pub(crate) dump: Option<Dump<Wav>>,
}

/// Opens the clip, the dumps and the devices. `on_close` is called if the user closes the window.
pub(crate) fn open(
    runtime: &Handle,
    options: &Options,
    on_close: impl FnOnce() + Send + 'static,
) -> Result<(Option<Video>, Option<Audio>)> {
    let input = options.file.as_deref();
    let Clip { video, audio, notice } = match input {
        Some(path) => mp4::open(path).with_context(|| path.display().to_string())?,
        None => demo::make()?,
    };
    let (y4m, wav) = (options.dump_video.as_deref(), options.dump_audio.as_deref());
    if (y4m.is_some() && video.is_none()) || (wav.is_some() && audio.is_none()) {
        bail!("nothing to dump when {}", notice.unwrap_or_default());
    }
    let video_format = video.as_ref().map(|track| track.format.clone());
    let audio_format = audio.as_ref().map(|track| track.format.clone());
    let (mut video, mut audio) =
        (video.map(Video::new).transpose()?, audio.map(Audio::new).transpose()?);

    if let (Some(video), Some(format), Some(path)) = (&mut video, &video_format, y4m) {
        video.dump = Some(create_dump(path, &[input], |file| Y4m::new(file, format))?);
    }
    if let (Some(audio), Some(format), Some(path)) = (&mut audio, &audio_format, wav) {
        audio.dump = Some(create_dump(path, &[input, y4m], |file| Wav::new(file, format))?);
    }

    // Notices come after all that can fail, so that an error stands alone.
    notice.inspect(|notice| say(notice));
    if let Some(video) = video.as_mut().filter(|_| !options.headless) {
        let name = input.and_then(Path::file_name).unwrap_or("cool-jazz".as_ref());
        let (thread, title) =
            (pipeline::thread(runtime, "window", PRESENT), name.display().to_string());
        let window = Window::open(thread, title, video.viewport.clone(), on_close);
        video.window = window.inspect_err(|why| say(&format!("no window: {why}"))).ok();
    }
    if let (Some(audio), Some(format)) = (&mut audio, &audio_format)
        && !(options.headless || options.fast)
    {
        match sound::open(format) {
            Ok(device) => audio.speaker = Speaker::Real(device),
            Err(why) => say(&format!("no sound device, so one is simulated ({why})")),
        }
    }
    Ok((video, audio))
}

impl Video {
    /// A track that plays to nowhere.
    pub(crate) fn new(Track { format, packets }: Track<VideoFormat>) -> Result<Self> {
        let mut decoder = h264::Decoder::new(&format)?;
        // A clip that was cut between key frames may open with seconds of hidden pictures.
        let is_hidden =
            |packet: &Result<Packet>| packet.as_ref().is_ok_and(|p| p.timing.pts.is_none());
        let mut packets = packets.peekable();
        while let Some(packet) = packets.next_if(is_hidden) {
            decoder.decode(&packet?)?;
        }
        let (scaler, viewport) = (Scaler::new(&format), Viewport::for_video(format.display_size()));
        Ok(Self { packets: Box::new(packets), decoder, scaler, viewport, window: None, dump: None })
    }
}

impl Audio {
    /// A track that plays to the simulated device.
    pub(crate) fn new(Track { format, packets }: Track<AudioFormat>) -> Result<Self> {
        let speaker = Speaker::Simulated(Simulated::default());
        Ok(Self { packets, decoder: audio::Decoder::new(&format)?, speaker, dump: None })
    }
}

fn create_dump<W>(
    path: &Path,
    in_use: &[Option<&Path>],
    writer: impl FnOnce(BufWriter<File>) -> Result<W>,
) -> Result<Dump<W>> {
    let writer = dump::create(path, in_use).and_then(writer).with_context(|| cannot_write(path))?;
    Ok(Dump { writer, path: path.to_owned() })
}
