use std::fs;
use std::path::Path;
use std::time::Duration;

use cool_jazz::Result;
use cool_jazz_libav::*;
use cool_jazz_pipeline::{Item, Pipeline};

use crate::media::{Media, X264};
use crate::support::*;

fn copy(pipeline: &Pipeline, from: &Path, to: &Path) -> Result<()> {
    let (tracks, mut muxer) = (Demuxer::open(from)?.tracks(pipeline, "read"), Muxer::create(to)?);
    if let Some((stream, packets)) = tracks.video {
        muxer.add_video(&stream, packets)?;
    }
    if let Some((stream, packets)) = tracks.audio {
        muxer.add_audio(&stream, packets)?;
    }
    muxer.sink(pipeline, "write")
}

fn encode(pipeline: &Pipeline, from: &Path, to: &Path, codecs: [&str; 2]) -> Result<()> {
    let (tracks, mut muxer) = (Demuxer::open(from)?.tracks(pipeline, "read"), Muxer::create(to)?);
    let ((video, pictures), (audio, sound)) = tracks.video.zip(tracks.audio).unwrap();
    let options: &[_] = match codecs[0] {
        "libx264" => &[("preset", "veryfast")],
        "libvpx-vp9" => &[("deadline", "realtime"), ("cpu-used", "8"), ("b", "1M")],
        _ => &[("b", "1M")],
    };
    let encoder = VideoEncoder::new(codecs[0], video.format(), options, Threads::One)?;
    let pictures = pictures.then("decode", VideoDecoder::new(&video, Threads::One)?);
    muxer.add_video(&encoder.stream(), pictures.then("encode", encoder))?;
    let encoder = AudioEncoder::new(codecs[1], STEREO, &[])?;
    let sound = sound.then("decode-sound", AudioDecoder::new(&audio)?);
    muxer.add_audio(&encoder.stream(), sound.then("encode-sound", encoder))?;
    muxer.sink(pipeline, "write")
}

fn run(build: impl FnOnce(&Pipeline) -> Result<()>) -> Result<()> {
    let runtime = runtime();
    let pipeline = Pipeline::offline(&runtime);
    build(&pipeline)?;
    finish(&runtime, pipeline.start()?).map(drop)
}

#[test]
fn a_copy_keeps_the_pictures_their_times_and_the_sound() {
    let media = Media::new(2);
    for (from, to) in [
        ("a.mp4", "b.mp4"),
        ("a.ts", "b.mp4"),
        ("a.mkv", "b.mov"),
        ("a.flv", "b.mkv"),
        ("a.mp4", "b.ts"),
    ] {
        let (from, to) = (media.make(from, "-c copy"), media.path(to));
        run(|pipeline| copy(pipeline, &from, &to)).unwrap();
        let theirs = media.path("theirs").with_extension(to.extension().unwrap());
        ffmpeg(&format!("-i {} -c copy {}", from.display(), theirs.display()));
        let ours = Decoded::of(&to);
        assert_eq!(ours.differences(&theirs), [""; 0], "{from:?}");
        let times = ours.pictures.times().into_iter().zip(Decoded::of(&theirs).pictures.times());
        assert!(
            times.clone().all(|(ours, theirs)| ours.abs_diff(theirs) < ms(2)),
            "{from:?} {times:?}"
        );
    }
    let (turned, to) = (media.oriented([0, 1, 1, 0]), media.path("turned.mp4"));
    run(|pipeline| copy(pipeline, &turned, &to)).unwrap();
    assert_eq!(difference(&ffmpeg_pictures(&to, ""), &ffmpeg_pictures(&turned, "")), None);
}

#[test]
fn x264_gives_the_pictures_that_it_does_in_ffmpeg() {
    let media = Media::new(2);
    let theirs = ffmpeg_pictures(&media.make("theirs.mp4", &format!("{X264} -threads 1")), "");
    for name in ["ours.mp4", "ours.ts", "ours.mkv", "ours.avi"] {
        run(|it| encode(it, &media.base(), &media.path(name), ["libx264", "aac"])).unwrap();
        assert_eq!(difference(&ffmpeg_pictures(&media.path(name), ""), &theirs), None, "{name}");
    }
}

