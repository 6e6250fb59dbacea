//! RTP on loopback.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, thread};

use serde_json::Value;

use crate::support::{Run, Running, Scratch, assert_same_sound, fixture, framemd5};

/// A port for video and one for sound, each with the next one up. They are held until dropped.
pub(crate) struct Ports {
    video: u16,
    sound: u16,
    _held: Vec<UdpSocket>,
}

impl Ports {
    pub(crate) fn reserve() -> Self {
        // Below the ports that the kernel hands out, so that nobody takes one while it is let go.
        static TRIED: AtomicU32 = AtomicU32::new(0);
        let pair = || {
            let number = std::process::id() * 61 + TRIED.fetch_add(1, SeqCst);
            let port = 12_000 + 2 * (number % 10_000) as u16;
            let [first, second] =
                [port, port + 1].map(|it| UdpSocket::bind(("127.0.0.1", it)).ok());
            Some((port, [first?, second?]))
        };
        let [(video, a), (sound, b)] = [(); 2].map(|()| (0..100).find_map(|_| pair()).unwrap());
        Self { video, sound, _held: a.into_iter().chain(b).collect() }
    }

    /// Writes `live.sdp`, which describes the clip on these ports.
    pub(crate) fn describe(&self, scratch: &Scratch) {
        let text = String::from_utf8(scratch.read("clip.sdp")).unwrap();
        let text = text.replace("video 5004", &format!("video {}", self.video));
        scratch.write(
            "live.sdp",
            text.replace("audio 5006", &format!("audio {}", self.sound)).as_bytes(),
        );
    }
}

/// For each socket on this port, its address as the kernel writes it, and whether datagrams wait.
fn sockets_on(port: u16) -> Vec<(String, bool)> {
    // A row can be missed or repeated while other sockets come and go.
    loop {
        let [first, second, third] = [port; 3].map(read_sockets_on);
        if first == second && second == third {
            return first;
        }
    }
}

fn read_sockets_on(port: u16) -> Vec<(String, bool)> {
    let table = fs::read_to_string("/proc/net/udp").unwrap();
    let rows = table.lines().map(|row| row.split_whitespace().collect::<Vec<_>>());
    let rows = rows.filter(|row| row[1].ends_with(&format!(":{port:04X}")));
    rows.map(|row| (row[1][..8].to_owned(), !row[4].ends_with(":00000000"))).collect()
}

/// Ends the player once it has read all that was sent.
fn finish(player: Running, ports: [u16; 2]) -> Run {
    while ports.into_iter().flat_map(sockets_on).any(|(_, has_more)| has_more) {
        thread::sleep(Duration::from_millis(10));
    }
    player.interrupt()
}

/// Has ffmpeg write its description, and then stream `clip.mp4` so many times to the player.
fn stream(scratch: &Scratch, video: &str, sound: &str, times: usize) -> Run {
    let ports = Ports::reserve();
    let numbers = [ports.video, ports.sound];
    let [video_to, sound_to] = numbers.map(|port| format!("-f rtp rtp://127.0.0.1:{port}"));
    let send = format!("-i clip.mp4 -an {video} {video_to} -vn {sound} {sound_to}");
    scratch.ffmpeg(&format!("-sdp_file live.sdp {send}"));
    drop(ports);
    // So much latency that a busy machine loses nothing.
    let dumps = "--dump-video out.y4m --dump-audio out.wav";
    let player =
        scratch.start(&format!("live.sdp --headless --latency 2500 --json {dumps}"), "listening");
    (0..times).for_each(|_| scratch.ffmpeg(&format!("-re {send}")));
    finish(player, numbers)
}

/// Lost and malformed datagrams, and restarts.
fn network_errors(report: &Value) -> [u64; 3] {
    ["lost", "malformed", "restarts"]
        .map(|name| report["streams"][0]["network"][name].as_u64().unwrap())
}

#[test]
#[ignore = "needs ffmpeg"]
fn what_ffmpeg_streams_arrives_as_it_was_sent() {
    let scratch = Scratch::new();
    for (video, sound) in [
        ("-c:v copy -bsf:v h264_mp4toannexb", "-c:a pcm_s16be -ar 44100"),
        ("-c:v copy -pkt_size 200", "-c:a pcm_mulaw -ac 1"),
    ] {
        let report = stream(&scratch, video, sound, 1).report();
        assert_eq!(network_errors(&report), [0; 3], "{sound}");
        assert_eq!(scratch.checksums("out.y4m"), framemd5(&fixture("clip.framemd5")));
        scratch.ffmpeg(&format!("-i clip.mp4 -vn {sound} -f au sent.au"));
        scratch.ffmpeg("-i sent.au sent.wav");
        assert_same_sound(&scratch.path("out.wav"), &scratch.path("sent.wav"));
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn aac_arrives_whole_or_in_pieces() {
    let scratch = Scratch::new();
    scratch.ffmpeg("-ignore_editlist 1 -i clip.mp4 -vn sent.wav");
    for sound in ["-c:a copy", "-c:a copy -pkt_size 200"] {
        assert_eq!(network_errors(&stream(&scratch, "-c:v copy", sound, 1).report()), [0; 3]);
        let [(_, ours), (_, sent)] =
            ["out.wav", "sent.wav"].map(|name| crate::support::read_wav(&scratch.path(name)));
        // ffmpeg never sends the frames of its last, unfilled datagram.
        assert!(ours.len() > sent.len() / 2, "{} of {}", ours.len(), sent.len());
        assert!(ours.iter().zip(sent).all(|(ours, sent)| ours.abs_diff(sent) <= 1), "{sound}");
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn an_encoder_that_describes_itself_only_in_the_stream_is_followed_through_a_restart() {
    let scratch = Scratch::new();
    let report = stream(&scratch, "-c:v libx264 -tune zerolatency", "-c:a pcm_s16be", 2).report();
    assert!(!String::from_utf8(scratch.read("live.sdp")).unwrap().contains("sprop"));
    assert_eq!((network_errors(&report), scratch.checksums("out.y4m").len()), ([0, 0, 2], 50));
}

#[test]
#[ignore = "needs ffmpeg"]
fn live_video_that_cannot_be_decoded_gets_one_line_and_the_sound_plays() {
    let scratch = Scratch::new();
    let run = stream(&scratch, "-c:v libx264 -pix_fmt yuv444p", "-c:a pcm_s16be", 1);
    assert_eq!(run.report()["video"]["undecodable"], 25);
    assert!(run.stderr.contains("non-4:2:0") && run.stderr.lines().count() == 1, "{}", run.stderr);
    assert_same_sound(&scratch.path("out.wav"), &fixture("clip.wav"));
}

#[test]
fn it_listens_only_on_the_given_address_and_counts_what_is_malformed() {
    let (scratch, ports) = (Scratch::new(), Ports::reserve());
    ports.describe(&scratch);
    scratch
        .play("live.sdp")
        .assert_fails_with(&format!("cannot listen on 127.0.0.1:{}", ports.video));
    let numbers = [ports.video, ports.sound];
    drop(ports);

    let player = scratch.start("live.sdp --headless --json", "listening");
    let loopback = format!("{:08X}", u32::from_ne_bytes([127, 0, 0, 1]));
    for port in numbers {
        assert_eq!(sockets_on(port), [(loopback.clone(), false)]);
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.send_to(b"no RTP", ("127.0.0.1", port)).unwrap();
    }
    assert_eq!(network_errors(&finish(player, numbers).report()), [0, 2, 0]);
}
