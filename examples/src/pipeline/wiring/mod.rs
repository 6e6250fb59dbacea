//! Connects the stages.
//!
//! ```text
//! for each stream:                                                          for all:
//! read, or receive -> jitter -> defragment -> decode -> scale -> present -> window
//! read, or receive -> jitter -> defragment -> decode -> resample ---------> merge -> mix -> play
//! ```

#[cfg(feature = "libav")]
mod libav;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result};
use cool_jazz_pipeline::{Inputs, Item, Loss, Pipeline, Track};
use futures::StreamExt;

use super::{Config, Stream};
use crate::codec::{audio, h264, pixels::Scaler, resampler::Resampler};
use crate::logic::mixer::Mixer;
use crate::logic::presenter::{LATE, Lag, Presenter};
use crate::logic::shedder::Shedder;
use crate::media::{Block, Frame, Packet, PcmFormat, Picture};
use crate::output::dump::Writer;
use crate::report::AudioReport;
use crate::rtp::{self, jitter::JitterBuffer, receiver::Receiver, timeline::Timeline};
use crate::source::Feed;
use crate::stages::decode_audio::DecodeAudio;
use crate::stages::decode_video::DecodeVideo;
use crate::stages::defragment::Defragment;
use crate::stages::dump::Dump;
use crate::stages::mix::{Input, Mix, Ticks};
use crate::stages::play::Play;
use crate::stages::present::Present;
use crate::stages::priority::{PICTURES, PLAY, PRESENT, SOUND, weight};
use crate::stages::read::Read;
use crate::stages::receive::Receive;
use crate::stages::resample::Resample;
use crate::stats::{Counter, Counts};
use crate::terminal::WarnOnce;

/// Pictures take megabytes, so the queues on their way are short.
const SHORT_QUEUE: usize = 2;
/// For items that wait for their time, or come in bursts.
const LONG_QUEUE: usize = 256;

pub(super) struct Wiring<'a> {
    pipeline: &'a Pipeline,
    latency: Duration,
    config: &'a mut Config,
    mix: Option<(Inputs<Input>, PcmFormat)>,
    lag: Arc<Lag>,
    groups_shed: Arc<Counter>,
    /// How many streams with pictures, and with sound, have been connected.
    tiles: usize,
    sounds: usize,
}

/// One stream among the others.
struct Branch<'a> {
    stream: &'a Stream,
    /// What its stages' names end in.
    suffix: String,
    /// Its weight over the greatest.
    share: f64,
    timeline: Arc<Mutex<Timeline>>,
    counts: Arc<Counts>,
}

impl<'a> Wiring<'a> {
    /// It gives the report on the sound, which is whole once the pipeline has finished.
    pub(super) fn connect(
        pipeline: &'a Pipeline,
        latency: Duration,
        config: &'a mut Config,
        streams: &[Stream],
        counts: &[Arc<Counts>],
    ) -> Result<Arc<Mutex<AudioReport>>> {
        let (mix, lag, groups_shed, tiles, sounds) = Default::default();
        let mut wiring = Self { pipeline, latency, config, mix, lag, groups_shed, tiles, sounds };
        let report = wiring.mix(streams.iter().filter(|it| it.clip.audio.is_some()).count());
        let heaviest = streams.iter().map(|stream| stream.weight).fold(1, u32::max);
        for ((number, stream), counts) in (1..).zip(streams).zip(counts.iter().cloned()) {
            let suffix = if streams.len() > 1 { format!("-{number}") } else { String::new() };
            let share = f64::from(stream.weight) / f64::from(heaviest);
            let rates = stream.clip.media().map(|medium| medium.clock_rate);
            let timeline = Arc::new(Mutex::new(Timeline::new(wiring.config.latency, rates)));
            let branch = Branch { stream, suffix, share, timeline, counts };
            wiring.stream(&branch).with_context(|| stream.name.clone())?;
        }
        Ok(report)
    }

    fn mix(&mut self, streams: usize) -> Arc<Mutex<AudioReport>> {
        let Some(pcm) = self.config.pcm else { return Arc::default() };
        let (inputs, merged) = self.pipeline.merge("merge");
        if self.config.is_paced {
            inputs.add(urgent(self.pipeline.source("tick", Ticks), PLAY));
        }
        self.mix = Some((inputs, pcm));
        let (mixer, report) = (Mixer::new(pcm, streams), Arc::<Mutex<_>>::default());
        let mix = Mix { mixer, has_sought: true, report: report.clone() };
        // A stream that is alone is dumped as it is decoded, so that nothing is missing from it.
        let dump = self.config.audio_dump.take_if(|_| streams > 1);
        let blocks = dumped(urgent(merged, PLAY).then("mix", mix), dump);
        let (audio_sink, lag) = (std::mem::take(&mut self.config.audio_sink), self.lag.clone());
        let play = Play { audio_sink, pcm, lag, clock_starts: 0, report: report.clone() };
        blocks.paced(play.audio_sink.lead()).sink("play", play);
        report
    }

