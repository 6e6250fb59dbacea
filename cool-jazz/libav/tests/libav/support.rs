use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use cool_jazz::{Result, Runtime, time};
use cool_jazz_libav::{
    AudioDecoder, AudioFormat, Demuxer, Picture, Resampler, Scaler, Sound, Threads, VideoDecoder,
};
use cool_jazz_pipeline::{Item, Output, Pipeline, Run, Stage, Stats};
use parking_lot::Mutex;

pub(crate) const STEREO: AudioFormat = AudioFormat { rate: 48_000, channels: 2 };
/// Only a hang takes this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(crate) fn runtime() -> Runtime {
    Runtime::builder().processors(2).build().unwrap()
}

pub(crate) fn finish(runtime: &Runtime, run: Run) -> Result<Stats> {
    Ok(runtime
        .block_on(async { time::timeout(PATIENCE, run.finish()).await })
        .expect("it hangs")?)
}

pub(crate) fn wait_until(is_so: impl Fn() -> bool) {
    let began = std::time::Instant::now();
    while !is_so() {
        assert!(began.elapsed() < PATIENCE, "it hangs");
        std::thread::sleep(ms(2));
    }
}

/// What it writes to its standard output.
pub(crate) fn ffmpeg(arguments: &str) -> Vec<u8> {
    let arguments =
        ["-v", "error", "-y", "-nostdin"].into_iter().chain(arguments.split_whitespace());
    let output = Command::new("ffmpeg").args(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

pub(crate) fn ffmpeg_pictures(path: &Path, options: &str) -> Vec<u8> {
    let raw = "-vsync passthrough -pix_fmt yuv420p -f rawvideo";
    ffmpeg(&format!("-threads 1 -i {} {options} {raw} -", path.display()))
}

pub(crate) fn ffmpeg_sound(path: &Path) -> Vec<i16> {
    let bytes = ffmpeg(&format!("-i {} -ac 2 -ar 48000 -f s16le -", path.display()));
    bytes.as_chunks().0.iter().map(|&it| i16::from_le_bytes(it)).collect()
}

/// A sink that keeps what has come since the last seek.
#[derive(Clone)]
pub(crate) struct Kept<T>(Arc<Mutex<Vec<Item<T>>>>);

impl<T: Clone> Kept<T> {
    pub(crate) fn items(&self) -> Vec<Item<T>> {
        self.0.lock().clone()
    }

    pub(crate) fn times(&self) -> Vec<Duration> {
        self.0.lock().iter().map(|item| item.time).collect()
    }
}

impl<T: Send + 'static> Stage for Kept<T> {
    type In = T;
    type Out = ();

    async fn process(&mut self, item: Item<T>, _: &mut Output<()>) -> Result<()> {
        self.0.lock().push(item);
        Ok(())
    }

    fn reset(&mut self) {
        self.0.lock().clear();
    }
}

pub(crate) struct Decoded {
    pub(crate) pictures: Kept<Picture>,
    pub(crate) sound: Kept<Sound>,
}

impl Decoded {
    /// Adds the stages that decode all of `demuxer`.
    pub(crate) fn by(pipeline: &Pipeline, demuxer: Demuxer, scaler: Scaler) -> Result<Decoded> {
        let (pictures, sound) = (Kept(Arc::default()), Kept(Arc::default()));
        let tracks = demuxer.tracks(pipeline, "read");
        if let Some((stream, packets)) = tracks.video {
            let decoder = VideoDecoder::new(&stream, Threads::One)?;
            packets.then("decode", decoder).then("scale", scaler).sink("screen", pictures.clone());
        }
        if let Some((stream, packets)) = tracks.audio {
            let blocks = packets.then("decode-sound", AudioDecoder::new(&stream)?);
            blocks.then("resample", Resampler::new(STEREO)?).sink("speaker", sound.clone());
        }
        Ok(Decoded { pictures, sound })
    }

    pub(crate) fn of(path: &Path) -> Decoded {
        Decoded::with(path, Scaler::same_size(), Duration::ZERO).unwrap()
    }

    pub(crate) fn with(path: &Path, scaler: Scaler, from: Duration) -> Result<Decoded> {
        let runtime = runtime();
        let pipeline = Pipeline::offline(&runtime);
        let decoded = Decoded::by(&pipeline, Demuxer::open(path)?, scaler)?;
        if !from.is_zero() {
            pipeline.control().seek(from)?;
        }
        finish(&runtime, pipeline.start()?).map(|_| decoded)
    }

    pub(crate) fn pixels(&self) -> Vec<u8> {
        self.pictures.items().iter().map(|item| pixels(&item.value)).collect::<Vec<_>>().concat()
    }

    pub(crate) fn samples(&self) -> Vec<i16> {
        let blocks = self.sound.items();
        Vec::from_iter(blocks.iter().map(|item| item.value.samples().unwrap())).concat()
    }

    /// What is not as `ffmpeg` decodes `path`.
    pub(crate) fn differences(&self, path: &Path) -> Vec<String> {
        let (demuxer, name) = (Demuxer::open(path).unwrap(), path.file_name().unwrap().display());
        let pixels = demuxer.video().map(|_| ffmpeg_pictures(path, "")).unwrap_or_default();
        let samples = demuxer.audio().map(|_| ffmpeg_sound(path)).unwrap_or_default();
        let found = [difference(&self.pixels(), &pixels), difference(&self.samples(), &samples)];
        let named = found.into_iter().zip(["pictures", "sound"]);
        named.filter_map(|(found, what)| Some(format!("{name}: {what}: {}", found?))).collect()
    }
}

pub(crate) fn pixels(picture: &Picture) -> Vec<u8> {
    Vec::from_iter(picture.planes().unwrap().into_iter().flatten()).concat()
}

pub(crate) fn difference<T: PartialEq>(ours: &[T], theirs: &[T]) -> Option<String> {
    let first = || ours.iter().zip(theirs).position(|(ours, theirs)| ours != theirs);
    (ours != theirs).then(|| format!("{} for {}, from {:?}", ours.len(), theirs.len(), first()))
}

/// The root of the mean square of the differences.
pub(crate) fn distance<T: Copy + Into<f64>>(ours: &[T], theirs: &[T]) -> f64 {
    let squares = ours.iter().zip(theirs).map(|(&a, &b)| (a.into() - b.into()).powi(2));
    (squares.sum::<f64>() / ours.len().min(theirs.len()) as f64).sqrt()
}
