//! Tells the kind of a file from its first bytes.

use std::path::Path;

use crate::rtp::sdp;

const TS_PACKET_BYTES: usize = 188;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Mp4,
    Matroska,
    Sdp,
    /// One of the containers that symphonia reads.
    Sound,
    /// A container, by its name, that takes libav.
    Other(&'static str),
    Unknown,
}

pub(super) fn of(head: &[u8], path: &Path) -> Kind {
    let tag = |at: usize| head.get(at..at + 4).unwrap_or_default();
    let has_sync =
        |first: usize, step: usize| (0..3).all(|n| head.get(first + n * step) == Some(&0x47));
    // MPEG audio has no signature, and may begin with padding or in the middle of a frame.
    let is_named_as_mpeg = path.extension().is_some_and(|extension| {
        ["mp3", "mp2", "aac"].iter().any(|it| extension.eq_ignore_ascii_case(it))
    });
    match (tag(0), tag(4), tag(8)) {
        (b"\x1a\x45\xdf\xa3", ..) => Kind::Matroska,
        (_, b"ftyp" | b"styp" | b"moov" | b"mdat" | b"free" | b"skip" | b"wide", _) => Kind::Mp4,
        (b"RIFF", _, b"WAVE") | (b"FORM", _, b"AIFF" | b"AIFC") => Kind::Sound,
        (b"fLaC" | b"OggS" | b"caff" | [b'I', b'D', b'3', _], ..) => Kind::Sound,
        (b"RIFF", _, b"AVI ") => Kind::Other("AVI"),
        (b"RF64", ..) => Kind::Other("RF64"),
        (b"FLV\x01", ..) => Kind::Other("FLV"),
        (b"\x30\x26\xb2\x75", ..) => Kind::Other("Windows Media"),
        (b"\0\0\x01\xba", ..) => Kind::Other("MPEG-PS"),
        // Camcorders put four bytes before each packet.
        _ if has_sync(0, TS_PACKET_BYTES) || has_sync(4, TS_PACKET_BYTES + 4) => {
            Kind::Other("MPEG-TS")
        }
        _ if sdp::is_description(&String::from_utf8_lossy(head)) => Kind::Sdp,
        ([0xff, 0xe0..=0xff, ..], ..) => Kind::Sound,
        _ if is_named_as_mpeg => Kind::Sound,
        _ => Kind::Unknown,
    }
}
