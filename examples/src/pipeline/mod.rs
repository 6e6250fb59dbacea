//! Starts the stages, connects them, and waits for their end.
//!
//! ```text
//! for each stream:                                                    for all:
//! read, or receive -> defragment -> adapt -> decode -> scale -> present -> window
//! read, or receive -> defragment ----------> decode -> resample --------> mix -> play
//! ```

mod branches;
mod plan;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use cool_jazz::thread::{ThreadBuilder, Unstarted};
use cool_jazz::{Handle, Handler, JoinHandle, Port};
use futures::FutureExt;
use futures::future::{LocalBoxFuture, OptionFuture, try_join_all, try_join4};

pub(crate) use self::plan::Datagrams;
pub use self::plan::{Plan, Stream};
use crate::logic::mixer::{self, Mixer};
use crate::media::Pcm;
use crate::playout::Playout;
use crate::report::{AudioReport, Report, StreamReport, VideoReport};
use crate::stages::control::{self, Command, Control};
use crate::stages::mix::{Input, Mix};
use crate::stages::play::Play;
use crate::stages::present::Present;
use crate::stages::priority::{PLAY, PRESENT, SOUND};
use crate::stages::status::{self, Status};
use crate::tally::{Counter, Counts, Lateness};

/// A pipeline that has not started, but can already be sent commands.
pub struct Pipeline {
    runtime: Handle,
    control: Unstarted<Command>,
}

/// What is gathered while the stages are started.
struct Wiring {
    runtime: Handle,
    plan: Plan,
    playout: Playout,
    control: Control,
    commands: Port<Command>,
    groups_shed: Arc<Counter>,
    /// The ends of the stages that leave nothing to report.
    ends: Vec<LocalBoxFuture<'static, Result<()>>>,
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
        plan: Plan,
    ) -> Result<impl Future<Output = Result<Report>> + use<>> {
        let (runtime, commands) = (self.runtime.clone(), self.control());
        let playout = Playout::new(runtime.now(), plan.lead, plan.is_paced);
        let control = Control::new(playout.clone(), plan.duration, plan.latency.max(plan.lead));
        let (groups_shed, ends) = Default::default();
        let mut wiring = Wiring { runtime, plan, playout, control, commands, groups_shed, ends };

        let (mix, sound) = wiring.plan.pcm.map(|pcm| wiring.mix(pcm, streams)).transpose()?.unzip();
        let counts: Vec<Arc<Counts>> = streams.iter().map(|_| Arc::default()).collect();
        let mut presents = Vec::new();
        for (index, counts) in counts.iter().enumerate() {
            presents.push(wiring.stream(streams, index, counts, mix.as_ref())?);
        }
        let status = wiring.status(streams, &counts)?;

        let Wiring { runtime, plan, control, mut ends, .. } = wiring;
        ends.extend(plan.window.map(|(_, end)| join(end).boxed_local()));
        let (commands, control) = self.control.spawn(control).split();
        let streams = streams.to_vec();
        Ok(async move {
            // The run ends when `control` says so, even if nobody is left to send it commands.
            let _commands = commands;
            // All are joined at once, because an error in one stage must not wait for the others.
            let was_quit = async { Ok(join(control).await?.was_quit) };
            let audio = OptionFuture::from(sound).map(Option::transpose);
            let presents = try_join_all(presents.into_iter().map(lateness));
            let outcome = try_join4(was_quit, audio, presents, try_join_all(ends)).await;
            if let Some((port, end)) = status {
                drop(port);
                join(end).await?;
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

impl Wiring {
    /// Starts the stages that all streams' sound shares. The future gives their report.
    fn mix(
        &mut self,
        pcm: Pcm,
        streams: &[Stream],
    ) -> Result<(Port<Input>, impl Future<Output = Result<AudioReport>> + use<>)> {
        let (speaker, playout) = (std::mem::take(&mut self.plan.speaker), self.playout.clone());
        let (buffer, report) = (speaker.buffer(), AudioReport::default());
        let play = Play { speaker, pcm, playout, paused_for: Duration::ZERO, report };
        let (play, play_end) = thread(&self.runtime, "play", PLAY).spawn(play)?.split();
        self.control.paced.push(play_end.control());

        // A stream that is alone is dumped as it is decoded, so that nothing is missing from it.
        let lanes = streams.iter().filter(|stream| stream.clip.audio.is_some()).count();
        let dump = self.plan.audio_dump.take_if(|_| lanes > 1);
        let dump = self.start_dump("dump-audio", SOUND, dump, branches::MANY)?;
        let (mixer, playout) = (Mixer::new(pcm, lanes), self.playout.clone());
        let mix = Mix { mixer, pcm, buffer, is_behind: false, playout, play, dump };
        let (mix, mix_end) = thread(&self.runtime, "mix", PLAY).spawn(mix)?.split();
        mix.every(mixer::PERIOD, |_| Input::Tick).start()?;

        Ok((mix, async {
            let gaps = async { Ok(join(mix_end).await?.mixer.gaps) };
            let (gaps, play) = futures::future::try_join(gaps, join(play_end)).await?;
            Ok(AudioReport { gaps, ..play.report })
        }))
    }

    fn status(
        &self,
        streams: &[Stream],
        counts: &[Arc<Counts>],
    ) -> Result<Option<(Port<()>, JoinHandle<Status>)>> {
        if !self.plan.has_status_line {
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
        let (port, end) = thread.spawn(stage)?.split();
        self.join_later(end);
        Ok(port)
    }

    fn join_later<S: 'static>(&mut self, end: JoinHandle<S>) {
        self.ends.push(join(end).map(|outcome| outcome.map(drop)).boxed_local());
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
