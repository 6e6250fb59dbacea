//! WAV, AIFF, CAF, MP3, ADTS, FLAC and Ogg files, which symphonia reads as they play.

mod bytes;
mod demuxer;

use std::collections::VecDeque;
use std::fs::File;
use std::time::Duration;

use anyhow::{Result, ensure};
use symphonia::core::codecs::audio::well_known::CODEC_ID_VORBIS;

use self::bytes::Bytes;
use self::demuxer::{Demuxed, Demuxer};
use super::choice::{Contents, choose};
use super::packets::{Packets, Reader};
use super::{Feed, Track};
use crate::codec::{audio, unsupported};
use crate::media::{AudioFormat, Timing};

/// How far before its goal a seek starts to decode. It covers the bit reservoir of MP3.
const PREROLL: Duration = Duration::from_secs(1);

pub(super) fn open(file: File, length: u64, head: &[u8]) -> Contents {
    let has_theora = head.starts_with(b"OggS") && head.windows(7).any(|it| it == b"\x80theora");
    let video = choose(has_theora.then(|| Err(unsupported("Theora"))));
    let audio = choose([track(Bytes::new(file, length, head))]);
    Contents { video, audio, is_damaged: false }
}

fn track(bytes: Bytes) -> Result<Track<AudioFormat>> {
    let demuxer = Demuxer::open(bytes.clone())?;
    let format = audio::format(demuxer.parameters().clone())?;
    let mut file = SoundFile {
        bytes,
        demuxer: Some(demuxer),
        ahead: VecDeque::new(),
        read: 0,
        goal: None,
        failure: None,
    };
    file.read_ahead()?;
    ensure!(!file.ahead.is_empty(), "the track is empty");
    Ok(Track { format, feed: Feed::Stored(Packets::new(Reader::SoundFile(Box::new(file)))) })
}

pub(super) struct SoundFile {
    bytes: Bytes,
    /// A clone has none until it reads.
    demuxer: Option<Demuxer>,
    /// The next packet, and the one that gives its `next_dts`.
    ahead: VecDeque<(Vec<u8>, Timing)>,
    /// Where the demuxer was sent and how many packets it has given since, for a clone to follow.
    goal: Option<Duration>,
    read: u64,
    /// Why a seek failed. The next read reports it.
    failure: Option<anyhow::Error>,
}

impl SoundFile {
    pub(super) fn seek(&mut self, from: Duration) {
        (self.demuxer, self.read) = (None, 0);
        self.goal = from.checked_sub(PREROLL);
        self.ahead.clear();
        self.failure = self.skip_to(self.goal.unwrap_or_default()).err();
    }

    pub(super) fn peek(&self) -> Option<Timing> {
        let Some(&(_, timing)) = self.ahead.front() else {
            return self.failure.as_ref().map(|_| Timing::default());
        };
        Some(Timing { next_dts: self.ahead.get(1).map(|(_, next)| next.dts), ..timing })
    }

    pub(super) fn take(&mut self) -> Option<Result<Vec<u8>>> {
        if let Some(why) = self.failure.take() {
            return Some(Err(why));
        }
        let (data, _) = self.ahead.pop_front()?;
        Some(self.read_ahead().map(|()| data))
    }

    /// A demuxer's own seek may stop far short, as at the end of a chain's first link.
    fn skip_to(&mut self, time: Duration) -> Result<()> {
        let mut headers = None;
        while let Some(packet) = self.demux()? {
            headers = packet.headers.or(headers);
            if packet.timing.dts >= time {
                self.queue(Demuxed { headers, ..packet });
                break;
            }
        }
        self.read_ahead()
    }

    fn read_ahead(&mut self) -> Result<()> {
        while self.ahead.len() < 2
            && let Some(packet) = self.demux()?
        {
            self.queue(packet);
        }
        Ok(())
    }

    fn queue(&mut self, Demuxed { data, timing, headers }: Demuxed) {
        let is_vorbis =
            self.demuxer.as_ref().is_some_and(|it| it.parameters().codec == CODEC_ID_VORBIS);
        let hidden = Timing { pts: None, ..timing };
        self.ahead.extend(headers.filter(|_| is_vorbis).map(|headers| (headers, hidden)));
        self.ahead.push_back((data, timing));
    }

    fn demux(&mut self) -> Result<Option<Demuxed>> {
        let demuxer = match self.demuxer.take() {
            Some(demuxer) => demuxer,
            None => self.reopen()?,
        };
        self.read += 1;
        self.demuxer.insert(demuxer).next()
    }

    fn reopen(&self) -> Result<Demuxer> {
        let mut demuxer = Demuxer::open(self.bytes.clone())?;
        if self.goal.is_some_and(|goal| demuxer.seek(goal).is_err()) {
            demuxer = Demuxer::open(self.bytes.clone())?;
        }
        (0..self.read).try_for_each(|_| demuxer.next().map(drop))?;
        Ok(demuxer)
    }
}

impl Clone for SoundFile {
    fn clone(&self) -> Self {
        let (bytes, ahead) = (self.bytes.clone(), self.ahead.clone());
        Self { bytes, ahead, demuxer: None, failure: None, ..*self }
    }
}