#[test]
fn other_encoders_keep_the_tracks_whole_and_in_step() {
    let media = Media::new(2);
    let base = Decoded::of(&media.base());
    for (name, codecs) in [
        ("a.mp4", ["libx264", "aac"]),
        ("a.webm", ["libvpx-vp9", "libopus"]),
        ("a.mkv", ["mpeg4", "flac"]),
        ("a.mov", ["mpeg2video", "pcm_s16le"]),
    ] {
        run(|it| encode(it, &media.base(), &media.path(name), codecs)).unwrap();
        let ours = Decoded::of(&media.path(name));
        assert_eq!(ours.pictures.times().len(), 60, "{name}");
        assert!(distance(&ours.pixels(), &base.pixels()) < 6.0, "{name}");
        assert!(ours.samples().len().abs_diff(base.samples().len()) <= 2048, "{name}");
        assert!(distance(&ours.samples(), &base.samples()) < 1000.0, "{name}");
        assert!(ours.pictures.times()[0].abs_diff(ours.sound.times()[0]) < ms(8), "{name}");
    }
}

#[test]
fn a_file_begins_at_zero_after_a_seek() {
    let media = Media::new(4);
    run(|pipeline| {
        encode(pipeline, &media.base(), &media.path("end.mkv"), ["libx264", "flac"])?;
        Ok(pipeline.control().seek(ms(3000))?)
    })
    .unwrap();
    let ours = Decoded::of(&media.path("end.mkv"));
    assert_eq!(
        (ours.pictures.times().len(), ours.pictures.times()[0]),
        (30, ours.sound.times()[0])
    );
    assert!(Demuxer::open(media.path("end.mkv")).unwrap().duration().unwrap() < ms(1150));
}

#[test]
fn sound_that_ends_early_does_not_hold_the_pictures_back() {
    let (media, runtime) = (Media::new(40), runtime());
    let from = media.make("short-sound.mkv", "-c:v copy -af atrim=end=1");
    let pipeline = Pipeline::offline(&runtime);
    let tracks = Demuxer::open(from).unwrap().tracks(&pipeline, "read");
    let ((inputs, merged), control) = (pipeline.merge("merge"), pipeline.control());
    inputs.add(tracks.video.unwrap().1);
    inputs.add(tracks.audio.unwrap().1);
    drop(inputs);
    merged.for_each("write", move |_| {
        assert!(control.stats()["merge"].queue < 300);
        Ok(())
    });
    assert!(finish(&runtime, pipeline.start().unwrap()).unwrap()["write"].items > 1200);
}

#[test]
fn ones_own_pictures_and_samples_come_back() {
    let media = Media::new(1);
    let plane = |n: usize, size: usize| Vec::from_iter((0..size).map(|at| (at * n) as u8));
    let planes = move |n| [plane(n, 35 * 19), plane(n + 1, 18 * 10), plane(n + 2, 18 * 10)];
    let samples = Vec::from_iter((0..19_200).map(|n| n as i16));
    run(|pipeline| {
        let (mut muxer, display) = (Muxer::create(media.path("own.mkv"))?, Default::default());
        let format = VideoFormat { width: 35, height: 19, frame_rate: (25, 1), display };
        let encoder = VideoEncoder::new("ffv1", format, &[], Threads::One)?;
        let picture =
            move |n| Picture::new(35, 19, planes(n).each_ref().map(|it| &it[..])).unwrap();
        let pictures = (0..5).map(move |n| Item::new(ms(40 * n as u64), picture(n)));
        muxer.add_video(
            &encoder.stream(),
            pipeline.iter("draw", pictures).then("encode", encoder),
        )?;
        let encoder = AudioEncoder::new("flac", STEREO, &[])?;
        let blocks = samples.chunks(960).map(|block| Sound::new(STEREO, block).unwrap());
        let blocks = Vec::from_iter(blocks.zip(0..).map(|(it, n)| Item::new(ms(10 * n), it)));
        muxer.add_audio(&encoder.stream(), pipeline.iter("sing", blocks).then("flac", encoder))?;
        muxer.sink(pipeline, "write")
    })
    .unwrap();
    let pixels = Vec::from_iter((0..5).flat_map(planes).flatten());
    assert_eq!(difference(&ffmpeg_pictures(&media.path("own.mkv"), ""), &pixels), None);
    assert_eq!(difference(&ffmpeg_sound(&media.path("own.mkv")), &samples), None);
}

