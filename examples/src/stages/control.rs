//! Starts, pauses, seeks and ends the presentation.

use std::time::Duration;

use anyhow::Context as _;
use cool_jazz::port::Sending;
use cool_jazz::source::SourceHandle;
use cool_jazz::thread::Control as ThreadControl;
use cool_jazz::{Context, Flow, Handler, Port, Result, StartError, Stop, time};
use futures::future::join_all;

use super::priority::PRESENT;
use super::read::ReadCommand;
use crate::media::Frame;
use crate::playout::Playout;

/// How far the arrow keys seek.
pub(crate) const SHORT_SEEK: Duration = Duration::from_secs(5);
pub(crate) const LONG_SEEK: Duration = Duration::from_secs(60);
/// What has been read is played out for this long beyond the latency. Its stamps could say hours.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Command {
    Begin,
    /// Pauses, or goes on after a pause.
    Pause,
    Forward(Duration),
    Back(Duration),
    TrackEnded,
    TimeIsUp,
    Quit,
}

type StartSource = Box<dyn FnOnce() -> Result<SourceHandle, StartError> + Send>;

pub(crate) struct Control {
    playout: Playout,
    duration: Option<Duration>,
    /// The longest way from reading or receiving to presenting.
    latency: Duration,
    pub(crate) presents: Vec<Port<Frame>>,
    pub(crate) readers: Vec<Port<ReadCommand>>,
    /// They are started once playback has begun, as what is received during a pause is dropped.
    pub(crate) unread_sockets: Vec<StartSource>,
    sockets: Vec<SourceHandle>,
    /// The threads that act when a time comes. With them suspended, the rest run out of work.
    pub(crate) paced: Vec<ThreadControl>,
    tracks_ended: usize,
    pub(crate) was_quit: bool,
}

/// Begins to send a command, which is due at once.
pub(crate) fn send(control: &Port<Command>, command: Command) -> Sending<'_, Command> {
    control.send(command).deadline(Duration::ZERO).priority(PRESENT)
}

/// Sends a user's command. It is lost only if playback has ended, or dozens are waiting.
pub(crate) fn try_send(control: &Port<Command>, command: Command) {
    _ = send(control, command).try_now();
}

impl Handler for Control {
    type Message = Command;

    async fn handle(&mut self, command: Command, cx: &mut Context<Command>) -> Result<Flow> {
        let here = self.playout.in_clip(time::now());
        match command {
            Command::Begin => {
                self.preroll_and_start(None, cx).await;
                for start in self.unread_sockets.drain(..) {
                    self.sockets.push(start()?);
                }
                if let Some((duration, myself)) = self.duration.zip(cx.port()) {
                    send(&myself, Command::TimeIsUp)
                        .release(duration)
                        .deadline(duration)
                        .try_now()?;
                }
            }
            Command::Pause if self.playout.is_paused() => self.resume(),
            Command::Pause => {
                self.paced.iter().for_each(ThreadControl::suspend);
                self.playout.pause(time::now());
            }
            Command::Forward(_) | Command::Back(_) if !self.can_seek() => {}
            Command::Forward(by) => self.preroll_and_start(Some(here + by), cx).await,
            Command::Back(by) => self.preroll_and_start(Some(here.saturating_sub(by)), cx).await,
            Command::TrackEnded => self.tracks_ended += 1,
            Command::TimeIsUp => return Ok(Flow::Stop),
            Command::Quit => {
                self.was_quit = true;
                return Ok(Flow::Stop);
            }
        }
        let is_over = self.tracks_ended == self.readers.len() && self.sockets.is_empty();
        Ok(if is_over { Flow::Stop } else { Flow::Continue })
    }

    /// Stops the first stages. The others play out what they have, and end one after another.
    async fn stop(&mut self, _: Stop, _: &mut Context<Command>) -> Result<()> {
        self.resume();
        self.playout.end_at(self.cutoff());
        self.drop_far_frames();
        for reader in &self.readers {
            _ = reader.send(ReadCommand::Stop).deadline(Duration::ZERO).await;
        }
        for socket in self.sockets.drain(..) {
            socket.stop().await?.context("cannot receive")?;
        }
        Ok(())
    }
}

impl Control {
    pub(crate) fn new(playout: Playout, duration: Option<Duration>, latency: Duration) -> Self {
        let (presents, readers, sockets, paced, tracks_ended, was_quit) = Default::default();
        Self {
            playout,
            duration,
            latency,
            presents,
            readers,
            unread_sockets: Vec::new(),
            sockets,
            paced,
            tracks_ended,
            was_quit,
        }
    }

    fn cutoff(&self) -> Duration {
        self.playout.position(time::now() + self.latency + GRACE)
    }

    /// They would be waited for, and may fill a mailbox and so hold up a reader.
    fn drop_far_frames(&self) {
        let cutoff = self.cutoff();
        for present in self.presents.iter().filter(|_| self.playout.is_paced) {
            present.flush(move |frame| frame.pts > cutoff);
        }
    }

    fn can_seek(&self) -> bool {
        self.playout.is_paced && !self.readers.is_empty()
    }

    fn resume(&self) {
        self.playout.resume(time::now());
        self.paced.iter().for_each(ThreadControl::resume);
    }

    /// Has every stored track get ready, and then starts them together, one lead from now.
    async fn preroll_and_start(&mut self, from: Option<Duration>, cx: &mut Context<Command>) {
        if from.is_some() {
            self.resume();
            self.drop_far_frames();
        }
        let lead = self.playout.lead;
        let preroll = |ready| ReadCommand::Preroll(from, ready);
        let calls = self.readers.iter().map(|reader| reader.call(preroll).deadline(lead));
        // A reader that does not answer has failed, and joining it tells why.
        join_all(calls).await;
        cx.port().map(|myself| myself.flush(|command| *command == Command::TrackEnded));
        self.tracks_ended = 0;

        let at = from.map_or(Duration::ZERO, |_| self.playout.position(time::now() + lead));
        self.playout.set_clip_offset(from.unwrap_or_default(), at);
        self.resume();
        for reader in &self.readers {
            _ = reader.send(ReadCommand::Start(at)).await;
        }
    }
}
