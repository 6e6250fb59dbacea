//! The player's stages on tokio and on kernel threads.
//!
//! The decoders, the scaler, the mixer and the rules for shedding and dropping are the player's
//! own. Channels stand in for its queues, and sleeps for its pacing.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use cool_jazz::time::{Time, now};
use cool_jazz_examples::codec::pixels::Scaler;
use cool_jazz_examples::codec::resampler::Resampler;
use cool_jazz_examples::codec::{audio, h264};
use cool_jazz_examples::load::Work;
use cool_jazz_examples::logic::mixer::{Mixer, PERIOD};
use cool_jazz_examples::logic::presenter::Presenter;
use cool_jazz_examples::logic::shedder::Shedder;
use cool_jazz_examples::media::{AudioFormat, Frame, Packet, Picture, ResampledBlock, VideoFormat};
use cool_jazz_examples::output::sound::simulated::{BUFFER, Simulated};
use cool_jazz_examples::pipeline::LEAD;
use cool_jazz_examples::report::{AudioReport, LoadReport, Report};
use cool_jazz_examples::source::{Clip, Track};
use cool_jazz_examples::stats::{Counter, Counts};
use tokio::sync::mpsc::error::TryRecvError;
use tokio::sync::mpsc::{Receiver, Sender, channel};
use tokio::sync::oneshot;

use super::workload::{LOAD, MIX, PROCESSORS, Workload, packets, tile};
use crate::runtimes::{CAPACITY, Executor, Tokio};

/// When the start of the clips is presented.
#[derive(Clone, Copy)]
struct Playout(Time);

impl Playout {
    fn due(self, position: Duration) -> Time {
        self.0 + position
    }

    fn release(self, position: Duration, ahead: Duration) -> Time {
        self.due(position) - ahead
    }
}

/// Where stages run.
trait Backend: 'static {
    fn spawn(stage: impl Future<Output = ()> + Send + 'static);

    fn sleep(length: Duration) -> impl Future<Output = ()> + Send;

    /// Runs milliseconds of computing.
    fn compute<T: Send + 'static>(
        job: impl FnOnce() -> T + Send + 'static,
    ) -> impl Future<Output = T> + Send;
}

/// All that computes for long is on the blocking pool, so the workers are always free.
impl Backend for Tokio {
    fn spawn(stage: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(stage);
    }

    async fn sleep(length: Duration) {
        tokio::time::sleep(length).await;
    }

    async fn compute<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> T {
        tokio::task::spawn_blocking(job).await.unwrap()
    }
}

/// A kernel thread for each stage, which parks when its channel is empty.
struct Threads;

impl Backend for Threads {
    fn spawn(stage: impl Future<Output = ()> + Send + 'static) {
        thread::spawn(|| smol::future::block_on(stage));
    }

    async fn sleep(length: Duration) {
        thread::sleep(length);
    }

    async fn compute<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> T {
        job()
    }
}

pub(super) fn on_tokio(workload: &Workload) -> Report {
    let clips = workload.clips.clone();
    Tokio::drive(PROCESSORS, async move {
        let work = Arc::new(Work::default());
        for work in (0..LOAD).map(|_| work.clone()) {
            tokio::spawn(async move {
                loop {
                    let work = work.clone();
                    // This fails only once the runtime is shutting down.
                    _ = tokio::task::spawn_blocking(move || work.burst()).await;
                }
            });
        }
        play::<Tokio>(&clips, &work).await
    })
}

pub(super) fn on_threads(workload: &Workload, nice: i32) -> Report {
    let work = Arc::new(Work::default());
    for work in (0..LOAD).map(|_| work.clone()) {
        thread::spawn(move || {
            rustix::process::nice(nice).expect("anyone may be nicer");
            loop {
                work.burst();
            }
        });
    }
    smol::future::block_on(play::<Threads>(&workload.clips, &work))
}

async fn play<B: Backend>(clips: &[Clip], work: &Work) -> Report {
    let playout = Playout(now() + LEAD);
    let (groups_shed, (to_mix, sounds)) = (Arc::default(), channel(CAPACITY));
    let mut presenters = Vec::new();
    for (audio_index, clip) in clips.iter().cloned().enumerate() {
        presenters.push(video::<B>(clip.video.unwrap(), playout, &groups_shed));
        B::spawn(sound::<B>(audio_index, clip.audio.unwrap(), playout, to_mix.clone()));
    }
    drop(to_mix);
    let audio = start::<B, _>(mix::<B>(clips.len(), playout, sounds));

    let mut report = Report { audio: audio.await.unwrap(), ..Report::default() };
    for presenter in presenters {
        report.video.add(&presenter.await.unwrap().counts);
    }
    Report { load: LoadReport { threads: LOAD.into(), computed_ms: work.computed_ms() }, ..report }
}

