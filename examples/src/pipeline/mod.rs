//! Starts the stages, connects them, and waits for their end.
//!
//! ```text
//! for each stream:                                                    for all:
//! read, or receive -> defragment -> adapt -> decode -> scale -> present -> window
//! read, or receive -> defragment ----------> decode -> resample --------> mix -> play
//! ```

mod branches;
mod config;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use cool_jazz::thread::{ThreadBuilder, Unstarted};
use cool_jazz::{Handle, Handler, JoinHandle, Port};
use futures::FutureExt;
use futures::future::{LocalBoxFuture, OptionFuture, try_join_all, try_join4};

pub(crate) use self::config::Datagrams;
pub use self::config::{Config, Stream};
use crate::logic::mixer::{self, Mixer};
use crate::media::PcmFormat;
use crate::playout::Playout;
use crate::report::{AudioReport, Report, StreamReport, VideoReport};
use crate::stages::control::{self, Command, Control};
use crate::stages::mix::{Input, Mix};
use crate::stages::play::Play;
use crate::stages::present::Present;
use crate::stages::priority::{PLAY, PRESENT, SOUND};
use crate::stages::status::{self, Status};
use crate::stats::{Counter, Counts, Lateness};

/// A pipeline that has not started, but can already be sent commands.
pub struct Pipeline {
    runtime: Handle,
    control: Unstarted<Command>,
}

/// What is gathered while the stages are started.
struct Builder {
    runtime: Handle,
    config: Config,
    playout: Playout,
    control: Control,
    commands: Port<Command>,
    groups_shed: Arc<Counter>,
    /// Futures that join the stages that leave nothing to report.
    joins: Vec<LocalBoxFuture<'static, Result<()>>>,
}

impl Pipeline {
    pub fn new(runtime: Handle) -> Result<Self> {
        let control = thread(&runtime, "control", PRESENT).prepare()?;
        // Sent first, so that no key can come before it.
        control::send(&control.port(), Command::Begin).try_now()?;
        Ok(Self { runtime, control })
    }

    pub(crate) fn control(&self) -> Port<Command> {
        self.control.port()
    }

    /// Starts to play. The future waits for the end, or for the first error.
    pub fn start(
        self,
        streams: &[Stream],
        config: Config,
    ) -> Result<impl Future<Output = Result<Report>> + use<>> {
        let (runtime, commands) = (self.runtime.clone(), self.control());
        let playout = Playout::new(runtime.now(), config.lead, config.is_paced);
        let control =
            Control::new(playout.clone(), config.duration, config.latency.max(config.lead));
        let (groups_shed, joins) = Default::default();
        let mut builder =
            Builder { runtime, config, playout, control, commands, groups_shed, joins };

        let (mix, sound) =
            builder.config.pcm.map(|pcm| builder.mix(pcm, streams)).transpose()?.unzip();
        let counts: Vec<Arc<Counts>> = streams.iter().map(|_| Arc::default()).collect();
        let mut presents = Vec::new();
        for (index, counts) in counts.iter().enumerate() {
            presents.push(builder.stream(streams, index, counts, mix.as_ref())?);
        }
        let status = builder.status(streams, &counts)?;

        let Builder { runtime, config, control, mut joins, .. } = builder;
        joins.extend(config.window.map(|(_, handle)| join(handle).boxed_local()));
        let (commands, control) = self.control.spawn(control).split();
        let streams = streams.to_vec();
        Ok(async move {
            // The run ends when `control` says so, even if nobody is left to send it commands.
            let _commands = commands;
            // All are joined at once, because an error in one stage must not wait for the others.
            let was_quit = async { Ok(join(control).await?.was_quit) };
            let audio = OptionFuture::from(sound).map(Option::transpose);
            let presents = try_join_all(presents.into_iter().map(lateness));
            let outcome = try_join4(was_quit, audio, presents, try_join_all(joins)).await;
            if let Some((port, handle)) = status {
                drop(port);
                join(handle).await?;
            }
            let (was_quit, audio, lateness, _) = outcome?;
            let (policy, processors) = (runtime.policy_name(), runtime.processors());
            let audio = audio.unwrap_or_default();
            let mut report = Report { policy, processors, audio, was_quit, ..Report::default() };
            for ((stream, counts), lateness) in streams.into_iter().zip(counts).zip(lateness) {
                add_stream(&mut report, stream, &counts, &lateness);
            }
            Ok(report)
        })
    }
}

