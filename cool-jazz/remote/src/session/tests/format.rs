use fastrand::Rng;

use super::{any_frame, bytes_of};
use crate::frame::{Calls, Frame, FrameError, HEADER, PART, WireConstraint};
use crate::session::read_buffer::ReadBuffer;

/// If this fails, the wire format has changed, and so must its version.
#[test]
fn version_2_is_laid_out_as_documented() {
    let constraint = WireConstraint {
        priority: Some(-2),
        remaining: Some(0x0102),
        cost: 3,
        is_barrier: false,
        label: Some("hi"),
    };
    let message =
        Frame::Message { channel: 5, calls: Calls { first: 6, count: 1 }, constraint, bytes: b"*" };
    let body = b"\x0c\x05\0\0\0\0\0\0\0\x06\0\0\0\0\0\0\0\x01\
        \x01\xfe\xff\xff\xff\x01\x02\x01\0\0\0\0\0\0\x03\0\0\0\0\0\0\0\0\x01\x02\0hi*";
    assert_eq!(bytes_of(&[message])[HEADER..], *body);
    assert_eq!(bytes_of(&[Frame::Read { bytes: 1 }]), b"\x05\0\0\0\xb8\x36\x1e\x8b\x04\x01\0\0\0");
}

#[test]
fn the_largest_frame_fits_and_a_long_label_is_cut_between_characters() {
    let label = "€".repeat(1000);
    let constraint = WireConstraint {
        priority: Some(0),
        remaining: Some(0),
        label: Some(&label),
        ..super::UNCONSTRAINED
    };
    let calls = Calls { first: 0, count: 0 };
    let bytes = bytes_of(&[Frame::Message { channel: 0, calls, constraint, bytes: &[0; PART] }]);
    let Ok(Some((Frame::Message { constraint, .. }, _))) = Frame::parse(&bytes) else { panic!() };
    assert_eq!(constraint.label, Some(&label[..1023]));
}

#[test]
fn frames_survive_being_read_in_any_pieces() {
    let mut random = Rng::with_seed(1);
    let frames: Vec<_> = (0..2000).map(|_| any_frame(&mut random)).collect();
    let (bytes, mut read_buffer) = (bytes_of(&frames), ReadBuffer::default());
    let (mut rest, mut expected) = (&bytes[..], frames.iter());
    while !rest.is_empty() {
        let (buf, scale) = (read_buffer.unfilled(), random.u32(..17));
        let count = random.usize(1..=1 << scale).min(buf.len()).min(rest.len());
        buf[..count].copy_from_slice(rest.split_off(..count).unwrap());
        read_buffer.advance(count).unwrap();
        while let Some(frame) = read_buffer.next_frame().unwrap() {
            assert_eq!(Some(&frame), expected.next());
        }
    }
    assert_eq!(expected.next(), None);
}

#[test]
fn no_frame_with_a_flipped_bit_is_taken() {
    let mut random = Rng::with_seed(2);
    for _ in 0..20_000 {
        let mut bytes = bytes_of(&[any_frame(&mut random), Frame::Ping { mark: 0 }]);
        let at = random.usize(..bytes.len() - HEADER - 9);
        bytes[at] ^= 1 << random.u8(..8);
        assert!(!matches!(Frame::parse(&bytes), Ok(Some(_))));
    }
}

/// The checksum would hide the fields from random damage, so this goes behind it.
#[test]
fn a_damaged_body_is_an_error_or_another_frame_exactly() {
    let mut random = Rng::with_seed(3);
    let (mut taken, mut malformed) = (0, 0);
    for _ in 0..200_000 {
        let mut body = bytes_of(&[any_frame(&mut random)]).split_off(HEADER);
        let at = random.usize(..body.len().min(60));
        match random.u8(..3) {
            0 => body[at] = random.u8(..),
            1 => body.insert(at, random.u8(..3)),
            _ => body.truncate(at),
        }
        match Frame::parse_body(&body) {
            Ok(frame) => {
                assert_eq!(bytes_of(&[frame])[HEADER..], body);
                taken += 1;
            }
            Err(error) => malformed += u32::from(matches!(error, FrameError::Malformed(_))),
        }
    }
    assert!(taken > 10_000 && malformed > 10_000, "{taken} {malformed}");
}
