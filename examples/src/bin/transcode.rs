//! Transcodes a film to H.264 at several sizes, from one decode, and copies its sound.

use std::ffi::OsString;
use std::pin::pin;
use std::process::ExitCode;

use cool_jazz::io::{Signal, Signals};
use cool_jazz::{Result, Runtime};
use cool_jazz_libav::{Demuxer, Muxer, Scaler, Threads, VideoDecoder, VideoEncoder};
use cool_jazz_pipeline::{Loss, Pipeline};
use futures::future::{Either, select};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const USAGE: &str = "usage: transcode IN OUT:WxH [OUT:WxH ...]";
/// Nothing here is urgent, and background threads would stand still while another program is busy.
const THREADS: Threads = Threads::Normal;

fn main() -> ExitCode {
    // No stage is more urgent than another.
    let outcome =
        Runtime::builder().preemption(false).build().map_err(Into::into).and_then(|runtime| {
            runtime.block_on(transcode(&runtime, std::env::args_os().skip(1).collect()))
        });
    outcome
        .inspect_err(|error| eprintln!("transcode: {error}"))
        .map_or(ExitCode::FAILURE, |()| 0.into())
}

async fn transcode(runtime: &Runtime, arguments: Vec<OsString>) -> Result<()> {
    let [input, outputs @ ..] = &arguments[..] else { return Err(USAGE.into()) };
    let outputs = outputs.iter().map(|it| parse(it.to_str()?)).collect::<Option<Vec<_>>>();
    let outputs = outputs.filter(|it| !it.is_empty()).ok_or(USAGE)?;
    let demuxer = Demuxer::open(input)?;
    if let Some((path, ..)) = outputs.iter().find(|(path, ..)| demuxer.reads(path)) {
        return Err(format!("{path} is the input").into());
    }
    // From here on there are partial files to remove.
    let mut signals = Signals::new([Signal::INTERRUPT, Signal::TERMINATE, Signal::HANGUP])?;
    let bar = ProgressBar::new(demuxer.duration().unwrap_or_default().as_millis() as u64)
        .with_style(ProgressStyle::with_template("{wide_bar} {percent:>3}% {eta} left")?)
        .with_finish(ProgressFinish::AndClear);

    let pipeline = Pipeline::offline(runtime);
    let tracks = demuxer.tracks(&pipeline, "read");
    let (video, packets) = tracks.video.ok_or("the input has no pictures")?;
    let pictures = packets.then("decode", VideoDecoder::new(&video, THREADS)?).tee();
    let sound = tracks.audio.map(|(audio, packets)| (audio, packets.tee()));
    pictures.branch(Loss::Never).for_each("progress", move |picture| {
        bar.set_position(picture.time.as_millis() as u64);
        Ok(())
    });
    let mut paths = Vec::new();
    for (path, width, height) in outputs {
        let (mut muxer, scaler) = (Muxer::create(path)?, Scaler::new(width, height)?);
        if paths.iter().any(|other| other == muxer.path()) {
            return Err(format!("{path} is named twice").into());
        }
        paths.push(muxer.path().to_owned());
        let format = scaler.format(video.format());
        let encoder = VideoEncoder::new("libx264", format, &[("preset", "veryfast")], THREADS)?;
        let scaled = pictures.branch(Loss::Never).queue(2).then(&format!("scale {path}"), scaler);
        let coded = encoder.stream();
        muxer.add_video(&coded, scaled.queue(2).then(&format!("encode {path}"), encoder))?;
        if let Some((audio, packets)) = &sound {
            muxer.add_audio(audio, packets.branch(Loss::Never))?;
        }
        muxer.sink(&pipeline, &format!("write {path}"))?;
    }

    let run = pipeline.start()?;
    let control = run.control();
    match select(pin!(run.finish()), pin!(signals.recv())).await {
        Either::Left((outcome, _)) => outcome?,
        Either::Right((_, finish)) => {
            control.abort();
            finish.await?
        }
    };
    Ok(())
}

fn parse(output: &str) -> Option<(&str, u32, u32)> {
    let (path, size) = output.rsplit_once(':')?;
    let (width, height) = size.split_once('x')?;
    Some((path, width.parse().ok()?, height.parse().ok()?))
}
