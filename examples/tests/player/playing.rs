//! Files that play.

use crate::support::{Run, Scratch, assert_same_sound, fixture, framemd5, read_wav};

const DUMPS: &str = "--dump-video out.y4m --dump-audio out.wav --json";

fn assert_dumps_are_right(scratch: &Scratch) {
    assert_eq!(scratch.checksums("out.y4m"), framemd5(&fixture("clip.framemd5")));
    assert_same_sound(&scratch.path("out.wav"), &fixture("clip.wav"));
}

#[test]
fn every_policy_gives_ffmpegs_pictures_and_sound() {
    for policy in ["priority-edf", "edf", "fixed-priority", "stride"] {
        for processors in [1, 2] {
            let scratch = Scratch::new();
            let flags = format!("--policy {policy} --processors {processors}");
            let run = scratch.play(&format!("clip.mp4 --headless --fast {flags} {DUMPS}"));
            let report = run.report();
            assert_eq!(run.stderr, "");
            assert_eq!(
                (&report["policy"], &report["processors"]),
                (&policy.into(), &processors.into())
            );
            assert_eq!(report["video"]["presented"], 25);
            assert_eq!(report["video"]["dropped"], 0);
            assert_dumps_are_right(&scratch);
        }
    }
}

#[test]
fn a_fragmented_file_gives_the_same_pictures() {
    let scratch = Scratch::new();
    scratch.play(&format!("fragmented.mp4 --headless --fast {DUMPS}")).report();
    assert_eq!(scratch.checksums("out.y4m"), framemd5(&fixture("clip.framemd5")));
    assert!(scratch.read("out.y4m").starts_with(b"YUV4MPEG2 W120 H68 F25:1 Ip A1:1 C420"));
}

#[test]
fn without_devices_it_says_so_and_plays_on() {
    let scratch = Scratch::new();
    let run = scratch.play(&format!("clip.mp4 {DUMPS}"));
    let count = |name| run.report()["video"][name].as_u64().unwrap();
    assert_eq!(count("presented") + count("dropped"), 25);
    assert_dumps_are_right(&scratch);
    let lines: Vec<_> = run.stderr.lines().collect();
    assert!(
        matches!(lines[..], [a, b] if a.contains("no window") && b.contains("no sound device")),
        "{lines:?}"
    );
}

#[test]
fn with_no_file_it_makes_a_clip_that_moves_and_sounds() {
    let scratch = Scratch::new();
    let report = scratch.play(&format!("--headless --fast {DUMPS}")).report();
    assert_eq!(report["video"]["presented"], 120);
    assert!(scratch.checksums("out.y4m").windows(2).all(|pair| pair[0] != pair[1]));
    let mut wav = hound::WavReader::open(scratch.path("out.wav")).unwrap();
    assert_eq!(wav.duration(), 4 * 48_000);
    assert!(wav.samples::<i16>().any(|sample| sample.unwrap() > 3000));
}

#[test]
#[cfg(not(feature = "libav"))]
fn one_track_plays_when_the_other_cannot() {
    for (from, to, notice, frames, has_sound) in [
        (b"avc1", b"hvc1", "without video: HEVC is not supported", 0, true),
        (b"mp4a", b"ac-3", "without sound: AC-3 is not supported", 25, false),
        (b"vide", b"text", "without video: the file has none", 0, true),
        (b"soun", b"text", "without sound: the file has none", 25, false),
    ] {
        let scratch = Scratch::new();
        scratch.relabel("clip.mp4", from, to);
        let run = scratch.play("clip.mp4 --headless --fast --json");
        assert_eq!(run.report()["video"]["presented"], frames);
        assert_eq!(run.report()["audio"]["blocks"] != 0, has_sound);
        assert!(run.stderr.contains(notice) && run.stderr.lines().count() == 1, "{}", run.stderr);
    }
}

#[test]
fn a_load_gets_its_work_done_and_is_preempted_for_the_clip() {
    let scratch = Scratch::new();
    let report =
        scratch.play(&format!("clip.mp4 --headless --processors 1 --load 3 {DUMPS}")).report();
    assert_dumps_are_right(&scratch);
    assert_eq!(report["load"]["threads"], 3);
    assert!(report["load"]["computed_ms"].as_u64() > Some(0), "{report}");
    assert!(report["preemptions"].as_u64() > Some(0), "{report}");
}

#[test]
fn without_preemption_a_burst_of_the_load_outlasts_the_sound_buffer() {
    let run =
        Scratch::new().play("clip.mp4 --headless --processors 1 --load 3 --cooperative --json");
    let report = run.report();
    assert!(report["preemptions"].is_null(), "{report}");
    assert!(report["audio"]["underruns"].as_u64() > Some(0), "{report}");
}

