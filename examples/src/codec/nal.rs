//! What can be told of an H.264 picture from the first bytes of its NAL units.

use rusty_h264_common::nal::split_annex_b;

pub(crate) const START_CODE: [u8; 4] = [0, 0, 0, 1];

const SLICE: u8 = 1;
pub(super) const IDR_SLICE: u8 = 5;
const SEI: u8 = 6;
const SPS: u8 = 7;
const PPS: u8 = 8;
const RECOVERY_POINT: u8 = 6;

/// The type in a unit's first byte.
pub(crate) fn unit_type(unit: &[u8]) -> u8 {
    unit.first().map_or(0, |header| header & 0x1f)
}

/// Makes units into an Annex B stream.
pub(crate) fn join(units: impl IntoIterator<Item: AsRef<[u8]>>) -> Vec<u8> {
    units.into_iter().flat_map(|unit| [&START_CODE, unit.as_ref()].concat()).collect()
}

/// Replaces the length before each unit with a start code. A wrong length ends the units, and a
/// sample that it leaves with no slice comes out empty.
pub(crate) fn to_annex_b(mut sample: &[u8], length_size: usize) -> Vec<u8> {
    let mut stream = Vec::with_capacity(sample.len());
    while let Some(length) = sample.split_off(..length_size) {
        let length = length.iter().fold(0, |length, &byte| length << 8 | usize::from(byte));
        match sample.split_off(..length) {
            Some([]) => {}
            Some(unit) => {
                stream.extend_from_slice(&START_CODE);
                stream.extend_from_slice(unit);
            }
            None if first_slice(&stream).is_some() => break,
            None => return Vec::new(),
        }
    }
    stream
}

pub(crate) fn find_sps(stream: &[u8]) -> Option<&[u8]> {
    split_annex_b(stream).into_iter().find(|unit| unit_type(unit) == SPS)
}

pub(super) fn find_pps(stream: &[u8]) -> Option<&[u8]> {
    split_annex_b(stream).into_iter().find(|unit| unit_type(unit) == PPS)
}

pub(crate) fn parameter_sets(picture: &[u8]) -> Vec<u8> {
    let units = split_annex_b(picture).into_iter();
    join(units.filter(|unit| matches!(unit_type(unit), SPS | PPS)))
}

/// Whether later pictures may refer to this one.
pub(crate) fn is_reference(picture: &[u8]) -> bool {
    first_slice(picture).is_none_or(|slice| slice[0] & 0x60 != 0)
}

/// Whether the first slice covers the top left corner. `None` if there is no slice.
pub(crate) fn has_first_macroblock(picture: &[u8]) -> Option<bool> {
    first_slice(picture).map(|slice| slice.get(1).is_some_and(|&byte| byte >= 0x80))
}

/// Whether decoding can start here: at an IDR picture, or at the intra picture of an open group.
pub(crate) fn is_key(picture: &[u8]) -> bool {
    let is_recovery = |unit: &&[u8]| unit_type(unit) == SEI && unit.get(1) == Some(&RECOVERY_POINT);
    match first_slice(picture) {
        Some(slice) if unit_type(slice) == IDR_SLICE => true,
        // Macroblock 0 and slice type 2 or 7, in Exp-Golomb codes.
        Some([_, 0b1011_0000..=0b1011_1111 | 0b1000_1000, ..]) => {
            split_annex_b(picture).iter().any(is_recovery)
        }
        _ => false,
    }
}

/// The stream from its first slice on. Looking no further keeps this cheap for a large picture.
pub(super) fn first_slice(picture: &[u8]) -> Option<&[u8]> {
    let is_slice =
        |w: &[u8]| w[..3] == START_CODE[1..] && matches!(unit_type(&w[3..]), SLICE | IDR_SLICE);
    picture.windows(4).position(is_slice).map(|at| &picture[at + 3..])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_of_any_size_become_start_codes() {
        let expected = [0, 0, 0, 1, 7, 8, 0, 0, 0, 1, 9];
        assert_eq!(to_annex_b(&[2, 7, 8, 1, 9], 1), expected);
        assert_eq!(to_annex_b(&[0, 2, 7, 8, 0, 1, 9], 2), expected);
    }

    #[test]
    fn a_wrong_length_keeps_the_slices_before_it() {
        assert_eq!(to_annex_b(&[2, 0x41, 8, 0, 0, 9, 1], 1), [0, 0, 0, 1, 0x41, 8]);
        assert!(to_annex_b(&[1, 6, 9, 1], 1).is_empty() && to_annex_b(&[0; 8], 4).is_empty());
    }

    #[test]
    fn an_intra_picture_is_a_key_frame_only_at_a_recovery_point() {
        let (recovery, intra, predicted) = ([0x06, 0x06], [0x41, 0x88], [0x41, 0x9a]);
        assert!(is_key(&join([[0x65, 0x88]])) && is_key(&join([recovery, intra])));
        assert!(!is_key(&join([intra])) && !is_key(&join([recovery, predicted])));
    }
}
