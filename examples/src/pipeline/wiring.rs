//! The stages that each stream has to itself.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use cool_jazz::thread::ThreadBuilder;
use cool_jazz::{JoinHandle, Port};

use super::{Builder, Stream, thread, weight};
use crate::codec::pixels::Scaler;
use crate::codec::resampler::Resampler;
use crate::codec::{audio, h264};
use crate::logic::presenter::Presenter;
use crate::logic::shedder::Shedder;
use crate::media::{AudioFormat, Packet, VideoFormat};
use crate::rtp;
use crate::rtp::sequence::Sequence;
use crate::rtp::timeline::Timeline;
use crate::source::{Feed, MediaDescription};
use crate::stages::adapt::Adapt;
use crate::stages::decode_audio::DecodeAudio;
use crate::stages::decode_video::DecodeVideo;
use crate::stages::defragment::Defragment;
use crate::stages::mix::Input;
use crate::stages::present::Present;
use crate::stages::priority::{PICTURES, PRESENT, SOUND};
use crate::stages::read::Read;
use crate::stages::receive::{Datagram, Receive, TrackReceiver};
use crate::stages::resample::Resample;
use crate::stages::scale::Scale;
use crate::stages::{AUDIO, TrackKind, VIDEO};
use crate::stats::Counts;
use crate::terminal::WarnOnce;

/// Pictures take megabytes, so the mailboxes on their way are short.
const SHORT_QUEUE: usize = 2;
/// For mailboxes whose messages wait for their time. Pacing keeps them far from full.
pub(super) const LONG_QUEUE: usize = 256;
/// A second of a 50 Mbit/s stream.
const JITTER_BUFFER: usize = 4096;
/// A datagram is read and looked at within this, so that the socket does not overflow.
const RECEIVE_DEADLINE: Duration = Duration::from_millis(5);

/// One stream among the others.
struct Branch<'a> {
    stream: &'a Stream,
    before: &'a [Stream],
    /// What its threads' names end in.
    suffix: String,
    /// Its weight over the greatest.
    share: f64,
    is_live: bool,
    counts: &'a Arc<Counts>,
}

impl Builder {
    pub(super) fn stream(
        &mut self,
        streams: &[Stream],
        index: usize,
        counts: &Arc<Counts>,
        mix: Option<&Port<Input>>,
    ) -> Result<Option<JoinHandle<Present>>> {
        let (stream, before) = (&streams[index], &streams[..index]);
        let suffix = if streams.len() > 1 { format!("-{}", index + 1) } else { String::new() };
        let heaviest = streams.iter().map(|stream| stream.weight).fold(1, u32::max);
        let share = f64::from(stream.weight) / f64::from(heaviest);
        let is_live = stream.clip.media().next().is_some();
        let branch = Branch { stream, before, suffix, share, is_live, counts };

        let (mut live, mut present) = (Vec::new(), None);
        if let Some(track) = &stream.clip.video {
            let video = self.video(&branch, &track.format);
            let (adapt, handle) = video.with_context(|| stream.name.clone())?;
            live.extend(self.feed(&branch, VIDEO, &track.feed, adapt)?);
            present = Some(handle);
        }
        if let (Some(track), Some(mix)) = (&stream.clip.audio, mix) {
            let decode = self.audio(&branch, &track.format, mix.clone())?;
            live.extend(self.feed(&branch, AUDIO, &track.feed, decode)?);
        }
        if is_live {
            self.receive(&branch, live)?;
        }
        Ok(present)
    }

    fn video(
        &mut self,
        branch: &Branch<'_>,
        format: &VideoFormat,
    ) -> Result<(Port<Packet>, JoinHandle<Present>)> {
        let (playout, counts) = (self.playout.clone(), branch.counts);
        let present = Present {
            presenter: Presenter::new(counts.clone()),
            playout: playout.clone(),
            window: self.config.window.as_ref().map(|(port, _)| port.clone()),
            tile: branch.before.iter().filter(|stream| stream.clip.video.is_some()).count(),
        };
        let capacity = if playout.is_paced { LONG_QUEUE } else { SHORT_QUEUE };
        let thread = self.thread(branch, "present", PRESENT).capacity(capacity);
        let (present, handle) = thread.spawn(present)?.split();
        self.control.paced.push(handle.control());
        self.control.presents.push(present.clone());

        let (scaler, viewport) = (Scaler::default(), self.config.viewport.clone());
        let scale = Scale { scaler, viewport, playout: playout.clone(), present };
        let scale =
            self.start(self.thread(branch, "scale", PICTURES).capacity(SHORT_QUEUE), scale)?;

        let (dump, capacity) =
            (self.config.video_dump.take(), if branch.is_live { LONG_QUEUE } else { SHORT_QUEUE });
        let may_shed = dump.is_none() && playout.is_paced;
        let decode = DecodeVideo {
            decoder: h264::Decoder::new(format)?,
            simulated_cost: self.config.simulated_cost,
            is_live: branch.is_live,
            warn_once: branch.warn_once(),
            playout: playout.clone(),
            counts: counts.clone(),
            scale,
            dump: self.start_dump("dump-video", PICTURES, dump, capacity)?,
        };
        let decode =
            self.start(self.thread(branch, "decode-video", PICTURES).capacity(1), decode)?;

        let shedder = Shedder::new(
            counts.clone(),
            self.groups_shed.clone(),
            may_shed.then_some(branch.share),
        );
        let lead = if branch.is_live { self.live_lead() } else { playout.lead };
        let adapt = Adapt { shedder, lead, playout, decode };
        let thread = self.thread(branch, "adapt", PICTURES).capacity(SHORT_QUEUE);
        Ok((self.start(thread, adapt)?, handle))
    }