#[test]
fn a_failure_or_an_abort_leaves_nothing_and_a_stop_a_whole_file() {
    let (media, runtime) = (Media::new(60), runtime());
    let to = media.path("out.ts");
    fs::write(&to, "older").unwrap();
    for how in ["fail", "abort", "stop"] {
        let pipeline = Pipeline::new(&runtime, ms(100));
        copy(&pipeline, &media.base(), &to).unwrap();
        let (port, other) = pipeline.port("other").unwrap();
        other.for_each("fragile", |_: Item<()>| Err("it broke".into()));
        let run = pipeline.start().unwrap();
        wait_until(|| run.control().stats()["write"].items > 20);
        assert_eq!(fs::read(&to).unwrap(), b"older");
        match how {
            "fail" => port.send(Item::new(Duration::ZERO, ())).blocking().unwrap(),
            "abort" => run.control().abort(),
            _ => run.control().stop(),
        }
        assert_eq!(finish(&runtime, run).is_ok(), how == "stop");
        assert_eq!(media.names(), ["base.mp4", "out.ts"]);
    }
    assert!(!ffmpeg_pictures(&to, "").is_empty());
}

#[test]
fn a_refusal_names_its_cause() {
    #[track_caller]
    fn check<T>(outcome: Result<T>, expected: &str) {
        let error = outcome.err().expect("it is accepted").to_string();
        assert!(error.contains(expected), "{error}");
    }
    let media = Media::new(1);
    let format = Demuxer::open(media.base()).unwrap().video().unwrap().format();
    let x264 = |format, options: &[_]| VideoEncoder::new("libx264", format, options, Threads::One);
    check(x264(VideoFormat { width: 161, ..format }, &[]), "not divisible by 2");
    check(x264(format, &[("prest", "fast")]), "cannot set prest=fast");
    check(VideoEncoder::new("aac", format, &[], Threads::One), "no encoder for pictures");
    check(AudioEncoder::new("libopus", AudioFormat { rate: 44_100, ..STEREO }, &[]), "44100");
    check(VideoEncoder::new("wrapped_avframe", format, &[], Threads::One), "no encoder");
    check(Scaler::new(0, 10), "0x10");
    check(Resampler::new(AudioFormat { channels: 0, ..STEREO }), "0 channels");
    check(Picture::new(2, 2, [&[0; 4], &[0], &[]]), "2x2");
    check(Sound::new(STEREO, &[0; 3]), "3 samples");
    check(Muxer::create(media.path("a.unknown")), "extension");
    check(Muxer::create(media.path("none/a.mp4")), "No such file");
    check(Muxer::create(media.path("")), "not a regular file");
    check(run(|it| copy(it, &media.base(), &media.path("a.webm"))), "WebM");
    assert_eq!(media.names(), ["base.mp4"]);
}

#[test]
fn an_option_cannot_give_an_encoder_more_channels_than_its_frames_have() {
    let mono = AudioFormat { channels: 1, ..STEREO };
    // FFmpeg 7 has no such option, and an older one would follow it.
    let error = AudioEncoder::new("pcm_s16le", mono, &[("ac", "8")]).unwrap_err().to_string();
    assert!(error.contains("contradict") || error.contains("cannot set ac=8"), "{error}");
}
