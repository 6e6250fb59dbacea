//! A playback stream on a PulseAudio server, over its socket, so that no C library is needed.

use std::fs;
use std::io::{BufReader, Read};
use std::os::unix::net::UnixStream;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail};
use pulseaudio::protocol::stream::{BufferAttr, StreamFlags};
use pulseaudio::protocol::{self, ChannelMap, Command, CommandReply, SampleFormat, SampleSpec};

use super::device::{BUFFER, Delay, Device, HEADROOM, Written};
use crate::logic::mixer::PERIOD;
use crate::media::PcmFormat;

/// A server that says nothing for this long is taken to be stuck.
const TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Pulse {
    socket: BufReader<UnixStream>,
    version: u16,
    channel: u32,
    format: PcmFormat,
    ran_dry: bool,
}

impl Pulse {
    pub(super) fn open(format: PcmFormat) -> Result<Self> {
        let socket = UnixStream::connect(pulseaudio::socket_path_from_env().context("no server")?)?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        socket.set_write_timeout(Some(TIMEOUT))?;
        let (socket, version) = (BufReader::new(socket), protocol::MAX_VERSION);
        let mut pulse = Self { socket, version, channel: 0, format, ran_dry: false };

        let cookie = pulseaudio::cookie_path_from_env().and_then(|path| fs::read(path).ok());
        // The server wants a cookie of the right size even from a user whom it knows.
        let cookie = cookie.unwrap_or_else(|| vec![0; 256]);
        let auth =
            protocol::AuthParams { version, supports_shm: false, supports_memfd: false, cookie };
        pulse.version =
            version.min(pulse.ask::<protocol::AuthReply>(&Command::Auth(auth))?.version);

        let mut name = protocol::Props::new();
        name.set(protocol::Prop::ApplicationName, c"cool-jazz player");
        pulse.ask::<protocol::SetClientNameReply>(&Command::SetClientName(name))?;

        let stream: protocol::CreatePlaybackStreamReply =
            pulse.ask(&Command::CreatePlaybackStream(stream_parameters(format)))?;
        pulse.channel = stream.channel;
        Ok(pulse)
    }

    fn ask<Reply: CommandReply>(&mut self, command: &Command) -> Result<Reply> {
        protocol::write_command_message(self.socket.get_mut(), 0, command, self.version)?;
        Ok(protocol::read_reply_message(&mut &*self.await_reply()?, self.version)?.1)
    }

    /// Takes in the server's events up to its next reply, and gives the bytes of that.
    fn await_reply(&mut self) -> Result<Vec<u8>> {
        loop {
            let message =
                self.read().map_err(|why| anyhow!("PulseAudio does not answer: {why}"))?;
            match protocol::read_command_message(&mut &*message, self.version)?.1 {
                Command::Reply => return Ok(message),
                Command::Underflow(_) => self.ran_dry = true,
                Command::PlaybackStreamKilled(_) => bail!("PulseAudio ended the stream"),
                Command::Error(error) => bail!("PulseAudio reports {error:?}"),
                _ => {}
            }
        }
    }

    fn read(&mut self) -> Result<Vec<u8>> {
        let mut message = vec![0; protocol::DESCRIPTOR_SIZE];
        self.socket.read_exact(&mut message)?;
        let length = protocol::read_descriptor(&mut &*message)?.length;
        (&mut self.socket).take(length.into()).read_to_end(&mut message)?;
        Ok(message)
    }
}

impl Device for Pulse {
    fn write(&mut self, samples: &[i16]) -> Result<Written> {
        let bytes: Vec<u8> = samples.iter().flat_map(|sample| sample.to_le_bytes()).collect();
        protocol::write_memblock(self.socket.get_mut(), self.channel, &bytes, 0)?;

        let question = protocol::LatencyParams { channel: self.channel, now: SystemTime::now() };
        let latency: protocol::PlaybackLatency =
            self.ask(&Command::GetPlaybackLatency(question))?;
        let bytes = (latency.write_offset - latency.read_offset).max(0) as u64;
        let queued = self.format.duration_of(bytes / 2 / u64::from(self.format.channels));
        let delay = Delay { queued, output_latency: Duration::from_micros(latency.sink_usec) };
        let ran_dry = std::mem::take(&mut self.ran_dry);
        Ok(Written { ran_dry, delay: latency.playing.then_some(delay) })
    }

    fn drain(&mut self) -> Result<()> {
        let drain = Command::DrainPlaybackStream(self.channel);
        protocol::write_command_message(self.socket.get_mut(), 0, &drain, self.version)?;
        self.await_reply().map(drop)
    }
}

fn stream_parameters(format: PcmFormat) -> protocol::PlaybackStreamParams {
    let bytes = |duration| 2 * format.samples_in(format.frames_in(duration)) as u32;
    let channels = format.channels as u8;
    protocol::PlaybackStreamParams {
        sample_spec: SampleSpec { format: SampleFormat::S16Le, channels, sample_rate: format.rate },
        channel_map: if channels == 1 { ChannelMap::mono() } else { ChannelMap::stereo() },
        buffer_attr: BufferAttr {
            target_length: bytes(BUFFER + HEADROOM),
            pre_buffering: bytes(BUFFER - PERIOD),
            minimum_request_length: bytes(PERIOD),
            ..BufferAttr::default()
        },
        // This makes the server take the stream in chunks of the minimum request.
        flags: StreamFlags { early_requests: true, ..StreamFlags::default() },
        ..Default::default()
    }
}
