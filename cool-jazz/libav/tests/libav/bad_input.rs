use std::fs;
use std::io::ErrorKind;
use std::net::TcpListener;
use std::path::Path;
use std::time::Duration;

use cool_jazz_libav::{ColorMatrix, Demuxer, Scaler};

use crate::media::{KINDS, Media, edit};
use crate::support::*;

#[track_caller]
fn check(path: impl AsRef<Path>, expected: &str) {
    let outcome = Decoded::with(path.as_ref(), Scaler::same_size(), Duration::ZERO);
    let error = outcome.err().expect("it plays").to_string();
    assert!(error.contains(expected), "{error}");
}

#[test]
fn a_refusal_names_its_cause() {
    let media = Media::new(1);
    check(media.path("none.mp4"), "none.mp4: No such file");
    check(media.path(""), "Is a directory");
    fs::write(media.path("empty"), "").unwrap();
    check(media.path("empty"), "Invalid data");
    fs::write(media.path("words.srt"), "1\n00:00:01,000 --> 00:00:02,000\nHello\n").unwrap();
    check(media.path("words.srt"), "has neither pictures nor sound");

    let blank = media.make("blank.mp4", "-c copy -an -movflags +faststart");
    edit(&blank, |bytes| {
        let data = bytes.windows(4).position(|it| it == b"mdat").unwrap() + 4;
        bytes[data..].fill(0xff);
    });
    check(blank, "cannot decode h264");
    edit(&media.base(), |bytes| bytes.truncate(bytes.len() / 2));
    check(media.base(), "moov atom not found");
}

#[test]
fn a_file_cannot_name_other_files_or_addresses() {
    let (media, server) = (Media::new(1), TcpListener::bind("127.0.0.1:0").unwrap());
    let (address, other) = (server.local_addr().unwrap(), media.make("other.ts", "-c copy"));
    let hls = |part: &str| {
        format!("#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{part}\n#EXT-X-ENDLIST\n")
    };
    for (name, text) in [
        ("list.mp4", "ffconcat version 1.0\nfile other.ts\n".into()),
        ("local.m3u8", hls(other.to_str().unwrap())),
        ("remote.m3u8", hls(&format!("http://{address}/part.ts"))),
        ("session.sdp", format!("v=0\nc=IN IP4 127.0.0.1\nm=audio {} RTP/AVP 0\n", address.port())),
    ] {
        fs::write(media.path(name), text).unwrap();
        check(media.path(name), "it names other files or addresses");
    }
    check(format!("http://user:secret@{address}/a"), &format!("http://{address}/a: only files"));
    check(format!("concat:{}", other.display()), "No such file");
    server.set_nonblocking(true).unwrap();
    assert_eq!(server.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn a_name_is_never_a_pattern_or_a_protocol() {
    use std::os::unix::ffi::OsStrExt;
    let media = Media::new(1);
    let odd = media.path("").join(std::ffi::OsStr::from_bytes(b"pipe:%d\xff.png"));
    fs::rename(media.make("one.png", "-frames:v 1"), &odd).unwrap();
    assert_eq!(Decoded::of(&odd).pictures.times(), [Duration::ZERO]);
}

#[test]
fn random_damage_brings_no_hang_or_panic() {
    let (media, mut random, mut played) = (Media::new(1), fastrand::Rng::with_seed(1), 0);
    for (name, options) in [0, 1, 2, 3, 10, 11, 19, 21, 22].map(|index| KINDS[index]) {
        let path = media.make(name, options);
        let whole = fs::read(&path).unwrap();
        for round in 0..12 {
            let mut bytes = whole.clone();
            (0..30).for_each(|_| bytes[random.usize(..whole.len())] = random.u8(..));
            fs::write(&path, bytes).unwrap();
            if Demuxer::open(&path).is_ok() {
                match Decoded::with(&path, Scaler::same_size(), ms(round % 2 * 600)) {
                    Ok(_) => played += 1,
                    Err(error) => assert!(!error.to_string().contains("panic"), "{name}: {error}"),
                }
            }
        }
    }
    assert!(played > 80, "{played}");
}

#[test]
fn colours_that_libav_has_no_name_for_are_unspecified() {
    let media = Media::new(1);
    let tags = "-colorspace bt709 -color_trc bt709 -color_primaries bt709 -write_crc32 0";
    let path = media.make("colours.mkv", &format!("-an -c:v ffv1 {tags}"));
    let matrix = || Decoded::of(&path).pictures.items()[0].value.display().matrix;
    assert_eq!(matrix(), Some(ColorMatrix::Bt709));
    // Matroska's elements for the matrix, the transfer and the primaries.
    edit(&path, |bytes| {
        for id in [0xb1, 0xba, 0xbb] {
            let at = bytes.windows(4).position(|it| it == [0x55, id, 0x81, 1]).unwrap();
            bytes[at + 3] = 200;
        }
    });
    assert_eq!(matrix(), None);
}
