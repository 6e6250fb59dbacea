//! Whatever cannot be played or written gets one line and exit status 1.

use std::fs;
use std::os::unix::fs::symlink;

use crate::support::Scratch;

fn position(bytes: &[u8], label: &[u8; 4]) -> usize {
    bytes.windows(4).position(|window| window == label).unwrap()
}

#[test]
fn what_is_no_media_file_is_named() {
    let scratch = Scratch::new();
    scratch.write("empty.mp4", b"");
    scratch.write("text.mp4", b"This is no video.");
    scratch.write("tiny.mp4", b"ab");
    fs::create_dir(scratch.path("folder")).unwrap();
    let unknown = if cfg!(feature = "libav") { "Invalid data" } else { "not a known kind of file" };
    for (file, cause) in [
        ("missing.mp4", "missing.mp4: No such file"),
        ("two\nlines\x1b.mp4", r"two\nlines\u{1b}.mp4: No such file"),
        ("empty.mp4", "empty.mp4: the file is empty"),
        ("text.mp4", &format!("text.mp4: {unknown}")),
        ("tiny.mp4", &format!("tiny.mp4: {unknown}")),
        ("folder", "folder: is a directory"),
        ("/dev/null", "is not a regular file"),
    ] {
        scratch.play(file).assert_fails_with(cause);
    }
}

#[test]
#[cfg(not(feature = "libav"))]
fn a_file_that_is_cut_before_its_index_or_its_media_is_refused() {
    let scratch = Scratch::new();
    for (name, lengths) in
        [("clip.mp4", [10, 5000]), ("fragmented.mp4", [10, 100]), ("clip.mkv", [10, 100])]
    {
        for length in lengths {
            scratch.write("cut.mp4", &scratch.read(name)[..length]);
            scratch.play("cut.mp4").assert_fails_with("truncated");
        }
    }
}

#[test]
#[cfg(not(feature = "libav"))]
fn a_refusal_ends_in_the_command_that_would_play_the_input() {
    let scratch = Scratch::new();
    scratch.write("it's.avi", b"RIFF\0\0\0\0AVI LIST");
    scratch.relabel("clip.mp4", b"avc1", b"hvc1");
    scratch.relabel("clip.mp4", b"mp4a", b"Opus");
    for (input, cause, word) in [
        ("it's.avi", "AVI is not supported", r"'it'\''s.avi'"),
        ("clip.mp4", "HEVC is not supported), no sound (Opus", "clip.mp4"),
        ("-", "standard input is not supported", "-"),
        ("rtsp://127.0.0.1/a?b", "RTSP is not supported", "'rtsp://127.0.0.1/a?b'"),
    ] {
        let run = scratch.play(input);
        run.assert_fails_with(cause);
        run.assert_fails_with(&format!(": cargo run --release --features libav -- {word}\n"));
    }
}

#[test]
fn no_damage_to_the_index_causes_a_panic_or_a_hang() {
    let scratch = Scratch::new();
    for name in ["clip.mp4", "fragmented.mp4"] {
        let original = scratch.read(name);
        let start = position(&original, b"moov");
        for (count, at) in (start..original.len() - 4).step_by(13).take(150).enumerate() {
            let mut bytes = original.clone();
            bytes[at..at + 4].fill([0, 0xff][count % 2]);
            scratch.write("bad.mp4", &bytes);
            let run = scratch.play("bad.mp4 --headless --fast");
            let is_orderly = matches!(run.code, Some(0 | 1)) && !run.stderr.contains("panicked");
            assert!(is_orderly, "{name} at {at}: {:?} {}", run.code, run.stderr);
        }
    }
}

#[test]
fn a_dump_never_overwrites_the_input_or_the_other_dump() {
    let scratch = Scratch::new();
    let original = scratch.read("clip.mp4");
    symlink("clip.mp4", scratch.path("soft")).unwrap();
    fs::hard_link(scratch.path("clip.mp4"), scratch.path("hard")).unwrap();
    for flag in ["--dump-video", "--dump-audio"] {
        for name in ["clip.mp4", "./clip.mp4", "soft", "hard"] {
            let run = scratch.play(&format!("clip.mp4 {flag} {name}"));
            run.assert_fails_with("would overwrite clip.mp4");
        }
    }
    assert_eq!(scratch.read("clip.mp4"), original);
    let run = scratch.play("clip.mp4 --dump-video out --dump-audio ./out");
    run.assert_fails_with("would overwrite out");
}

