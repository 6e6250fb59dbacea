//! Starts the stages, connects them, and waits for their end.
//!
//! ```text
//! read-video -> decode-video -> scale -> present -> window
//!                    `-> dump-video
//! read-audio -> decode-audio -> play
//!                    `-> dump-audio
//! ```

use std::pin::pin;
use std::time::Duration;

use anyhow::Result;
use cool_jazz::thread::ThreadBuilder;
use cool_jazz::{Handle, Handler, JoinHandle, Port};
use futures::FutureExt;
use futures::future::{Either, LocalBoxFuture, select, try_join_all, try_join3};

use crate::media::Packet;
use crate::playout::{LEAD, Playout};
use crate::report::{AudioReport, Report};
use crate::setup::{Audio, Video};
use crate::source::Packets;
use crate::stages::decode_audio::DecodeAudio;
use crate::stages::decode_video::DecodeVideo;
use crate::stages::play::Play;
use crate::stages::present::Present;
use crate::stages::read::{Next, Read};
use crate::stages::scale::Scale;

/// Priorities, for the policies that use them. Under overload, sound is the last to suffer.
const PLAY: i32 = 3;
pub(crate) const PRESENT: i32 = 2;
const SOUND: i32 = 1;
const PICTURES: i32 = 0;
pub(crate) const LOAD: i32 = -1;

/// Pictures take megabytes, so the mailboxes on their way are short.
const FEW: usize = 2;
/// Enough frames to cover the lead at 30 a second, with B-frames.
const FRAMES_AHEAD: usize = 10;

pub(crate) struct Pipeline {
    runtime: Handle,
    playout: Playout,
    readers: Vec<Port<Next>>,
    /// The ends of the stages that leave nothing to report.
    ends: Vec<LocalBoxFuture<'static, Result<()>>>,
    present: Option<JoinHandle<Present>>,
    play: Option<JoinHandle<Play>>,
}

impl Pipeline {
    /// Starts the clock: the clip begins one lead from now.
    pub(crate) fn new(runtime: Handle, is_fast: bool) -> Self {
        let playout = if is_fast { Playout::Fast } else { Playout::Paced(runtime.now() + LEAD) };
        Self { runtime, playout, readers: Vec::new(), ends: Vec::new(), present: None, play: None }
    }

    pub(crate) fn add_video(&mut self, video: Video) -> Result<()> {
        let Video { packets, decoder, scaler, viewport, window, dump } = video;
        let playout = self.playout;
        let thread = self.thread("present", PRESENT).capacity(FRAMES_AHEAD);
        let (present, end) = thread.spawn(Present::new(window))?.split();
        self.present = Some(end);

        let thread = self.thread("scale", PICTURES).capacity(FEW);
        let scale = self.start(thread, Scale { scaler, viewport, playout, present })?;
        let thread = self.thread("dump-video", PICTURES).capacity(FEW);
        let dump = dump.map(|dump| self.start(thread, dump)).transpose()?;
        let thread = self.thread("decode-video", PICTURES).capacity(FEW);
        let decode = self.start(thread, DecodeVideo { decoder, playout, scale, dump })?;
        self.read(self.thread("read-video", PICTURES), packets, decode)
    }

    pub(crate) fn add_audio(&mut self, audio: Audio) -> Result<()> {
        let Audio { packets, decoder, speaker, dump } = audio;
        let (playout, buffer) = (self.playout, speaker.buffer());
        let thread = self.thread("play", PLAY);
        let (play, end) = thread.spawn(Play { speaker, report: AudioReport::default() })?.split();
        self.play = Some(end);

        let thread = self.thread("dump-audio", SOUND);
        let dump = dump.map(|dump| self.start(thread, dump)).transpose()?;
        let thread = self.thread("decode-audio", SOUND);
        let decode = self.start(thread, DecodeAudio { decoder, playout, buffer, play, dump })?;
        self.read(self.thread("read-audio", SOUND), packets, decode)
    }

    /// Waits for the end of the clip, or for the first error. After `quit`, no more is read.
    pub(crate) async fn finish(self, quit: impl Future<Output = ()>) -> Result<Report> {
        let Self { runtime, readers, ends, present, play, .. } = self;
        let video = async {
            let Some(present) = present else { return Ok(Present::new(None)) };
            join(present).await
        };
        let audio = async {
            let Some(play) = play else { return Ok(AudioReport::default()) };
            Ok(join(play).await?.report)
        };
        // All are joined at once, because an error in one track must not wait for the other.
        let all = pin!(try_join3(video, audio, try_join_all(ends)));
        let (present, audio, _) = match select(all, pin!(quit)).await {
            Either::Left((outcome, _)) => outcome?,
            Either::Right(((), all)) => {
                readers.iter().for_each(Port::close);
                all.await?
            }
        };
        if let Some(window) = present.window {
            window.close().await?;
        }
        let (policy, processors) = (runtime.policy_name(), runtime.processors());
        Ok(Report { policy, processors, video: present.report, audio, ..Report::default() })
    }

    fn thread<M: Send + 'static>(&self, name: &str, priority: i32) -> ThreadBuilder<M> {
        thread(&self.runtime, name, priority)
    }

    /// Joining drops the stage and its ports, which lets the next stage drain and end.
    fn start<H: Handler>(
        &mut self,
        thread: ThreadBuilder<H::Message>,
        stage: H,
    ) -> Result<Port<H::Message>> {
        let (port, end) = thread.spawn(stage)?.split();
        self.ends.push(join(end).map(|outcome| outcome.map(drop)).boxed_local());
        Ok(port)
    }

    fn read(
        &mut self,
        thread: ThreadBuilder<Next>,
        packets: Packets,
        decode: Port<Packet>,
    ) -> Result<()> {
        let reader = self.start(thread, Read { packets, playout: self.playout, decode })?;
        reader.send(Next).deadline(self.playout.due(Duration::ZERO)).try_now()?;
        self.readers.push(reader);
        Ok(())
    }
}

/// Begins a thread whose weight, for the policies that use one, is far above the load's 1.
pub(crate) fn thread<M: Send + 'static>(
    runtime: &Handle,
    name: &str,
    priority: i32,
) -> ThreadBuilder<M> {
    runtime.thread(name).priority(priority).weight(16 << priority)
}

pub(crate) async fn join<S: 'static>(stage: JoinHandle<S>) -> Result<S> {
    stage.await.map_err(|failure| anyhow::Error::from_boxed(failure.into_error()))
}

#[cfg(test)]
mod tests;
