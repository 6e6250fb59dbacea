//! A recorder: `cargo run --example recorder`.
//!
//! ```text
//! camera -----+-> preview                          is slow, and shows only the latest frame
//!             +-> encoder -+-> interleave -> muxer   are attached for part of the time
//! microphone --------------+
//! ```

use std::collections::VecDeque;
use std::sync::mpsc;
use std::time::Duration;

use cool_jazz::{Handle, Result, Runtime, time};
use cool_jazz_pipeline::{Item, Loss, Output, Pipeline, Stage, Stats};

const PERIOD: Duration = Duration::from_millis(20);
const LOOKAHEAD: usize = 3;

/// A stand-in for a picture or a block of sound: its number.
type Frame = u32;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Packet {
    Video(Frame),
    Audio(Frame),
}

fn device() -> impl Iterator<Item = Item<Frame>> {
    (0..).map(|number| Item::new(PERIOD * number, number))
}

struct Preview;

impl Stage for Preview {
    type In = Frame;
    type Out = ();

    async fn process(&mut self, _: Item<Frame>, _: &mut Output<()>) -> Result<()> {
        time::sleep(PERIOD * 13 / 4).await;
        Ok(())
    }
}

/// Holds frames back. Each packet has its own frame's timestamp, and so that frame's deadline.
struct Encoder {
    held: VecDeque<Item<Frame>>,
    /// The frame to fail at, to show how an error travels.
    fails_at: Option<Frame>,
}

impl Encoder {
    async fn encode_until(&mut self, left: usize, out: &mut Output<Packet>) -> Result<()> {
        while self.held.len() > left
            && let Some(frame) = self.held.pop_front()
        {
            if self.fails_at == Some(frame.value) {
                return Err(format!("frame {} is corrupt", frame.value).into());
            }
            time::work(PERIOD / 4).await;
            out.send(frame.time, Packet::Video(frame.value)).await;
        }
        Ok(())
    }
}

impl Stage for Encoder {
    type In = Frame;
    type Out = Packet;

    async fn process(&mut self, frame: Item<Frame>, out: &mut Output<Packet>) -> Result<()> {
        self.held.push_back(frame);
        self.encode_until(LOOKAHEAD, out).await
    }

    async fn drain(&mut self, out: &mut Output<Packet>) -> Result<()> {
        self.encode_until(0, out).await
    }
}

/// Publishes its file only once that is whole.
struct Muxer {
    file: Vec<Packet>,
    publish: mpsc::Sender<Vec<Packet>>,
}

impl Stage for Muxer {
    type In = Packet;
    type Out = ();

    async fn process(&mut self, packet: Item<Packet>, _: &mut Output<()>) -> Result<()> {
        self.file.push(packet.value);
        Ok(())
    }

    async fn finish(&mut self) -> Result<()> {
        Ok(self.publish.send(std::mem::take(&mut self.file))?)
    }
}

async fn record(
    runtime: &Handle,
    fails_at: Option<Frame>,
    publish: mpsc::Sender<Vec<Packet>>,
) -> Result<Stats> {
    let pipeline = Pipeline::new(runtime, 10 * PERIOD);
    let pictures = pipeline.iter("camera", device()).tee();
    let sound = pipeline.iter("microphone", device()).tee();
    pictures.branch(Loss::KeepLatest).sink("preview", Preview);
    let run = pipeline.start()?;

    time::sleep(PERIOD * 9 / 2).await;
    let recording = run.attach(|pipeline| {
        let (inputs, packets) = pipeline.merge("interleave");
        let encoder = Encoder { held: VecDeque::new(), fails_at };
        inputs.add(pictures.branch(Loss::Never).then("encoder", encoder));
        inputs.add(sound.branch(Loss::Never).map(Packet::Audio));
        packets.sink("muxer", Muxer { file: Vec::new(), publish });
    })?;
    time::sleep(12 * PERIOD).await;
    recording.detach().await?;

    run.control().stop();
    Ok(run.finish().await?)
}

fn main() -> Result<()> {
    let (runtime, (publish, published)) = (Runtime::builder().build()?, mpsc::channel());
    let stats = runtime.block_on(record(&runtime, None, publish))?;
    println!("{stats}\nwrote {:?}", published.recv()?);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn simulate(
        processors: usize,
        fails_at: Option<Frame>,
    ) -> (Result<Stats>, Option<Vec<Packet>>) {
        let sim = Runtime::builder().processors(processors).simulate(0).unwrap();
        let (publish, published) = mpsc::channel();
        (sim.block_on(record(&sim, fails_at, publish)).unwrap(), published.try_recv().ok())
    }

    #[test]
    fn the_recording_has_every_frame_in_step_though_the_preview_drops_some() {
        let expected = Vec::from_iter((5..17).flat_map(|n| [Packet::Video(n), Packet::Audio(n)]));
        for processors in 1..=3 {
            let (stats, file) = simulate(processors, None);
            let stats = stats.unwrap();
            assert_eq!(file.unwrap(), expected);
            let (preview, camera) = (&stats["preview"], &stats["camera"]);
            assert!(preview.dropped > 0 && preview.items + preview.dropped == camera.items);
        }
    }

    #[test]
    fn an_error_names_its_stage_and_leaves_no_file() {
        for frame in 5..17 {
            let (outcome, file) = simulate(2, Some(frame));
            let expected = format!(r#"stage "encoder" failed: frame {frame} is corrupt"#);
            assert_eq!((outcome.unwrap_err().to_string(), file), (expected, None));
        }
    }
}