    fn audio(
        &mut self,
        branch: &Branch<'_>,
        format: &AudioFormat,
        mix: Port<Input>,
    ) -> Result<Port<Packet>> {
        let audio_index = branch.before.iter().filter(|stream| stream.clip.audio.is_some()).count();
        let resampler =
            Resampler::new(audio_index, format.pcm, self.config.pcm.unwrap_or(format.pcm))?;
        let dump = self.config.audio_dump.take();
        let decode = DecodeAudio {
            decoder: audio::Decoder::new(format)?,
            warn_once: branch.warn_once(),
            counts: branch.counts.clone(),
            resample: self
                .start(self.thread(branch, "resample", SOUND), Resample { resampler, mix })?,
            dump: self.start_dump("dump-audio", SOUND, dump, LONG_QUEUE)?,
        };
        self.start(self.thread(branch, "decode-audio", SOUND), decode)
    }

    /// Starts what gives a track its packets. A live track is given back, to be received.
    fn feed(
        &mut self,
        branch: &Branch<'_>,
        kind: TrackKind,
        feed: &Feed,
        next: Port<Packet>,
    ) -> Result<Option<(MediaDescription, TrackReceiver)>> {
        let (playout, TrackKind { label, priority }) = (self.playout.clone(), kind);
        match feed.clone() {
            Feed::Stored(packets) => {
                let read = Read { packets, kind, playout, next, control: self.commands.clone() };
                let thread = self.thread(branch, &format!("read-{label}"), priority);
                let (reader, handle) = thread.spawn(read)?.split();
                self.control.readers.push(reader);
                self.control.paced.push(handle.control());
                self.join_later(handle);
                Ok(None)
            }
            Feed::Live(medium) => {
                let (depayloader, counts) =
                    (rtp::depayloader(medium.payload), branch.counts.clone());
                let stage = Defragment { depayloader, last: None, playout, counts, next };
                let thread = self.thread(branch, &format!("defragment-{label}"), priority);
                let defragment = self.start(thread.capacity(JITTER_BUFFER), stage)?;
                let sequence = Sequence::new(self.config.latency - self.live_lead());
                Ok(Some((medium, TrackReceiver::new(kind, medium, sequence, defragment))))
            }
        }
    }

    fn receive(
        &mut self,
        branch: &Branch<'_>,
        live: Vec<(MediaDescription, TrackReceiver)>,
    ) -> Result<()> {
        let (media, tracks): (Vec<_>, _) = live.into_iter().unzip();
        let timeline = Timeline::new(self.config.latency, media.iter().map(|m| m.clock_rate));
        let (playout, counts) = (self.playout.clone(), branch.counts.clone());
        let receive = Receive { tracks, timeline, lead: self.live_lead(), playout, counts };
        let receive = self.start(self.thread(branch, "receive", SOUND), receive)?;
        for (track, medium) in media.iter().enumerate() {
            for (_, socket) in self.config.sockets.extract_if(.., |(at, _)| *at == medium.address) {
                // A deadline that is always past makes it urgent under any policy.
                let task = self.runtime.task(format!("socket{}", branch.suffix));
                let task = task.deadline(RECEIVE_DEADLINE).priority(SOUND).weight(weight(SOUND));
                let receive = receive.clone();
                self.control.unread_sockets.push(Box::new(move || {
                    socket.start(task, receive, move |(bytes, _), receive| {
                        Some(receive.send(Datagram { track, bytes }).deadline(RECEIVE_DEADLINE))
                    })
                }));
            }
        }
        Ok(())
    }

    /// What the jitter buffer leaves of the latency.
    fn live_lead(&self) -> Duration {
        self.config.latency * 4 / 5
    }

    /// Under a proportional policy, the stream's weight is its share of the work on pictures.
    fn thread<M: Send + 'static>(
        &self,
        branch: &Branch<'_>,
        name: &str,
        priority: i32,
    ) -> ThreadBuilder<M> {
        let share = if priority == PICTURES { branch.share } else { 1.0 };
        let thread = thread(&self.runtime, &format!("{name}{}", branch.suffix), priority);
        thread.weight((f64::from(weight(priority)) * share).ceil() as u32)
    }
}

impl Branch<'_> {
    fn warn_once(&self) -> WarnOnce {
        WarnOnce::new(&self.stream.name)
    }
}