    fn stream(&mut self, branch: &Branch<'_>) -> Result<()> {
        let Branch { stream: Stream { name, clip, .. }, counts, .. } = branch;
        #[cfg(feature = "libav")]
        if let Some(input) = clip.libav() {
            return self.libav(branch, input);
        }
        if let Some(video) = &clip.video {
            let decode = DecodeVideo {
                decoder: h264::Decoder::new(&video.format)?,
                shedder: self.shedder(branch, true),
                lead: if clip.is_live() { self.config.live_lead() } else { self.latency },
                simulated_cost: self.config.simulated_cost,
                warn_once: WarnOnce::new(name),
                counts: counts.clone(),
            };
            let packets = branch.weighted(self.packets(branch, "video", &video.feed));
            let mut pictures = packets.then(&branch.name("decode-video"), decode);
            if clip.is_live() {
                // They leave the decoder in decoding order.
                let hold = self.latency.saturating_sub(self.config.latency / 4);
                pictures = pictures.reorder(&branch.name("reorder"), hold);
            }
            self.present(branch, pictures);
        }
        if let Some(audio) = &clip.audio {
            let (decoder, warn_once) = (audio::Decoder::new(&audio.format)?, WarnOnce::new(name));
            let decode = DecodeAudio { decoder, warn_once, counts: counts.clone() };
            let packets = urgent(self.packets(branch, "audio", &audio.feed), SOUND);
            let blocks = packets.then(&branch.name("decode-audio"), decode);
            self.play(branch, blocks, audio.format.pcm)?;
        }
        Ok(())
    }

    fn packets(&mut self, branch: &Branch<'_>, kind: &str, feed: &Feed) -> Track<Packet> {
        let name = |stage| branch.name(&format!("{stage}-{kind}"));
        let medium = match feed.clone() {
            Feed::Live(medium) => medium,
            #[cfg(feature = "libav")]
            Feed::Libav(_) => unreachable!("libav's tracks have a source of their own"),
            Feed::Stored(packets) => {
                return self.pipeline.source(&name("read"), Read { packets, has_played: false });
            }
        };
        let sockets = self.config.sockets.extract_if(.., |(at, _)| *at == medium.address);
        let datagrams = futures::stream::select_all(sockets.map(|(_, socket)| socket));
        let track =
            branch.stream.clip.media().take_while(|it| it.address != medium.address).count();
        let (lead, counts) = (self.config.live_lead(), branch.counts.clone());
        let (session, jitter) = ((branch.timeline.clone(), track), self.config.latency - lead);
        let receiver = Receiver::new(session, medium.payload_type, jitter, counts.clone());
        let (depayloader, latency) = (rtp::depayloader(medium.payload), self.latency);
        let buffer = Arc::new(Mutex::new(JitterBuffer::new()));
        let receive = Receive { receiver, buffer: buffer.clone(), anchored: None, next_count: 0 };
        let defragment =
            Defragment { depayloader, last: None, buffer, packets_sent: 0, lead, latency, counts };
        urgent(self.pipeline.live(&name("socket"), datagrams.enumerate()), SOUND)
            .then(&name("receive"), receive)
            .reorder(&name("jitter"), Duration::ZERO)
            .then(&name("defragment"), defragment)
            .queue(LONG_QUEUE)
    }

    /// A stream that is dumped sheds nothing.
    fn shedder(&self, branch: &Branch<'_>, may_shed: bool) -> Shedder {
        let may_shed = may_shed && self.config.is_paced && self.config.video_dump.is_none();
        let share = may_shed.then_some(branch.share);
        Shedder::new(branch.counts.clone(), self.groups_shed.clone(), share)
    }

    fn present(&mut self, branch: &Branch<'_>, pictures: Track<Picture>) {
        let (mut scaler, viewport) = (Scaler::default(), self.config.viewport.clone());
        let scale = move |it: Item<Picture>| Ok(scaler.scale(&it.value, viewport.tile())?);
        let pictures = dumped(pictures, self.config.video_dump.take());
        self.show(branch, pictures.queue(SHORT_QUEUE).try_map(&branch.name("scale"), scale));
    }

    fn show(&mut self, branch: &Branch<'_>, frames: Track<Frame>) {
        let present = Present {
            presenter: Presenter::new(branch.counts.clone()),
            lag: self.lag.clone(),
            window: self.config.window.as_ref().map(|(port, _)| port.clone()),
            tile: self.tiles,
        };
        self.tiles += 1;
        let frames = frames.queue(if self.config.is_paced { LONG_QUEUE } else { SHORT_QUEUE });
        let frames = urgent(frames, PRESENT).latency(self.latency + LATE).paced(LATE);
        frames.sink(&branch.name("present"), present);
    }

    fn play(&mut self, branch: &Branch<'_>, blocks: Track<Block>, from: PcmFormat) -> Result<()> {
        let (mix, pcm) = self.mix.as_ref().context("there is no mix")?;
        let resampler = Resampler::new(self.sounds, from, *pcm)?;
        self.sounds += 1;
        let resample = Resample { resampler, pcm: *pcm, end: Duration::ZERO };
        let blocks = dumped(blocks, self.config.audio_dump.take());
        mix.add(blocks.then(&branch.name("resample"), resample));
        Ok(())
    }
}

impl Branch<'_> {
    fn name(&self, stage: &str) -> String {
        format!("{stage}{}", self.suffix)
    }

    /// Under a proportional policy, the stream's weight is its share of the work on pictures.
    fn weighted<T: Send + 'static>(&self, pictures: Track<T>) -> Track<T> {
        pictures.priority(PICTURES).weight((f64::from(weight(PICTURES)) * self.share).ceil() as u32)
    }
}

fn urgent<T: Send + 'static>(track: Track<T>, priority: i32) -> Track<T> {
    track.priority(priority).weight(weight(priority))
}

/// Gives a copy of the track to the dump, if there is one.
fn dumped<W: Writer>(track: Track<W::Item>, dump: Option<Dump<W>>) -> Track<W::Item> {
    let Some(dump) = dump else { return track };
    let tee = track.tee();
    tee.branch(Loss::Never).queue(W::QUEUE).sink(W::NAME, dump);
    tee.branch(Loss::Never)
}
