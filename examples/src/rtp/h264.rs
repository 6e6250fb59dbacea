//! Puts H.264 pictures together (RFC 6184): from single units, STAP-A and FU-A.

use std::mem::take;
use std::time::Duration;

use super::{AccessUnit, Depayloader, Fragment};
use crate::codec::nal::{self, START_CODE};

const STAP_A: u8 = 24;
const FU_A: u8 = 28;
const FU_START: u8 = 0x80;
const FU_END: u8 = 0x40;
const MAX_PICTURE_BYTES: usize = 1 << 24;

#[derive(Default)]
pub(super) struct H264Depayloader {
    /// The picture so far, as Annex B, with its timestamp and its time.
    data: Vec<u8>,
    times: Option<(u32, Duration)>,
    /// Whether the last unit in it lacks pieces.
    is_unfinished: bool,
    /// Whether it is known to lack something.
    is_broken: bool,
    follows_loss: bool,
}

impl Depayloader for H264Depayloader {
    fn push(&mut self, fragment: Fragment) -> Option<Vec<AccessUnit>> {
        let mut whole = Vec::new();
        // Not every sender marks the end of a picture.
        if self.times.is_some_and(|(timestamp, _)| timestamp != fragment.timestamp) {
            whole.extend(self.finish());
        }
        self.times.get_or_insert((fragment.timestamp, fragment.pts));
        if self.append(&fragment.payload).is_none() {
            self.mark_loss();
            return None;
        }
        if fragment.has_marker {
            whole.extend(self.finish());
        }
        Some(whole)
    }

    fn mark_loss(&mut self) {
        *self = Self { follows_loss: true, ..Self::default() };
    }
}

impl H264Depayloader {
    fn append(&mut self, payload: &[u8]) -> Option<()> {
        let (&header, mut rest) = payload.split_first()?;
        let was_unfinished = take(&mut self.is_unfinished);
        let mut continues = false;
        match nal::unit_type(payload) {
            _ if header >= 0x80 || self.data.len() > MAX_PICTURE_BYTES => return None,
            1..STAP_A => self.add(payload),
            STAP_A if !rest.is_empty() => {
                while !rest.is_empty() {
                    let length = u16::from_be_bytes(rest.split_off(..2)?.try_into().ok()?);
                    self.add(rest.split_off(..length.into()).filter(|unit| !unit.is_empty())?);
                }
            }
            FU_A => {
                let flags = *rest.split_off_first()?;
                continues = flags & FU_START == 0;
                if !continues {
                    self.add(&[header & 0xe0 | flags & 0x1f]);
                }
                self.data.extend_from_slice(rest);
                self.is_unfinished = flags & FU_END == 0;
            }
            _ => return None,
        }
        self.is_broken |= continues != was_unfinished;
        Some(())
    }

    fn add(&mut self, unit: &[u8]) {
        self.data.extend_from_slice(&START_CODE);
        self.data.extend_from_slice(unit);
    }

    fn finish(&mut self) -> Option<AccessUnit> {
        let (_, pts) = self.times.take()?;
        let has_first_macroblock = nal::has_first_macroblock(&self.data);
        if self.is_broken || self.is_unfinished || has_first_macroblock == Some(false) {
            self.mark_loss();
            return None;
        }
        // Parameter sets that come by themselves stay, to go with the next picture.
        has_first_macroblock?;
        Some(AccessUnit {
            data: take(&mut self.data),
            pts,
            follows_loss: take(&mut self.follows_loss),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rtp::fragment;

    const SETS: &[u8] = &[STAP_A, 0, 2, 0x67, 1, 0, 2, 0x68, 2];
    const FIRST: &[u8] = &[0x7c, 0x85, 0x88];
    const LAST: &[u8] = &[0x7c, 0x45, 9];
    const SINGLE: &[u8] = &[0x41, 0x9a];
    const SECOND_SLICE: &[u8] = &[0x41, 0x20];
    const LOST: &[u8] = &[];

    /// Feeds (timestamp, marker, payload), and gives each picture and whether it follows a loss.
    fn assemble(fragments: &[(u32, bool, &[u8])]) -> Vec<(Vec<u8>, bool)> {
        let (mut depayloader, mut units) = (H264Depayloader::default(), Vec::new());
        for &(timestamp, has_marker, payload) in fragments {
            match payload {
                LOST => depayloader.mark_loss(),
                _ => units
                    .extend(depayloader.push(fragment(timestamp, has_marker, payload)).unwrap()),
            }
        }
        units.into_iter().map(|unit| (unit.data, unit.follows_loss)).collect()
    }

    #[test]
    fn a_picture_ends_at_the_marker_or_at_a_new_timestamp() {
        let key = nal::join([&[0x67, 1][..], &[0x68, 2], &[0x65, 0x88, 9]]);
        let fragments = [(0, true, SETS), (1, false, FIRST), (1, false, LAST), (2, true, SINGLE)];
        assert_eq!(assemble(&fragments), [(key, false), (nal::join([SINGLE]), false)]);
    }

    #[test]
    fn no_picture_that_lacks_a_part_gets_through() {
        for broken in [
            &[(0, false, LOST), (0, true, LAST)][..],
            &[(0, false, FIRST), (0, false, LOST), (0, true, LAST)],
            &[(0, false, FIRST), (0, true, LOST)],
            &[(0, true, FIRST)],
            &[(0, false, FIRST), (0, true, SECOND_SLICE)],
            &[(0, false, LOST), (0, true, SECOND_SLICE)],
        ] {
            let fragments = [broken, &[(1, true, SINGLE)]].concat();
            assert_eq!(assemble(&fragments), [(nal::join([SINGLE]), true)], "{broken:?}");
        }
    }

    #[test]
    fn malformed_payloads_are_refused() {
        let aggregates = [&SETS[..1], &SETS[..2], &SETS[..8], &[STAP_A, 0, 0]];
        for payload in aggregates.into_iter().chain([&[][..], &[0], &[0xc1, 1], &[FU_A], &[29, 1]])
        {
            assert_eq!(
                H264Depayloader::default().push(fragment(0, true, payload)),
                None,
                "{payload:?}"
            );
        }
    }
}
