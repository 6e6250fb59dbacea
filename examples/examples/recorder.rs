//! A recorder: `cargo run --example recorder`.
//!
//! ```text
//! camera -+-> preview            is slow, and drops what it cannot show
//!         +-> encoder -> muxer   holds frames back, and flushes them at the end
//! microphone ------------^       has an input of its own
//! ```

use std::collections::VecDeque;
use std::time::Duration;

use cool_jazz::mailbox::Overflow;
use cool_jazz::thread::Exit;
use cool_jazz::time::{self, sleep};
use cool_jazz::{Context, Error, Flow, Handle, Handler, JoinError, Port, Result, Runtime, Stop};
use futures::TryFutureExt;

const FRAMES: u32 = 12;
const PERIOD: Duration = Duration::from_millis(20);
const LOOKAHEAD: usize = 3;

/// A stand-in for a picture: its number.
type Frame = u32;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stream {
    Video,
    Audio,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Packet {
    Data(Stream, u32),
    End(Stream),
}

impl Packet {
    fn stream(self) -> Stream {
        let (Packet::Data(stream, _) | Packet::End(stream)) = self;
        stream
    }
}

async fn camera(preview: Port<Frame>, encoder: Port<Frame>) -> Result<()> {
    let start = time::now();
    for frame in 0..FRAMES {
        sleep(start + PERIOD * frame).await;
        preview.send(frame).await?;
        encoder.send(frame).deadline(PERIOD).await?;
    }
    Ok(())
}

async fn microphone(muxer: Port<u32>) -> Result<()> {
    let start = time::now();
    for block in 0..FRAMES {
        sleep(start + PERIOD * block).await;
        muxer.send(block).await?;
    }
    Ok(())
}

struct Encoder {
    held: VecDeque<Frame>,
    muxer: Port<u32>,
    /// The frame to fail at, to show how an error travels.
    fails_at: Option<Frame>,
}

impl Encoder {
    async fn encode_until(&mut self, left: usize) -> Result<()> {
        while self.held.len() > left
            && let Some(frame) = self.held.pop_front()
        {
            time::work(PERIOD / 4).await;
            self.muxer.send(frame).await?;
        }
        Ok(())
    }
}

impl Handler for Encoder {
    type Message = Frame;

    async fn handle(&mut self, frame: Frame, _: &mut Context<Frame>) -> Result<Flow> {
        if self.fails_at == Some(frame) {
            return Err(format!("frame {frame} is corrupt").into());
        }
        self.held.push_back(frame);
        self.encode_until(LOOKAHEAD).await?;
        Ok(Flow::Continue)
    }

    async fn stop(&mut self, reason: Stop, _: &mut Context<Frame>) -> Result<()> {
        if reason == Stop::Failed { Ok(()) } else { self.encode_until(0).await }
    }
}

/// Writes the two streams in pairs, for as long as both last.
#[derive(Default)]
struct Muxer {
    file: Vec<Packet>,
    has_one_ended: bool,
}

impl Muxer {
    fn write(&mut self, packet: Packet, cx: &Context<Packet>) -> Result<()> {
        if let Packet::End(_) = packet {
            // An input also ends when its sender fails. A cut stream must not pass for a whole one.
            if let Some(failure) = cx.upstream_failure() {
                return Err(failure.into());
            }
            self.has_one_ended = true;
        }
        self.file.push(packet);
        Ok(())
    }
}

impl Handler for Muxer {
    type Message = Packet;

    async fn handle(&mut self, packet: Packet, cx: &mut Context<Packet>) -> Result<Flow> {
        self.write(packet, cx)?;
        if !self.has_one_ended {
            // Each stream has room of its own, so the one that waits cannot shut the other out.
            let other = cx.receive_if(|other| other.stream() != packet.stream()).await?;
            self.write(other, cx)?;
        }
        Ok(Flow::Continue)
    }
}

#[derive(Debug)]
struct Recording {
    file: Vec<Packet>,
    previewed: Vec<Frame>,
}

async fn record(runtime: &Handle, fails_at: Option<Frame>) -> Result<Recording> {
    let muxer = runtime.thread("muxer").spawn(Muxer::default())?;
    let input = |stream| {
        let packet = move |number| Packet::Data(stream, number);
        muxer.port().input(packet).capacity(4).on_end(Packet::End(stream)).open()
    };
    let encoder = Encoder { held: VecDeque::new(), muxer: input(Stream::Video)?, fails_at };
    let encoder = runtime.thread("encoder").spawn(encoder)?;

    let preview = runtime.thread("preview").capacity(1).overflow(Overflow::DropOldest);
    let preview = preview.spawn_fn(Vec::new(), async |shown, frame, _| {
        sleep(PERIOD * 13 / 4).await;
        shown.push(frame);
        Ok(Flow::Continue)
    })?;

    let camera =
        runtime.task("camera").priority(1).spawn(camera(preview.port(), encoder.port()))?;
    let microphone = microphone(input(Stream::Audio)?);
    let microphone = runtime.task("microphone").priority(1).spawn(microphone)?;

    // Each stage ends once the one before has let go of its port. Dropping the encoder's state
    // does that for the video input.
    let outcomes = futures::join!(
        async { camera.await? },
        async { microphone.await? },
        encoder.join().map_ok(drop).err_into(),
        muxer.join().err_into(),
        preview.join().err_into(),
    );
    match outcomes {
        (Ok(()), Ok(()), Ok(()), Ok(Muxer { file, .. }), Ok(previewed)) => {
            Ok(Recording { file, previewed })
        }
        // A failure spreads both ways, by refused sends and by cut streams. Report where it began.
        (filmed, heard, encoded, muxed, previewed) => {
            let errors = [filmed.err(), heard.err(), encoded.err(), muxed.err(), previewed.err()];
            Err(errors.into_iter().flatten().min_by_key(is_consequence).expect("one has failed"))
        }
    }
}

/// Whether a stage only passed on the failure of another.
fn is_consequence(error: &Error) -> bool {
    match error.downcast_ref::<JoinError>() {
        Some(error) => error.is_consequence(),
        // A task's error is its value. A send that a failed thread refused has this source.
        None => error.source().is_some_and(|source| source.is::<Exit>()),
    }
}

fn main() -> Result<()> {
    let runtime = Runtime::builder().build()?;
    let recording = runtime.block_on(record(&runtime, None))?;
    println!("previewed {:?}\nwrote {:?}", recording.previewed, recording.file);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A stage that never ended would stall the simulation.
    fn simulate(processors: usize, fails_at: Option<Frame>) -> Result<Recording> {
        let sim = Runtime::builder().processors(processors).simulate(0).unwrap();
        sim.block_on(record(&sim, fails_at)).unwrap()
    }

    #[test]
    fn the_end_of_the_stream_flushes_every_frame_though_the_preview_drops_some() {
        let streams = [Stream::Audio, Stream::Video];
        let data = (0..FRAMES).flat_map(|n| streams.map(|stream| Packet::Data(stream, n)));
        let expected: Vec<_> = data.chain(streams.map(Packet::End)).collect();
        for processors in 1..=3 {
            let recording = simulate(processors, None).unwrap();
            assert_eq!(recording.file, expected);
            assert_eq!(recording.previewed, [0, 3, 6, 9, 11]);
        }
    }

    #[test]
    fn an_error_in_one_stage_ends_them_all_and_is_not_taken_for_the_end_of_the_stream() {
        for frame in 0..FRAMES {
            let error = simulate(2, Some(frame)).unwrap_err().to_string();
            assert_eq!(error, format!(r#"thread "encoder" failed: frame {frame} is corrupt"#));
        }
    }

    #[test]
    fn the_muxer_fails_at_a_cut_stream_and_so_stops_the_microphone() {
        let sim = Runtime::builder().simulate(0).unwrap();
        assert!(sim.block_on(record(&sim, Some(0))).unwrap().is_err());
        let last_block = time::Time::ZERO + PERIOD * (FRAMES - 1);
        assert!(sim.now() < last_block, "{:?}", sim.now());
    }
}