impl Builder {
    /// Starts the stages that all streams' sound shares. The future gives their report.
    fn mix(
        &mut self,
        pcm: PcmFormat,
        streams: &[Stream],
    ) -> Result<(Port<Input>, impl Future<Output = Result<AudioReport>> + use<>)> {
        let (audio_sink, playout) =
            (std::mem::take(&mut self.config.audio_sink), self.playout.clone());
        let (buffer, report) = (audio_sink.buffer(), AudioReport::default());
        let play = Play { audio_sink, pcm, playout, paused_for: Duration::ZERO, report };
        let (play, play_handle) = thread(&self.runtime, "play", PLAY).spawn(play)?.split();
        self.control.paced.push(play_handle.control());

        // A stream that is alone is dumped as it is decoded, so that nothing is missing from it.
        let audio_streams = streams.iter().filter(|stream| stream.clip.audio.is_some()).count();
        let dump = self.config.audio_dump.take_if(|_| audio_streams > 1);
        let dump = self.start_dump("dump-audio", SOUND, dump, branches::LONG_QUEUE)?;
        let (mixer, playout) = (Mixer::new(pcm, audio_streams), self.playout.clone());
        let mix = Mix { mixer, pcm, buffer, is_behind: false, playout, play, dump };
        let (mix, mix_handle) = thread(&self.runtime, "mix", PLAY).spawn(mix)?.split();
        mix.every(mixer::PERIOD, |_| Input::Tick).start()?;

        Ok((mix, async {
            let gaps = async { Ok(join(mix_handle).await?.mixer.gaps) };
            let (gaps, play) = futures::future::try_join(gaps, join(play_handle)).await?;
            Ok(AudioReport { gaps, ..play.report })
        }))
    }

    fn status(
        &self,
        streams: &[Stream],
        counts: &[Arc<Counts>],
    ) -> Result<Option<(Port<()>, JoinHandle<Status>)>> {
        if !self.config.has_status_line {
            return Ok(None);
        }
        let numbered = (1..).zip(counts.iter().cloned());
        let streams = numbered.filter(|(number, _)| streams[number - 1].clip.video.is_some());
        let status = Status { playout: self.playout.clone(), streams: streams.collect() };
        let status = thread(&self.runtime, "status", SOUND).spawn(status)?;
        status.port().every(status::PERIOD, |_| ()).start()?;
        Ok(Some(status.split()))
    }

    /// Joining drops the stage and its ports, which lets the next stage drain and end.
    fn start<H: Handler>(
        &mut self,
        thread: ThreadBuilder<H::Message>,
        stage: H,
    ) -> Result<Port<H::Message>> {
        let (port, handle) = thread.spawn(stage)?.split();
        self.join_later(handle);
        Ok(port)
    }

    fn join_later<S: 'static>(&mut self, handle: JoinHandle<S>) {
        self.joins.push(join(handle).map(|outcome| outcome.map(drop)).boxed_local());
    }

    fn start_dump<H: Handler>(
        &mut self,
        name: &str,
        priority: i32,
        dump: Option<H>,
        capacity: usize,
    ) -> Result<Option<Port<H::Message>>> {
        let thread = thread(&self.runtime, name, priority).capacity(capacity);
        dump.map(|dump| self.start(thread, dump)).transpose()
    }
}

async fn lateness(present: Option<JoinHandle<Present>>) -> Result<Lateness> {
    let Some(present) = present else { return Ok(Lateness::default()) };
    Ok(join(present).await?.presenter.lateness)
}

fn add_stream(report: &mut Report, stream: Stream, counts: &Counts, lateness: &Lateness) {
    let mut video = VideoReport::default();
    video.add(counts, lateness);
    report.video.add(counts, lateness);
    let network = stream.clip.media().next().map(|_| counts.network.clone());
    report.streams.push(StreamReport { name: stream.name, weight: stream.weight, video, network });
}

/// Begins a thread whose weight, for the policies that use one, is far above the load's 1.
pub(crate) fn thread<M: Send + 'static>(
    runtime: &Handle,
    name: &str,
    priority: i32,
) -> ThreadBuilder<M> {
    runtime.thread(name).priority(priority).weight(weight(priority))
}

fn weight(priority: i32) -> u32 {
    64 << priority
}

async fn join<S: 'static>(stage: JoinHandle<S>) -> Result<S> {
    stage.await.map_err(|failure| anyhow::Error::from_boxed(failure.into_error()))
}

#[cfg(test)]
mod tests;