fn video<B: Backend>(
    track: Track<VideoFormat>,
    playout: Playout,
    groups_shed: &Arc<Counter>,
) -> oneshot::Receiver<Presenter> {
    let (to_decode, mut to_be_decoded) = channel::<Packet>(1);
    let (to_scale, mut pictures) = channel::<Picture>(2);
    let (to_present, mut frames) = channel::<Frame>(256);
    let counts = Arc::new(Counts::default());

    let mut shedder = Shedder::new(counts.clone(), groups_shed.clone(), Some(1.0));
    let (packets, clock) = (packets(&track.feed), playout);
    B::spawn(async move {
        for packet in packets.map(Result::unwrap) {
            let release = clock.release(packet.timing.dts, LEAD);
            sleep_until::<B>(release).await;
            let permit = to_decode.reserve().await.unwrap();
            permit.send(shedder.adapt(packet, now() - release, now()));
        }
    });
    let mut decoder = Box::new(h264::Decoder::new(&track.format).unwrap());
    B::spawn(async move {
        while let Some(packet) = to_be_decoded.recv().await {
            let decoded;
            (decoded, decoder) = if packet.data.is_empty() {
                (decoder.decode(&packet), decoder)
            } else {
                B::compute(move || (decoder.decode(&packet), decoder)).await
            };
            for picture in decoded.unwrap() {
                to_scale.send(picture).await.unwrap();
            }
        }
    });
    B::spawn(async move {
        let (mut scaler, tile) = (Scaler::default(), tile());
        while let Some(picture) = pictures.recv().await {
            let frame;
            (frame, scaler) = B::compute(move || (scaler.scale(&picture, tile), scaler)).await;
            to_present.send(frame.unwrap()).await.unwrap();
        }
    });
    let (mut presenter, clock) = (Presenter::new(counts), playout);
    start::<B, _>(async move {
        while let Some(Frame { pts, .. }) = frames.recv().await {
            let due = clock.due(pts);
            sleep_until::<B>(due).await;
            if presenter.should_show(pts, due, now()) {
                presenter.shown(pts, Some(due), now());
            }
        }
        presenter
    })
}

/// Sound takes microseconds, so its stages are one and stay off the blocking pool.
async fn sound<B: Backend>(
    audio_index: usize,
    track: Track<AudioFormat>,
    clock: Playout,
    mix: Sender<ResampledBlock>,
) {
    let mut decoder = audio::Decoder::new(&track.format).unwrap();
    let mut resampler = Resampler::new(audio_index, track.format.pcm, MIX).unwrap();
    for packet in packets(&track.feed).map(Result::unwrap) {
        sleep_until::<B>(clock.release(packet.timing.dts, LEAD)).await;
        for sound in resampler.convert(decoder.decode(&packet).unwrap()).unwrap() {
            mix.send(sound).await.unwrap();
        }
    }
}

async fn mix<B: Backend>(
    audio_streams: usize,
    clock: Playout,
    mut sounds: Receiver<ResampledBlock>,
) -> AudioReport {
    let (mut mixer, mut device) = (Mixer::new(MIX, audio_streams), Simulated::default());
    let (mut report, mut end) = (AudioReport::default(), 0);
    // It polls from the start, so that the channel does not fill up.
    let mut next_poll = now();
    loop {
        next_poll = (next_poll + PERIOD).min(clock.release(mixer.position() + PERIOD, BUFFER));
        sleep_until::<B>(next_poll).await;
        let is_over = loop {
            match sounds.try_recv() {
                Ok(sound) => {
                    end = end.max(sound.at + MIX.frames_of(&sound.samples));
                    mixer.add(sound);
                }
                Err(why) => break why == TryRecvError::Disconnected,
            }
        };
        if is_over && mixer.position() >= MIX.duration_of(end) {
            return AudioReport { gaps: mixer.gaps, ..report };
        }
        if next_poll >= clock.release(mixer.position() + PERIOD, BUFFER) {
            let late = now() - clock.due(mixer.take().pts);
            report.underruns += u64::from(device.write(PERIOD, late));
        }
    }
}

fn start<B: Backend, T: Send + 'static>(
    stage: impl Future<Output = T> + Send + 'static,
) -> oneshot::Receiver<T> {
    let (sender, receiver) = oneshot::channel();
    B::spawn(async { _ = sender.send(stage.await) });
    receiver
}

async fn sleep_until<B: Backend>(time: Time) {
    if time > now() {
        B::sleep(time - now()).await;
    }
}
