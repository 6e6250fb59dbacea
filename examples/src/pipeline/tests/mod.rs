//! The real stages on the virtual clock.

mod controls;
mod fuzz;
mod network;
mod overload;
mod pacing;
mod sync;

use std::cell::RefCell;
use std::hash::{DefaultHasher, Hasher};
use std::path::{Path, PathBuf};
use std::time::Duration;

use cool_jazz::time::{self, Time};
use cool_jazz::{Flow, Runtime, Simulation, policy};
use rusty_h264_common::YuvFrame;
use rusty_h264_encoder::{Encoder, EncoderConfig};

use super::*;
use crate::media::{AudioCodec, AudioFormat, PcmFormat};
use crate::output::window::Request;
use crate::report::{AudioReport, VideoReport};
use crate::source::{self, Clip, Feed, Packets, in_memory};
use crate::stages::control::Command;
use crate::stages::priority::{PRESENT, weight};

const MS: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data").join(name)
}

/// 25 frames in two groups with B-frames, and 1,024 ms of sound.
fn clip() -> Clip {
    source::open(&fixture("clip.mp4")).unwrap()
}

fn packets(feed: &mut Feed) -> &mut Packets {
    let Feed::Stored(packets) = feed else { panic!("the track is live") };
    packets
}

/// The clip's pictures over and over, with the sound of [`plain_clip`].
fn long_clip(seconds: u32) -> Clip {
    let mut clip = clip();
    packets(&mut clip.video.as_mut().unwrap().feed).repeat(SECOND, seconds);
    Clip { audio: plain_clip(seconds).audio, ..clip }
}

/// Five tiny pictures a second, and sound that counts the milliseconds of each second.
fn plain_clip(seconds: u32) -> Clip {
    let mut encoder = Encoder::new(EncoderConfig::baseline(16, 16)).unwrap();
    let pictures = vec![encoder.encode(&YuvFrame::black(16, 16)); 5];
    let format = AudioFormat { codec: AudioCodec::L16, pcm: PcmFormat { rate: 1000, channels: 1 } };
    let bytes: Vec<_> = (0..1000).flat_map(i16::to_be_bytes).collect();
    let sound = (format, bytes.chunks(400).map(<[u8]>::to_vec).collect());
    in_memory(pictures, sound, 200 * MS, seconds as usize).unwrap()
}

/// A frame that reached the window.
#[derive(Clone, Copy, Debug)]
struct Shown {
    tile: usize,
    pts: Duration,
    /// Since the simulation began.
    at: Duration,
    checksum: u64,
}

/// A presentation that is about to start.
struct Rig {
    simulation: Simulation,
    commands: RefCell<Vec<(Duration, Command)>>,
    streams: Vec<Stream>,
    config: Config,
}

impl Rig {
    fn new(clips: impl IntoIterator<Item = Clip>) -> Self {
        Self::on("priority-edf", 1, clips)
    }

    fn on(policy: &str, processors: usize, clips: impl IntoIterator<Item = Clip>) -> Self {
        let builder = Runtime::builder().policy(policy::by_name(policy).unwrap());
        let simulation = builder.processors(processors).simulate(7).unwrap();
        let streams: Vec<_> = clips.into_iter().map(|clip| Stream::new("clip", clip)).collect();
        Self { simulation, commands: RefCell::default(), config: Config::new(&streams), streams }
    }

    /// Has the user give a command, so many milliseconds after the simulation begins.
    fn command(&self, millis: u32, command: Command) {
        self.commands.borrow_mut().push((millis * MS, command));
    }

    /// Takes a processor away, from a position in the clip on.
    fn take_processor(&self, priority: i32, from: Duration, length: Duration) {
        let work = async move {
            time::sleep(LEAD + from).await;
            time::work(length).await;
        };
        self.simulation.task("thief").priority(priority).spawn(work).unwrap();
    }

    fn play(self) -> Played {
        self.try_play().unwrap()
    }

    fn try_play(self) -> Result<Played> {
        let Self { simulation, commands, streams, mut config } = self;
        // Frames keep their size, so that they can be told by their checksums.
        config.viewport = Config::new(&streams[..1]).viewport;
        let screen = simulation.thread("window").priority(PRESENT).weight(weight(PRESENT));
        let screen = screen.spawn_fn(Vec::new(), async |shown, request, _| {
            if let Request::Show(tile, frame, taken) = request {
                let mut hasher = DefaultHasher::new();
                hasher.write(bytemuck::cast_slice(&frame.pixels));
                let (at, checksum) = (time::now() - Time::ZERO, hasher.finish());
                shown.push(Shown { tile, pts: frame.pts, at, checksum });
                taken.send(time::now());
            }
            Ok(Flow::Continue)
        })?;
        config.window =
            Some((screen.port(), simulation.task("end").priority(100).spawn(async {})?));
        let player = Player::new(&simulation, &streams, &config);
        for (at, command) in commands.into_inner() {
            let controls = player.controls();
            simulation.task("user").priority(PRESENT).spawn(async move {
                time::sleep(at).await;
                controls.apply(command);
            })?;
        }
        let report = simulation.block_on(player.start(&streams, config)?)??;
        let end = simulation.now() - Time::ZERO;
        Ok(Played { report, end, shown: simulation.block_on(screen.join())?? })
    }
}

struct Played {
    report: Report,
    shown: Vec<Shown>,
    end: Duration,
}

impl Played {
    /// Presented, late and dropped frames, and underruns.
    fn counts(&self) -> [u64; 4] {
        let Report { video, audio, .. } = &self.report;
        [video.presented, video.late, video.dropped, audio.underruns]
    }

    /// Which of the clip's 25 pictures each frame was. A damaged one fails the test.
    fn pictures(&self) -> Vec<usize> {
        let right = Rig::new([clip()]).play().shown;
        let number = |shown: &Shown| right.iter().position(|it| it.checksum == shown.checksum);
        self.shown.iter().map(|s| number(s).unwrap_or_else(|| panic!("{s:?} is damaged"))).collect()
    }

    /// The longest time for which one picture stood.
    fn longest_freeze(&self) -> Duration {
        self.shown.windows(2).map(|pair| pair[1].at - pair[0].at).max().unwrap()
    }
}
