//! Divides the window among the streams.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::media::{Frame, Size};

/// A window opens at the size of its videos, or at this if that is larger.
const MAX_OPENING_SIZE: Size = Size { width: 1280, height: 720 };

/// A grid of equal tiles. Its size follows the window, if there is one.
#[derive(Clone)]
pub struct Viewport {
    size: Arc<AtomicU64>,
    columns: u32,
    rows: u32,
}

impl Viewport {
    pub fn for_videos(sizes: &[Size]) -> Self {
        let count = sizes.len().max(1) as u32;
        let columns = (count - 1).isqrt() + 1;
        let viewport = Self { size: Arc::default(), columns, rows: count.div_ceil(columns) };
        let largest = |side: fn(&Size) -> u32| sizes.iter().map(side).max().unwrap_or(1);
        let size = Size {
            width: largest(|size| size.width).saturating_mul(columns),
            height: largest(|size| size.height).saturating_mul(viewport.rows),
        };
        let shrunk = size.fit(MAX_OPENING_SIZE);
        viewport.set(if shrunk.area() < size.area() { shrunk } else { size });
        viewport
    }

    /// The size that frames should fit in.
    pub fn tile(&self) -> Size {
        let Size { width, height } = self.size();
        Size { width: width / self.columns, height: height / self.rows }
    }

    pub(crate) fn size(&self) -> Size {
        let packed = self.size.load(Ordering::Relaxed);
        Size { width: (packed >> 32) as u32, height: packed as u32 }
    }

    fn set(&self, size: Size) {
        let (width, height) = (size.width.max(self.columns), size.height.max(self.rows));
        self.size.store(u64::from(width) << 32 | u64::from(height), Ordering::Relaxed);
    }
}

/// The window's picture: the latest frame of each stream, in the middle of its tile.
pub(crate) struct Canvas {
    viewport: Viewport,
    pixels: Vec<u32>,
    frames: Vec<Option<Frame>>,
}

impl Canvas {
    pub(crate) fn new(viewport: Viewport) -> Self {
        let frames = (0..viewport.columns * viewport.rows).map(|_| None).collect();
        Self { pixels: vec![0; viewport.size().area()], viewport, frames }
    }

    pub(crate) fn picture(&self) -> (Size, &[u32]) {
        (self.viewport.size(), &self.pixels)
    }

    pub(crate) fn put(&mut self, tile: usize, frame: Frame) {
        let size = frame.size;
        match self.frames[tile].replace(frame) {
            Some(old) if old.size != size => self.repaint(),
            _ => self.paint(tile),
        }
    }

    pub(crate) fn resize(&mut self, size: Size) {
        if size != self.viewport.size() {
            self.viewport.set(size);
            self.repaint();
        }
    }

    fn repaint(&mut self) {
        self.pixels = vec![0; self.viewport.size().area()];
        (0..self.frames.len()).for_each(|tile| self.paint(tile));
    }

    /// A frame that was scaled for a larger window is cropped.
    fn paint(&mut self, tile: usize) {
        let Some(Frame { size, pixels, .. }) = &self.frames[tile] else { return };
        let (bounds, columns) = (self.viewport.tile(), self.viewport.columns);
        let (width, height) = (size.width.min(bounds.width), size.height.min(bounds.height));
        let left = tile as u32 % columns * bounds.width + (bounds.width - width) / 2;
        let top = tile as u32 / columns * bounds.height + (bounds.height - height) / 2;
        let rows = self.pixels.chunks_mut(self.viewport.size().width as usize).skip(top as usize);
        for (to, from) in rows.zip(pixels.chunks(size.width as usize)).take(height as usize) {
            to[left as usize..][..width as usize].copy_from_slice(&from[..width as usize]);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn size(width: u32, height: u32) -> Size {
        Size { width, height }
    }

    #[test]
    fn the_grid_is_about_square_and_fits_the_screen() {
        let tile = |count| Viewport::for_videos(&vec![size(1920, 1080); count]).tile();
        let expected = [size(1280, 720), size(640, 360), size(640, 360), size(426, 240)];
        assert_eq!([1, 2, 4, 5].map(tile), expected);
    }

    #[test]
    fn frames_are_centred_in_their_tiles_and_leave_nothing_behind() {
        let mut canvas = Canvas::new(Viewport::for_videos(&[size(3, 1); 3]));
        for (tile, width) in [(0, 3), (1, 1), (2, 9), (0, 1)] {
            let pixels = vec![tile as u32 + 1; width as usize];
            canvas.put(tile, Frame { pts: Duration::ZERO, size: size(width, 1), pixels });
        }
        assert_eq!(canvas.picture().1, [0, 1, 0, 0, 2, 0, 3, 3, 3, 0, 0, 0]);
        canvas.resize(size(1, 1));
        assert_eq!(canvas.picture(), (size(2, 2), &[1, 2, 3, 0][..]));
    }
}
