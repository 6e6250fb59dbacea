//! The clip as RTP, over a network that is made to misbehave.

use futures::StreamExt;

use super::*;
use crate::codec::nal;
use crate::stats::Network;

/// When each datagram arrives, and its bytes.
pub(super) type Traffic = Vec<(Duration, Vec<u8>)>;

/// So small that most pictures come in pieces.
const PIECE_BYTES: usize = 100;

#[derive(Clone, Copy)]
pub(super) struct Sender {
    pub(super) id: u32,
    pub(super) sequence: u16,
    pub(super) timestamp: u32,
    pub(super) start: Duration,
}

/// Both of its numbers wrap early in the clip.
pub(super) const SENDER: Sender =
    Sender { id: 1, sequence: u16::MAX - 20, timestamp: u32::MAX - 3000, start: SECOND };

impl Sender {
    pub(super) fn video(self) -> Traffic {
        self.send(&mut clip().video.unwrap().feed, 96, 90_000, |picture| {
            let mut payloads = Vec::new();
            for unit in rusty_h264_common::nal::split_annex_b(picture) {
                if unit.len() <= PIECE_BYTES {
                    payloads.push(unit.to_vec());
                    continue;
                }
                let last = (unit.len() - 2) / PIECE_BYTES;
                for (number, piece) in unit[1..].chunks(PIECE_BYTES).enumerate() {
                    let ends = u8::from(number == 0) << 7 | u8::from(number == last) << 6;
                    payloads.push(
                        [&[unit[0] & 0xe0 | 28, ends | nal::unit_type(unit)], piece].concat(),
                    );
                }
            }
            payloads
        })
    }

    pub(super) fn sound(self) -> Traffic {
        self.send(&mut clip().audio.unwrap().feed, 97, 8000, |frame| {
            vec![[&[0, 16], &((frame.len() as u16) << 3).to_be_bytes(), frame].concat()]
        })
    }

    fn send(
        mut self,
        feed: &mut Feed,
        kind: u8,
        rate: u64,
        split: fn(&[u8]) -> Vec<Vec<u8>>,
    ) -> Traffic {
        let mut traffic = Traffic::new();
        for packet in packets(feed).map(Result::unwrap) {
            let Some(pts) = packet.timing.pts else { continue };
            let timestamp =
                self.timestamp.wrapping_add((pts.as_millis() as u64 * rate / 1000) as u32);
            let payloads = split(&packet.data);
            for (number, payload) in (1..).zip(&payloads) {
                let mark = u8::from(number == payloads.len()) << 7;
                let start = [[0x80, mark | kind], self.sequence.to_be_bytes()].concat();
                let bytes = [&start, &timestamp.to_be_bytes()[..], &self.id.to_be_bytes(), payload];
                traffic.push((self.start + packet.timing.dts, bytes.concat()));
                self.sequence = self.sequence.wrapping_add(1);
            }
        }
        traffic
    }
}

/// Listens for six seconds.
pub(super) fn receiving(video: Traffic, sound: Traffic) -> Rig {
    receiving_on(|session| Rig::new([session]), video, sound)
}

fn receiving_on(rig: impl FnOnce(Clip) -> Rig, video: Traffic, sound: Traffic) -> Rig {
    let session = source::open(&fixture("clip.sdp")).unwrap();
    let mut rig = rig(session.clone());
    for (medium, mut traffic) in session.media().copied().zip([video, sound]) {
        traffic.sort_by_key(|&(at, _)| at);
        let arrivals = futures::stream::iter(traffic).then(move |(at, bytes)| async move {
            time::sleep(Time::ZERO + at).await;
            Ok(bytes)
        });
        rig.config
            .sockets
            .push((medium.address, arrivals.chain(futures::stream::pending()).boxed()));
    }
    rig.config.duration = Some(6 * SECOND);
    rig
}

/// Lost, duplicate, late and malformed datagrams, and restarts.
fn network_errors(played: &Played) -> [u64; 5] {
    let Network { lost, duplicates, late, malformed, restarts, .. } =
        played.report.streams[0].network.as_ref().unwrap();
    [lost, duplicates, late, malformed, restarts].map(|count| count.get())
}

/// The index of a datagram from the middle of the picture at 320 ms, which others refer to.
fn in_first_group(traffic: &Traffic) -> usize {
    let timestamp = SENDER.timestamp.wrapping_add(320 * 90).to_be_bytes();
    traffic.iter().position(|(_, bytes)| bytes[4..8] == timestamp).unwrap() + 1
}

#[test]
fn a_clean_stream_plays_one_latency_late_though_its_numbers_wrap() {
    let played = receiving(SENDER.video(), SENDER.sound()).play();
    assert!(played.pictures().into_iter().eq(0..25));
    for (frame, shown) in (0..).zip(&played.shown) {
        assert!(shown.at.abs_diff(1500 * MS + frame * 40 * MS) < MS / 100, "{shown:?}");
    }
    assert_eq!((played.counts(), network_errors(&played)), ([25, 0, 0, 0], [0; 5]));
    assert_eq!(played.report.audio.gaps, 0);
}

