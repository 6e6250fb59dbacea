//! What only a build with libav plays.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use crate::support::{Run, Scratch, fixture, framemd5};

const DUMP: &str = "--headless --json --dump-video out.y4m";

#[test]
#[ignore = "needs ffmpeg"]
fn other_containers_and_codecs_give_ffmpegs_pictures_and_sound() {
    let scratch = Scratch::new();
    let source = "-f lavfi -i testsrc2=s=160x96:r=25:d=1 -f lavfi -i sine=d=1:r=48000";
    for (name, recipe) in [
        ("hevc.mp4", "-c:v libx265 -preset ultrafast -x265-params log-level=none -c:a ac3 -ac 6"),
        ("odd.webm", "-s 161x91 -c:v libvpx-vp9 -deadline realtime -c:a libopus"),
        ("ten-bit.mkv", "-c:v libx264 -pix_fmt yuv420p10le -c:a flac"),
        ("interlaced.ts", "-c:v libx264 -flags +ildct+ilme -c:a mp2"),
        ("old.avi", "-c:v mpeg4 -c:a libmp3lame"),
        ("old.mpg", "-c:v mpeg2video -c:a mp2"),
    ] {
        println!("{name}");
        scratch.ffmpeg(&format!("{source} {recipe} {name}"));
        let pictures = "-an -fps_mode passthrough -pix_fmt yuv420p -f framemd5 right.md5";
        scratch.ffmpeg(&format!("-i {name} {pictures}"));
        assert_eq!(
            scratch.play(&format!("{name} --fast {DUMP}")).report()["video"]["presented"],
            25
        );
        assert_eq!(scratch.checksums("out.y4m"), framemd5(&scratch.path("right.md5")));
        scratch.assert_sound_as_in_ffmpeg(name, if name == "hevc.mp4" { "-ac 2" } else { "-vn" });
    }
}

#[test]
fn standard_input_plays_but_only_once() {
    let scratch = Scratch::new();
    let piped = |arguments: &str| {
        let mut cat = Command::new("cat");
        let mut cat = cat.arg(fixture("clip.mkv")).stdout(Stdio::piped()).spawn().unwrap();
        let run = Run::of(scratch.command(arguments).stdin(cat.stdout.take().unwrap()));
        cat.wait().unwrap();
        run
    };
    for pace in ["--fast", ""] {
        assert_ne!(piped(&format!("- {pace} {DUMP}")).report()["audio"]["blocks"], 0);
        assert_eq!(scratch.checksums("out.y4m"), framemd5(&fixture("clip.framemd5")));
    }
    piped("- --compare").assert_fails_with("a pipe can be read only once");
}

#[test]
#[ignore = "needs GStreamer's RTSP server"]
fn what_an_rtsp_server_sends_plays_to_its_end() {
    let scratch = Scratch::new();
    let source = "-f lavfi -i testsrc2=s=160x90:r=25:d=3 -f lavfi -i sine=d=3";
    scratch.ffmpeg(&format!("{source} -c:v libx264 -g 25 -c:a aac film.mp4"));
    scratch.ffmpeg("-i film.mp4 -an -f framemd5 right.md5");
    let script =
        concat!(env!("CARGO_MANIFEST_DIR"), "/../cool-jazz/libav/tests/libav/rtsp_server.py");
    let mut server = Command::new("/usr/bin/python3");
    server.arg(script).arg(scratch.path("film.mp4")).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut server = server.spawn().unwrap();
    let port = BufReader::new(server.stdout.take().unwrap()).lines().next().unwrap().unwrap();

    let run = scratch.play(&format!("rtsp://me:secret@127.0.0.1:{port}/film {DUMP}"));
    // This closes its standard input, which ends it.
    server.wait().unwrap();
    assert_eq!(run.report()["streams"][0]["name"], format!("rtsp://127.0.0.1:{port}/film"));
    assert_ne!(run.report()["audio"]["blocks"], 0);
    assert_eq!(scratch.checksums("out.y4m"), framemd5(&scratch.path("right.md5")));
}

#[test]
fn what_libav_refuses_is_named_and_gets_no_advice() {
    let scratch = Scratch::new();
    scratch.write("text.mp4", b"This is no video.");
    scratch.write("cut.mp4", &scratch.read("clip.mp4")[..5000]);
    for name in ["text.mp4", "cut.mp4"] {
        let run = scratch.play(name);
        run.assert_fails_with(&format!("cannot open {name}"));
        assert!(!run.stderr.contains("cargo"), "{}", run.stderr);
    }
}