#[test]
fn rust_log_shows_decisions_on_stderr() {
    let scratch = Scratch::new();
    let run = Run::of(
        scratch.command("clip.mp4 --headless --fast --json").env("RUST_LOG", "cool_jazz=debug"),
    );
    run.report();
    let is_decision = |line: &str| line.contains("dispatch") && line.contains("decode-video");
    assert!(run.stderr.lines().any(is_decision), "{}", run.stderr);
}

#[test]
fn matroska_gives_the_same_pictures_whatever_the_file_is_called() {
    let scratch = Scratch::new();
    scratch.write("CLIP.MKV", &scratch.read("clip.mkv"));
    scratch.write("misnamed.MP4", &scratch.read("clip.mkv"));
    for name in ["CLIP.MKV", "misnamed.MP4"] {
        scratch.play(&format!("{name} --headless --fast {DUMPS}")).report();
        assert_eq!(scratch.checksums("out.y4m"), framemd5(&fixture("clip.framemd5")));
        assert!(scratch.read("out.y4m").starts_with(b"YUV4MPEG2 W120 H68 F25:1 Ip A1:1 C420"));
    }
}

#[test]
fn several_files_are_reported_one_by_one_and_their_sound_is_added_up() {
    let scratch = Scratch::new();
    let report = scratch
        .play(&format!("clip.mp4 clip.mp4 --weights 1,4 --headless --fast {DUMPS}"))
        .report();
    assert_eq!(report["video"]["presented"], 50);
    let second = &report["streams"][1];
    assert_eq!((&second["weight"], &second["video"]["presented"]), (&4.into(), &25.into()));
    assert_eq!(scratch.checksums("out.y4m").len(), 25);
    let ((_, mix), (_, one)) = (read_wav(&scratch.path("out.wav")), read_wav(&fixture("clip.wav")));
    assert_eq!(mix.len(), one.len());
    assert!(mix.iter().zip(one).all(|(mix, one)| mix.abs_diff(one.saturating_mul(2)) <= 2));
}

#[test]
#[ignore = "needs ffmpeg"]
fn streams_of_different_rates_mix_each_at_its_pitch() {
    let scratch = Scratch::new();
    let tones = [(300, 8000), (700, 44_100), (1100, 48_000)];
    for (pitch, rate) in tones {
        scratch.ffmpeg(&format!("-f lavfi -i sine={pitch}:r={rate}:d=1 {rate}.m4a"));
    }
    scratch.play("8000.m4a 44100.m4a 48000.m4a --fast --json --dump-audio out.wav").report();
    let (spec, mix) = read_wav(&scratch.path("out.wav"));
    assert_eq!((spec.sample_rate, spec.channels), (48_000, 1));
    let amplitude = |pitch: i32| {
        let phase = |at: i32| std::f64::consts::TAU * f64::from(pitch * at) / 48_000.0;
        let sum = |wave: fn(f64) -> f64| -> f64 {
            (0..48_000).zip(&mix).map(|(at, &sample)| f64::from(sample) * wave(phase(at))).sum()
        };
        sum(f64::sin).hypot(sum(f64::cos)) / 24_000.0
    };
    // ffmpeg's tone is an eighth of full scale.
    for (pitch, _) in tones {
        assert!((amplitude(pitch) - 4096.0).abs() < 200.0, "{pitch} Hz: {}", amplitude(pitch));
    }
    assert!(amplitude(500) < 20.0);
}

#[test]
fn compare_has_a_row_for_each_policy_and_one_without_preemption() {
    let run =
        Scratch::new().play("clip.mp4 --compare --headless --processors 1 --load 2 --duration 0.5");
    assert_eq!(run.code, Some(0), "{}", run.stderr);
    let rows: Vec<Vec<_>> =
        run.stdout.lines().skip(3).map(|row| row.split_whitespace().collect()).collect();
    let runs: Vec<_> = rows.iter().map(|row| row[..2].join(" ")).collect();
    assert_eq!(runs[..2], ["priority-edf on", "priority-edf off"]);
    assert_eq!(runs.len(), cool_jazz::policy::names().count() + 1);
    assert!(cool_jazz::policy::names().all(|policy| runs.contains(&format!("{policy} on"))));
    assert_ne!(rows[1][6], "0", "a burst of the load outlasts the sound buffer:\n{}", run.stdout);
}

#[test]
fn a_trace_names_the_stages() {
    let scratch = Scratch::new();
    scratch.play("clip.mp4 --headless --fast --json --trace out.jazz").report();
    let trace = String::from_utf8_lossy(&scratch.read("out.jazz")).into_owned();
    assert!(["decode-video", "resample", "mix"].iter().all(|name| trace.contains(name)));
}
