//! What is played, how, and where to.

use std::net::SocketAddr;
use std::time::Duration;

use cool_jazz::{JoinHandle, Port};

use crate::media::PcmFormat;
use crate::output::dump::{Wav, Y4m};
use crate::output::sound::AudioSink;
use crate::output::tiles::Viewport;
use crate::output::window::Request;
use crate::source::Clip;
use crate::stages::dump::Dump;
use crate::stages::receive::Datagrams;

/// How long before it is needed a packet is read and decoded. It absorbs an expensive picture.
pub const LEAD: Duration = Duration::from_millis(200);

/// One input.
#[derive(Clone)]
pub struct Stream {
    pub(crate) name: String,
    pub(crate) weight: u32,
    pub(crate) clip: Clip,
}

pub struct Config {
    pub(crate) is_paced: bool,
    /// For stored streams, from reading to presenting.
    pub(crate) lead: Duration,
    /// For live streams, from arriving to presenting.
    pub(crate) latency: Duration,
    pub(crate) duration: Option<Duration>,
    pub(crate) simulated_cost: Duration,
    /// The format of the mix, if there is any sound.
    pub(crate) pcm: Option<PcmFormat>,
    /// Each socket with the address of the track that it feeds.
    pub(crate) sockets: Vec<(SocketAddr, Datagrams)>,
    pub(crate) viewport: Viewport,
    pub(crate) window: Option<(Port<Request>, JoinHandle<()>)>,
    pub(crate) audio_sink: AudioSink,
    pub(crate) video_dump: Option<Dump<Y4m>>,
    pub(crate) audio_dump: Option<Dump<Wav>>,
    pub(crate) has_status_line: bool,
}

impl Stream {
    pub fn new(name: &str, clip: Clip) -> Self {
        Self { name: name.to_owned(), weight: 1, clip }
    }
}

impl Config {
    /// Plays in real time, to no window and to the simulated sound device.
    pub fn new(streams: &[Stream]) -> Self {
        let videos = streams.iter().filter_map(|stream| Some(&stream.clip.video.as_ref()?.format));
        let sizes: Vec<_> = videos.map(|format| format.display.upright_size(format.size)).collect();
        let sounds =
            streams.iter().filter_map(|stream| Some(stream.clip.audio.as_ref()?.format.pcm));
        let widest = |a: PcmFormat, b: PcmFormat| PcmFormat {
            rate: a.rate.max(b.rate),
            channels: a.channels.max(b.channels),
        };
        Self {
            is_paced: true,
            lead: LEAD,
            latency: Duration::from_millis(500),
            duration: None,
            simulated_cost: Duration::ZERO,
            pcm: sounds.reduce(widest),
            sockets: Vec::new(),
            viewport: Viewport::for_videos(&sizes),
            window: None,
            audio_sink: AudioSink::default(),
            video_dump: None,
            audio_dump: None,
            has_status_line: false,
        }
    }

    /// What the jitter buffer leaves of the latency.
    pub(super) fn live_lead(&self) -> Duration {
        self.latency * 4 / 5
    }
}
