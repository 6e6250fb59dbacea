//! The queue that turns decoding order into presentation order.

use std::time::Duration;

use crate::media::Picture;

/// No valid stream holds back more pictures than this.
const MAX_HELD: usize = 16;

/// A picture's place by the stream's own numbering: how often that was reset, then its picture order
/// count (POC).
type PictureOrder = (u64, i32);

pub(super) struct Reorder {
    /// In presentation order.
    held: Vec<(Picture, PictureOrder)>,
    reorder_frames: usize,
}

impl Reorder {
    pub(super) fn new(reorder_frames: usize) -> Self {
        Self { held: Vec::new(), reorder_frames }
    }

    pub(super) fn push(&mut self, picture: Picture, order: PictureOrder) {
        self.held.push((picture, order));
        self.held.sort_by_key(|(picture, _)| picture.pts);
        if self.reorder_frames > 0 {
            // The times are right, but on the wrong pictures.
            let times: Vec<_> = self.held.iter().map(|(picture, _)| picture.pts).collect();
            self.held.sort_by_key(|&(_, order)| order);
            self.held.iter_mut().zip(times).for_each(|((picture, _), pts)| picture.pts = pts);
        }
    }

    /// Takes the pictures that nothing still to come can precede.
    pub(super) fn take_ready(&mut self, next_dts: Option<Duration>) -> Vec<Picture> {
        let all_but = |count| self.held.len().saturating_sub(count);
        let count = next_dts.map_or(self.held.len(), |dts| {
            let due = self.held.partition_point(|(picture, _)| picture.pts <= dts);
            due.min(all_but(self.reorder_frames)).max(all_but(MAX_HELD))
        });
        self.held.drain(..count).map(|(picture, _)| picture).collect()
    }
}

#[cfg(test)]
mod tests {
    use rusty_h264_common::YuvFrame;

    use super::*;
    use crate::media::DisplayParams;

    /// Feeds pictures as (number, pts), a second apart. Gives the same pairs, as each step frees them.
    fn steps(reorder_frames: usize, pictures: &[(u8, u64)]) -> Vec<Vec<(u8, u64)>> {
        let mut queue = Reorder::new(reorder_frames);
        let step = |(count, &(number, pts)): (usize, &(u8, u64))| {
            let planes = YuvFrame { y: vec![number], ..YuvFrame::black(2, 2) };
            let picture = Picture {
                pts: Duration::from_secs(pts),
                planes,
                display: DisplayParams::default(),
            };
            queue.push(picture, (0, number.into()));
            let next_dts = (count < pictures.len()).then(|| Duration::from_secs(count as u64));
            queue.take_ready(next_dts).iter().map(|p| (p.planes.y[0], p.pts.as_secs())).collect()
        };
        (1..).zip(pictures).map(step).collect()
    }

    #[test]
    fn a_picture_leaves_as_soon_as_its_place_is_certain() {
        let expected = [vec![(0, 1)], vec![], vec![(1, 2)], vec![(2, 3), (3, 4)]];
        assert_eq!(steps(0, &[(0, 1), (3, 4), (1, 2), (2, 3)]), expected);
    }

    #[test]
    fn times_in_decoding_order_move_to_the_right_pictures() {
        let expected = [vec![], vec![(0, 0)], vec![(1, 1)], vec![(2, 2), (3, 3)]];
        assert_eq!(steps(1, &[(0, 0), (3, 1), (1, 2), (2, 3)]), expected);
    }

    #[test]
    fn wrong_times_cannot_fill_memory() {
        assert_eq!(steps(0, &[(0, 1000); 100]).last().unwrap().len(), MAX_HELD + 1);
    }
}