#[test]
fn an_output_replaces_only_an_empty_file_or_one_of_its_kind() {
    let scratch = Scratch::new();
    scratch.write("short", b"RI");
    scratch.write("movie.avi", b"RIFF\0\0\0\0AVI LIST");
    for flag in ["--trace", "--dump-video", "--dump-audio"] {
        for name in ["clip.mp4", "short", "movie.avi"] {
            let original = scratch.read(name);
            let run = scratch.play(&format!("--headless --fast {flag} {name}"));
            run.assert_fails_with(&format!("cannot write {name}: it exists and is not a"));
            assert_eq!(scratch.read(name), original);
        }
        scratch.write("out", b"");
        for _ in 0..2 {
            scratch.play(&format!("clip.mp4 --headless --fast --json {flag} out")).report();
        }
    }
}

#[test]
fn a_refused_run_leaves_old_outputs() {
    let scratch = Scratch::new();
    let outputs = "--dump-video y4m --dump-audio wav --trace jazz";
    scratch.play(&format!("clip.mp4 --headless --fast --json {outputs}")).report();
    let read = || ["y4m", "wav", "jazz"].map(|name| scratch.read(name));
    let old = read();
    for (arguments, cause) in [
        (&*format!("{outputs} --monitor clip.mkv"), "cannot listen"),
        (&*format!("{outputs} --monitor nowhere/out"), "cannot listen"),
        ("--dump-video y4m --dump-audio nowhere/out", "cannot write nowhere/out"),
        ("--dump-video y4m --dump-audio y4m", "would overwrite y4m"),
        ("--dump-audio wav --trace nowhere/out", "cannot write nowhere/out"),
        ("--dump-video y4m --dump-audio wav --trace clip.mkv", "cannot write clip.mkv"),
    ] {
        let run = scratch.play(&format!("clip.mp4 {arguments}"));
        run.assert_fails_with(cause);
        assert_eq!(run.stderr.matches(cause).count(), 1, "{}", run.stderr);
        assert!(read() == old, "{arguments}");
    }
}

#[test]
fn a_dump_that_cannot_be_written_ends_the_run() {
    let scratch = Scratch::new();
    for flag in ["--dump-video", "--dump-audio"] {
        let run = scratch.play(&format!("clip.mp4 {flag} nowhere/out"));
        run.assert_fails_with("cannot write nowhere/out: No such file");
        for pace in ["--fast", "--json"] {
            let run = scratch.play(&format!("clip.mp4 --headless {pace} {flag} /dev/full"));
            run.assert_fails_with("cannot write /dev/full: No space left");
        }
    }
}

#[test]
fn a_dump_of_a_missing_track_is_refused() {
    let scratch = Scratch::new();
    scratch.relabel("clip.mp4", b"avc1", b"hvc1");
    let cause =
        if cfg!(feature = "libav") { "cannot decode hevc" } else { "HEVC is not supported" };
    scratch.play("clip.mp4 --dump-video out.y4m").assert_fails_with(cause);
    assert!(!scratch.path("out.y4m").exists());
}

#[test]
fn an_unknown_policy_lists_the_known_ones() {
    Scratch::new().play("clip.mp4 --policy bebop").assert_fails_with("fixed-priority");
}

#[test]
fn options_that_do_not_fit_the_inputs_are_refused() {
    let scratch = Scratch::new();
    for (arguments, cause) in [
        ("clip.mp4 clip.mkv --weights 2", "one for each file: 2, not 1"),
        ("clip.mp4 missing.mkv", "missing.mkv: No such file"),
        ("clip.mp4 --trace clip.mp4", "would overwrite clip.mp4"),
        ("clip.mp4 --monitor clip.mkv", "cannot listen at clip.mkv"),
        ("clip.sdp --fast", "clip.sdp: a live stream cannot be played --fast"),
        ("clip.mp4 clip.mkv --dump-audio clip.mkv", "would overwrite clip.mkv"),
    ] {
        scratch.play(arguments).assert_fails_with(cause);
    }
}
