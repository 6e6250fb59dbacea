//! A playback stream on a PulseAudio server, over its socket, so that no C library is needed.

use std::fs;
use std::io::BufReader;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use pulseaudio::protocol::stream::{BufferAttr, StreamFlags};
use pulseaudio::protocol::{self, ChannelMap, Command, CommandReply, SampleFormat, SampleSpec};

use super::device::{BUFFER, Device};
use crate::codec::audio::MAX_BLOCK;
use crate::media::AudioFormat;

/// A server that says nothing for this long is taken to be stuck.
const PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Pulse {
    socket: BufReader<UnixStream>,
    version: u16,
    channel: u32,
    /// The bytes that the server has asked for and not yet been given.
    wanted: i64,
    underruns: u64,
}

impl Pulse {
    pub(super) fn open(format: &AudioFormat) -> Result<Self> {
        let socket = UnixStream::connect(pulseaudio::socket_path_from_env().context("no server")?)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        let (socket, version) = (BufReader::new(socket), protocol::MAX_VERSION);
        let mut pulse = Self { socket, version, channel: 0, wanted: 0, underruns: 0 };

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
        (pulse.channel, pulse.wanted) = (stream.channel, stream.requested_bytes.into());
        Ok(pulse)
    }

    fn ask<Reply: CommandReply>(&mut self, command: &Command) -> Result<Reply> {
        protocol::write_command_message(self.socket.get_mut(), 0, command, self.version)?;
        Ok(protocol::read_reply_message(&mut self.socket, self.version)?.1)
    }

    fn listen(&mut self) -> Result<Command> {
        let message = protocol::read_command_message(&mut self.socket, self.version);
        match message.map_err(|why| anyhow!("PulseAudio does not answer: {why}"))?.1 {
            Command::PlaybackStreamKilled(_) => bail!("PulseAudio ended the stream"),
            Command::Error(error) => bail!("PulseAudio reports {error:?}"),
            other => Ok(other),
        }
    }
}

impl Device for Pulse {
    fn write(&mut self, samples: &[i16]) -> Result<()> {
        while self.wanted <= 0 {
            match self.listen()? {
                Command::Request(request) => self.wanted += i64::from(request.length),
                Command::Underflow(_) => self.underruns += 1,
                _ => {}
            }
        }
        let bytes: Vec<u8> = samples.iter().flat_map(|sample| sample.to_le_bytes()).collect();
        self.wanted -= bytes.len() as i64;
        Ok(protocol::write_memblock(self.socket.get_mut(), self.channel, &bytes, 0)?)
    }

    fn drain(&mut self) -> Result<u64> {
        let drain = Command::DrainPlaybackStream(self.channel);
        protocol::write_command_message(self.socket.get_mut(), 0, &drain, self.version)?;
        // Running dry is no underrun from here on.
        while !matches!(self.listen()?, Command::Reply) {}
        Ok(self.underruns)
    }
}

fn stream_parameters(format: &AudioFormat) -> protocol::PlaybackStreamParams {
    let bytes = |duration| 2 * format.samples_in(duration) as u32;
    let channels = format.channels as u8;
    protocol::PlaybackStreamParams {
        sample_spec: SampleSpec { format: SampleFormat::S16Le, channels, sample_rate: format.rate },
        channel_map: if channels == 1 { ChannelMap::mono() } else { ChannelMap::stereo() },
        buffer_attr: BufferAttr {
            target_length: bytes(BUFFER + 2 * MAX_BLOCK),
            pre_buffering: bytes(BUFFER - MAX_BLOCK),
            minimum_request_length: bytes(MAX_BLOCK),
            ..BufferAttr::default()
        },
        // This makes the server take the stream in bites of the minimum request.
        flags: StreamFlags { early_requests: true, ..StreamFlags::default() },
        ..Default::default()
    }
}
