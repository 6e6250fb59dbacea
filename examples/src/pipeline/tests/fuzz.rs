//! Damaged input must end in an error or a count, never in a panic or a hang.
//!
//! `FUZZ_ROUNDS=100` runs a hundred times as many cases.

use fastrand::Rng;

use super::network::{SENDER, receiving};
use super::*;
use crate::rtp::sdp::{self, Payload};
use crate::rtp::{self, Fragment};

/// Runs `case` with each seed. A failure shows the seed as the last line of the output.
fn fuzz(cases: u64, mut case: impl FnMut(&mut Rng)) {
    let rounds = std::env::var("FUZZ_ROUNDS").map_or(1, |rounds| rounds.parse().unwrap());
    for seed in 0..cases * rounds {
        println!("seed {seed}");
        case(&mut Rng::with_seed(seed));
    }
}

/// Makes a few changes that start within the first `reach` bytes.
fn damage(bytes: &mut Vec<u8>, reach: usize, random: &mut Rng) {
    for _ in 0..random.u8(1..4) {
        let at = random.usize(..=bytes.len().min(reach));
        let span = at..bytes.len().min(at + random.usize(1..9));
        match random.u8(..8) {
            0 => bytes.truncate(at),
            1 => drop(bytes.drain(span)),
            2 => bytes.extend_from_within(span),
            3 => bytes[span].fill(*random.choice(&[0, 0x7f, 0x80, 0xff, b'9', b' ']).unwrap()),
            4 => random.fill(&mut bytes[span]),
            _ => bytes[span].iter_mut().take(1).for_each(|byte| *byte ^= 1 << random.u8(..8)),
        }
    }
}

#[test]
fn session_descriptions() {
    let original = std::fs::read(fixture("clip.sdp")).unwrap();
    let mut accepted = 0;
    fuzz(5000, |random| {
        let mut bytes = original.clone();
        damage(&mut bytes, usize::MAX, random);
        accepted += u32::from(sdp::parse(&String::from_utf8_lossy(&bytes)).is_ok());
    });
    assert!(accepted > 1000, "the damage is too great to test much");
}

#[test]
fn containers() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let originals = ["clip.mkv", "clip.mp4", "fragmented.mp4"]
        .map(|name| std::fs::read(fixture(name)).unwrap());
    let mut read = 0;
    fuzz(1500, |random| {
        let mut bytes = random.choice(&originals).unwrap().clone();
        let reach = if random.bool() { 1000 } else { usize::MAX };
        damage(&mut bytes, reach, random);
        std::fs::write(&file, bytes).unwrap();
        let Ok(Clip { video, audio, .. }) = source::open(file.path()) else { return };
        for mut feed in video.map(|v| v.feed).into_iter().chain(audio.map(|a| a.feed)) {
            packets(&mut feed).seek(random.u32(..1200) * MS);
            read += packets(&mut feed).flatten().count();
        }
    });
    assert!(read > 5000, "the damage is too great to test much");
}

#[test]
fn payloads() {
    let tracks = [(Payload::H264, SENDER.video()), (Payload::Aac { period: MS }, SENDER.sound())];
    fuzz(1000, |random| {
        let (kind, traffic) = random.choice(&tracks).unwrap();
        let (mut depayloader, mut taken, mut given) = (rtp::depayloader(*kind), 0, 0);
        for (_, bytes) in traffic.iter().take(40) {
            let mut payload = bytes[12..].to_vec();
            if random.bool() {
                damage(&mut payload, 4, random);
            }
            taken += payload.len();
            let (timestamp, has_marker) = (random.u32(..2), random.bool());
            let fragment = Fragment { number: (0, 0), timestamp, pts: MS, has_marker, payload };
            given +=
                depayloader.push(fragment).iter().flatten().map(|u| u.data.len()).sum::<usize>();
        }
        // A start code can be longer than what it replaces, but nothing is given out twice.
        assert!(given <= taken + 4 * 40 + taken / 2);
    });
}

#[test]
fn whole_sessions() {
    fuzz(40, |random| {
        let (mut video, mut sound) = (SENDER.video(), SENDER.sound());
        let report = [0x80c8_0006, SENDER.id, 1, 2, 3, 0, 0].map(u32::to_be_bytes).concat();
        for traffic in [&mut video, &mut sound] {
            traffic.push((SECOND, report.clone()));
            for _ in 0..random.u8(..12) {
                let (at, reach) = (random.usize(..traffic.len()), random.usize(..60));
                damage(&mut traffic[at].1, reach, random);
            }
        }
        // Whatever went before, a clean stream plays in full.
        let clean = super::network::Sender { id: 77, start: 7 * SECOND, ..SENDER };
        video.extend(clean.video());
        let mut rig = receiving(video, sound);
        rig.config.duration = Some(9 * SECOND);
        let played = rig.play();
        assert_eq!(played.shown.iter().filter(|shown| shown.at >= 7 * SECOND).count(), 25);
    });
}