#[test]
fn reordering_and_duplicates_change_nothing() {
    for seed in 0..8 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut twice = |traffic: Traffic| {
            let all = [traffic.clone(), traffic].concat().into_iter();
            all.map(|(at, bytes)| (at + random.u32(..95) * MS, bytes)).collect::<Traffic>()
        };
        let sent = (SENDER.video().len() + SENDER.sound().len()) as u64;
        let played = receiving(twice(SENDER.video()), twice(SENDER.sound())).play();
        assert!(played.pictures().into_iter().eq(0..25), "{seed}");
        assert_eq!((played.counts(), network_errors(&played)), ([25, 0, 0, 0], [0, sent, 0, 0, 0]));
    }
}

#[test]
fn after_a_loss_video_resumes_at_the_next_key_frame() {
    let at = in_first_group(&SENDER.video());
    let [mut lost, mut late, mut mangled] = [(); 3].map(|()| SENDER.video());
    lost.remove(at);
    late[at].0 += 150 * MS;
    mangled[at].1.truncate(13);
    for (traffic, expected) in
        [(lost, [1, 0, 0, 0, 0]), (late, [1, 0, 1, 0, 0]), (mangled, [0, 0, 0, 1, 0])]
    {
        let played = receiving(traffic, SENDER.sound()).play();
        assert_eq!(played.pictures(), (0..=4).chain(13..25).collect::<Vec<_>>());
        assert_eq!((network_errors(&played), played.report.video.undecodable), (expected, 7));
    }
}

#[test]
fn no_single_loss_shows_a_damaged_picture() {
    let traffic = SENDER.video();
    for at in (0..traffic.len()).step_by(5) {
        let rest = [&traffic[..at], &traffic[at + 1..]].concat();
        let pictures = receiving(rest, Traffic::new()).play().pictures();
        assert!(pictures.len() >= 12 && pictures.is_sorted(), "{at}: {pictures:?}");
    }
}

#[test]
fn a_datagram_that_comes_before_playback_has_begun_is_kept() {
    // Which of the stages starts first depends on the policy.
    for (name, processors) in policy::names().flat_map(|name| [(name, 1), (name, 2)]) {
        let early = vec![(Duration::ZERO, vec![0x80; 5])];
        let rig = receiving_on(|it| Rig::on(name, processors, [it]), early, Traffic::new());
        assert_eq!(network_errors(&rig.play()), [0, 0, 0, 1, 0], "{name} on {processors}");
    }
}

#[test]
fn stray_datagrams_are_counted_and_disturb_nothing() {
    let other_sender = Sender { id: 2, ..SENDER }.video().swap_remove(0).1;
    let strays =
        [vec![], vec![0x80; 5], vec![0xff; 40], SENDER.sound().swap_remove(0).1, other_sender];
    let mut traffic = SENDER.video();
    traffic.extend(strays.map(|bytes| (1300 * MS, bytes)));
    let played = receiving(traffic, Traffic::new()).play();
    assert_eq!((played.counts(), network_errors(&played)), ([25, 0, 0, 0], [0, 0, 0, 5, 0]));
}

#[test]
fn a_sender_that_restarts_is_followed() {
    let start = 2100 * MS;
    for second in [
        Sender { id: 2, sequence: 7, timestamp: 99, start },
        Sender { sequence: 30_000, timestamp: 1 << 30, start, ..SENDER },
        Sender { timestamp: 5_000_000, start, ..SENDER },
        Sender { start: 4 * SECOND, ..SENDER },
    ] {
        let both = |track: fn(Sender) -> Traffic| [track(SENDER), track(second)].concat();
        let played = receiving(both(Sender::video), both(Sender::sound)).play();
        assert!(played.pictures().into_iter().eq((0..25).chain(0..25)));
        assert_eq!((played.counts(), network_errors(&played)), ([50, 0, 0, 0], [0, 0, 0, 0, 2]));
    }
}

#[test]
fn after_a_pause_a_live_stream_is_live_again() {
    let second = Sender { sequence: SENDER.video().len() as u16 - 21, start: 4 * SECOND, ..SENDER };
    let rig = receiving([SENDER.video(), second.video()].concat(), Traffic::new());
    rig.command(1700, Command::Pause);
    rig.command(3000, Command::Pause);
    let played = rig.play();
    assert!(played.pictures().ends_with(&(0..25).collect::<Vec<_>>()));
    assert!(played.shown.last().unwrap().at.abs_diff(5460 * MS) < MS);
    assert_eq!(network_errors(&played), [0; 5]);
}

#[test]
fn a_seek_in_a_file_does_not_interrupt_a_live_stream_beside_it() {
    let seeks = [Command::Forward(3 * SECOND), Command::Back(SECOND)];
    for (seek, at) in seeks.into_iter().flat_map(|it| [1050, 1250].map(|at| (it, at))) {
        let rig = receiving_on(|it| Rig::new([it, long_clip(20)]), SENDER.video(), SENDER.sound());
        rig.command(at, seek);
        let mut played = rig.play();
        played.shown.retain(|shown| shown.tile == 0);
        // Only what had been decoded is lost. The rest of the first group, up to 12, is shown whole.
        let pictures = played.pictures();
        let kept = if at == 1050 { 0 } else { 9 };
        assert!(pictures.ends_with(&Vec::from_iter(kept..25)), "{seek:?} at {at}: {pictures:?}");
        assert!(played.shown.last().unwrap().at.abs_diff(2460 * MS) < 5 * MS, "{seek:?} at {at}");
        let undecodable = played.report.streams[0].video.undecodable;
        assert_eq!((network_errors(&played), undecodable), ([0; 5], 0), "{seek:?} at {at}");
    }
}
