//! Stored tracks, read and decoded with no pipeline.

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use fastrand::Rng;

use super::*;
use crate::codec::{audio, h264};

const SOUND_FILES: [&str; 4] = ["clip.wav", "clip.flac", "clip.mp3", "clip.ogg"];

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data").join(name)
}

fn stored<Format>(track: Track<Format>) -> (Format, Packets) {
    let Feed::Stored(packets) = track.feed else { panic!("the track is live") };
    (track.format, packets)
}

/// Seeks back and forth with one decoder. `slack` is how far the container rounds its times.
fn check_seeks(path: &Path, goals: &[u64], slack: Duration) {
    let (format, mut packets) = stored(open(path).unwrap().audio.unwrap());
    let mut decoder = audio::Decoder::new(&format).unwrap();
    let mut play = |packets: Packets| -> Vec<i16> {
        packets.flat_map(|packet| decoder.decode(&packet.unwrap()).unwrap().samples).collect()
    };
    let whole = play(packets.clone());
    let samples = |time| format.pcm.samples_in(format.pcm.frames_in(time));
    for goal in goals.iter().copied().map(Duration::from_millis) {
        packets.seek(goal);
        let (rest, expected) = (play(packets.clone()), whole.len().saturating_sub(samples(goal)));
        let place = format!("{} at {goal:?}: {} of {expected}", path.display(), rest.len());
        assert!(rest.len().abs_diff(expected) <= samples(slack), "{place}");
        assert!(whole.ends_with(&rest), "{place}");
    }
}

#[test]
fn a_seek_in_a_sound_file_goes_to_the_very_sample() {
    for name in SOUND_FILES {
        check_seeks(&fixture(name), &[700, 0, 1010, 9000, 125], Duration::ZERO);
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn a_seek_finds_its_place_in_each_kind_of_sound() {
    let folder = tempfile::tempdir().unwrap();
    let make = |options: &str, name: &str| {
        let source = "-nostdin -v error -f lavfi -i aevalsrc=0.3*sin(300*t*t)*lt(mod(t\\,0.3)\\,0.2):s=16000:d=20";
        let (mut ffmpeg, path) = (Command::new("ffmpeg"), folder.path().join(name));
        ffmpeg.args(source.split(' ')).args(options.split_whitespace()).arg(&path);
        assert!(ffmpeg.status().unwrap().success());
        path
    };
    let goals = [15_300, 2001, 0, 60_000, 19_990, 7777, 33_000];
    for (options, name, slack) in [
        ("", "a.wav", 0),
        ("-c:a adpcm_ms", "adpcm.wav", 0),
        ("", "a.aiff", 0),
        ("-c:a alac", "a.caf", 0),
        ("-c:a adpcm_ima_qt", "adpcm.caf", 0),
        ("", "a.flac", 0),
        ("", "a.oga", 0),
        ("", "a.ogg", 0),
        ("-b:a 8k", "a.mp3", 0),
        ("-q:a 4 -write_xing 0", "estimated.mp3", 0),
        ("-aac_pns 0", "a.aac", 0),
        ("-c:a libmp3lame", "mp3.mp4", 0),
        ("-c:a pcm_s16le", "pcm.mov", 0),
        ("-c:a libmp3lame", "mp3.mkv", 1),
        ("-c:a flac", "flac.mkv", 1),
        // The first packet is given a length, but decodes to nothing.
        ("-c:a libvorbis", "vorbis.mkv", 17),
    ] {
        check_seeks(&make(options, name), &goals, Duration::from_millis(slack));
    }
    let links = [make("", "first.ogg"), make("-q:a 8", "second.ogg")];
    fs::write(&links[0], links.each_ref().map(|link| fs::read(link).unwrap()).concat()).unwrap();
    check_seeks(&links[0], &goals, Duration::ZERO);
}

#[test]
fn the_lengths_of_packets_are_those_that_they_decode_to() {
    for name in ["clip.wav", "clip.mp3", "clip.ogg"] {
        let (format, packets) = stored(open(&fixture(name)).unwrap().audio.unwrap());
        let mut decoder = audio::Decoder::new(&format).unwrap();
        let mut lengths = audio::Lengths::new(&format).unwrap();
        let mut compared = 0;
        for packet in packets.flatten() {
            let (data, timing) = (&packet.data, packet.timing);
            let decoded = format.pcm.frames_of(&decoder.decode(&packet).unwrap().samples);
            let length =
                timing.pts.map(|_| lengths.next(data.len() as u32, data[0], || Ok(data.clone())));
            if length.is_some() && (timing.skip + timing.trim).is_zero() {
                assert_eq!(length, Some(decoded), "{name} at {:?}", timing.dts);
                compared += 1;
            }
        }
        assert!(compared > 5, "{name}");
    }
}

/// `FUZZ_ROUNDS=100` runs a hundred times as many cases. The last line of a failure is its seed.
#[test]
fn damaged_media_decodes_without_a_panic_or_a_hang() {
    let rounds = std::env::var("FUZZ_ROUNDS").map_or(1, |rounds| rounds.parse().unwrap());
    let names = SOUND_FILES.iter().chain(&["clip.mp4", "fragmented.mp4", "clip.mkv"]);
    let originals: Vec<_> = names.map(|name| fs::read(fixture(name)).unwrap()).collect();
    let (file, mut decoded) = (tempfile::NamedTempFile::new().unwrap(), 0);
    for seed in 0..700 * rounds {
        println!("seed {seed}");
        let mut random = Rng::with_seed(seed);
        let mut bytes = random.choice(&originals).unwrap().clone();
        let reach = *random.choice(&[100, 1000, bytes.len()]).unwrap();
        for _ in 0..random.u8(1..4) {
            let span = bytes[random.usize(..reach)..].iter_mut().take(1 << random.u8(..8));
            let filling = *random.choice(&[Some(0), Some(0xff), None]).unwrap();
            span.for_each(|byte| *byte = filling.unwrap_or_else(|| random.u8(..)));
        }
        fs::write(&file, bytes).unwrap();
        let Ok(Clip { video, audio, .. }) = open(file.path()) else { continue };
        if let Some((format, packets)) = video.map(stored)
            && let Ok(mut decoder) = h264::Decoder::new(&format)
        {
            decoded += packets.flatten().filter(|packet| decoder.decode(packet).is_ok()).count();
        }
        if let Some((format, mut packets)) = audio.map(stored) {
            let mut decoder = audio::Decoder::new(&format).unwrap();
            packets.seek(Duration::from_millis(random.u64(..3) * 510));
            decoded += packets.flatten().filter(|packet| decoder.decode(packet).is_ok()).count();
        }
    }
    assert!(decoded > 5000, "the damage is too great to test much");
}
