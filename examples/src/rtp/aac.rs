//! Takes AAC frames out of RTP payloads (RFC 3640, mode AAC-hbr).

use std::mem::take;
use std::time::Duration;

use super::{AccessUnit, Depayloader, Fragment};

pub(super) struct AacDepayloader {
    period: Duration,
    /// The start of a frame that is too large for one datagram, and its timestamp.
    pieces: Vec<u8>,
    timestamp: u32,
}

impl AacDepayloader {
    pub(super) fn new(period: Duration) -> Self {
        Self { period, pieces: Vec::new(), timestamp: 0 }
    }
}

impl Depayloader for AacDepayloader {
    /// A payload is the length of its headers in bits, a 16-bit header a frame, and the frames.
    fn push(
        &mut self,
        Fragment { payload, pts, timestamp, .. }: Fragment,
    ) -> Option<Vec<AccessUnit>> {
        let (&bits, mut rest) = payload.split_first_chunk()?;
        let bits = Some(usize::from(u16::from_be_bytes(bits))).filter(|&b| b > 0 && b % 16 == 0)?;
        let headers = rest.split_off(..bits / 8)?.as_chunks().0;
        let size = |header: &[u8; 2]| usize::from(u16::from_be_bytes(*header) >> 3);
        let unit = |number, data| AccessUnit {
            data,
            pts: pts + self.period * number,
            follows_loss: false,
        };

        let mut pieces = take(&mut self.pieces);
        if let [header] = headers
            && size(header) > rest.len()
        {
            pieces.retain(|_| timestamp == self.timestamp);
            pieces.extend_from_slice(rest);
            if pieces.len() >= size(header) {
                return (pieces.len() == size(header)).then(|| vec![unit(0, pieces)]);
            }
            (self.pieces, self.timestamp) = (pieces, timestamp);
            return Some(Vec::new());
        }
        let frames = (0..).zip(headers).map(|(number, header)| {
            rest.split_off(..size(header)).map(|frame| unit(number, frame.to_vec()))
        });
        frames.collect()
    }

    fn mark_loss(&mut self) {
        self.pieces.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rtp::fragment;

    #[test]
    fn frames_are_split_joined_or_refused() {
        let mut depayloader = AacDepayloader::new(Duration::from_secs(1));
        let mut push = |timestamp, payload: &[u8]| {
            let units = depayloader.push(fragment(timestamp, true, payload))?.into_iter();
            Some(units.map(|unit| (unit.pts.as_secs(), unit.data)).collect::<Vec<_>>())
        };
        let two = [0, 32, 0, 1 << 3, 0, 2 << 3, 7, 8, 9];
        assert_eq!(push(5, &two), Some(vec![(5, vec![7]), (6, vec![8, 9])]));
        assert_eq!(push(7, &[0, 16, 0, 3 << 3, 1, 2]), Some(vec![]));
        assert_eq!(push(7, &[0, 16, 0, 3 << 3, 3]), Some(vec![(7, vec![1, 2, 3])]));
        for malformed in [&two[..1], &two[..4], &two[..8], &[0, 0], &[0, 13, 0, 8, 1]] {
            assert_eq!(push(8, malformed), None, "{malformed:?}");
        }
    }
}
