//! Each kind of sound, alone and in the containers for video.

use std::fs;

use crate::support::{Scratch, assert_same_sound, fixture, read_wav};

/// Bursts beside a sweep, so that the codecs switch between long and short windows.
const STEREO: &str =
    "-f lavfi -i aevalsrc=0.3*sin(2765*t)*lt(mod(t\\,0.3)\\,0.2)|0.3*sin(2500*t*t):s=44100:d=2.5";

fn played(scratch: &Scratch, name: &str) -> Vec<i16> {
    scratch.play(&format!("{name} --headless --fast --json --dump-audio out.wav")).report();
    read_wav(&scratch.path("out.wav")).1
}

#[test]
fn sound_files_keep_their_length_whatever_they_are_called() {
    let (scratch, (_, right)) = (Scratch::new(), read_wav(&fixture("clip.wav")));
    for (name, is_lossless) in
        [("clip.wav", true), ("clip.flac", true), ("clip.mp3", false), ("clip.ogg", false)]
    {
        fs::copy(fixture(name), scratch.path("sound.mp4")).unwrap();
        let ours = played(&scratch, "sound.mp4");
        assert_eq!(ours.len(), right.len(), "{name}");
        let error: usize = ours.iter().zip(&right).map(|(a, b)| usize::from(a.abs_diff(*b))).sum();
        assert!(error <= if is_lossless { 0 } else { 600 * right.len() }, "{name}: {error}");
    }
}

#[test]
fn a_wav_file_whose_header_was_never_finished_plays_to_its_end() {
    let scratch = Scratch::new();
    let mut bytes = scratch.read("clip.wav");
    let data = bytes.windows(4).position(|window| window == b"data").unwrap();
    bytes[4..8].fill(0);
    bytes[data + 4..data + 8].fill(0);
    scratch.write("open.wav", &bytes);
    assert_eq!(played(&scratch, "open.wav"), read_wav(&fixture("clip.wav")).1);
}

#[test]
#[ignore = "needs ffmpeg"]
fn each_codec_sounds_as_in_ffmpeg_in_each_container() {
    let scratch = Scratch::new();
    for (codec, containers) in [
        ("pcm_u8", "wav mov mkv"),
        ("pcm_s16le", "wav mov mkv"),
        ("pcm_s16le -movflags empty_moov -frag_duration 500000", "mov"),
        ("pcm_s24le -ar 96000", "wav mov mkv"),
        ("pcm_s16be", "aiff caf mov mkv"),
        ("pcm_f32le", "wav mov mkv"),
        ("pcm_alaw", "wav mov mkv"),
        ("adpcm_ms", "wav mov mkv"),
        ("adpcm_ima_wav", "wav mov mkv"),
        ("mp2", "mp2 mp4 mkv"),
        ("libmp3lame", "mp3 mp4 mov mkv"),
        ("libmp3lame -q:a 4 -write_xing 0", "mp3"),
        ("libmp3lame -ac 1 -ar 22050", "mp3 mp4"),
        ("aac -aac_pns 0", "aac"),
        ("libvorbis", "ogg mp4 mkv"),
        ("flac -strict -2", "flac oga mp4 mkv"),
        ("alac", "caf mp4 mov mkv"),
    ] {
        for name in containers.split(' ').map(|container| format!("made.{container}")) {
            println!("{codec} in {name}");
            scratch.ffmpeg(&format!("{STEREO} -c:a {codec} {name}"));
            scratch.assert_sound_as_in_ffmpeg(&name, "-vn");
        }
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn surround_sound_is_mixed_down_as_in_ffmpeg() {
    let scratch = Scratch::new();
    let tones = |count| (1..=count).map(|n| format!("0.4*sin({n}00*7*t)")).collect::<Vec<_>>();
    for (count, output) in [
        (6, "made.wav"),
        (6, "made.ogg"),
        (6, "-c:a libvorbis made.mkv"),
        (6, "-c:a alac made.m4a"),
        (6, "-c:a pcm_s16le made.mkv"),
        (4, "made.wav"),
        (7, "made.flac"),
        (8, "made.flac"),
    ] {
        println!("{count} channels in {output}");
        scratch.ffmpeg(&format!("-f lavfi -i aevalsrc={}:d=2.5 {output}", tones(count).join("|")));
        scratch.assert_sound_as_in_ffmpeg(output.rsplit(' ').next().unwrap(), "-ac 2");
    }
}

#[test]
#[ignore = "needs ffmpeg"]
#[cfg(not(feature = "libav"))]
fn joined_files_play_one_after_the_other() {
    let scratch = Scratch::new();
    let join = |kind: &str, second: &str| {
        scratch.ffmpeg(&format!("{STEREO} a.{kind}"));
        scratch.ffmpeg(&format!("{STEREO} {second} b.{kind}"));
        let parts = ["a", "b"].map(|part| format!("{part}.{kind}"));
        scratch.write("joined", &parts.each_ref().map(|part| scratch.read(part)).concat());
        (parts.map(|part| played(&scratch, &part)).concat(), played(&scratch, "joined"))
    };
    let (parts, joined) = join("ogg", "-q:a 8");
    assert!(parts == joined);
    for kind in ["ogg", "mp3"] {
        let seconds = join(kind, "-ac 1 -ar 22050").1.len() as f64 / 88_200.0;
        assert!((4.99..5.15).contains(&seconds), "{kind}: {seconds}");
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn sound_files_that_are_cut_short_play_as_far_as_in_ffmpeg() {
    let scratch = Scratch::new();
    for name in ["wav", "aiff", "caf", "flac", "ogg", "aac"].map(|kind| format!("cut.{kind}")) {
        println!("{name}");
        scratch.ffmpeg(&format!("{STEREO} -aac_pns 0 {name}"));
        let bytes = scratch.read(&name);
        scratch.write(&name, &bytes[..bytes.len() * 7 / 10]);
        scratch.ffmpeg(&format!("-i {name} right.wav"));
        played(&scratch, &name);
        assert_same_sound(&scratch.path("out.wav"), &scratch.path("right.wav"));
    }
}
