//! Colour conversion, scaling, mirroring and rotation.

use anyhow::Result;
use bytemuck::{cast_slice, cast_slice_mut};
use fast_image_resize::images::{Image, ImageRef};
use fast_image_resize::{FilterType, PixelType, ResizeAlg, ResizeOptions, Resizer};
use yuv::YuvPlanarImage;

use crate::media::{DisplayParams, Frame, Picture, Size};

#[derive(Default)]
pub struct Scaler {
    resizer: Resizer,
}

impl Scaler {
    /// Makes the largest upright and undistorted frame that fits in `bounds`.
    pub fn scale(&mut self, picture: &Picture, bounds: Size) -> Result<Frame> {
        let (coded, turns) = (picture.size(), picture.display.quarter_turns);
        let upright = picture.display.upright_size(coded).fit(bounds);
        let size = upright.turned(turns);
        let mut pixels = to_rgb(picture)?;
        if size != coded {
            let from =
                ImageRef::new(coded.width, coded.height, cast_slice(&pixels), PixelType::U8x4)?;
            let mut scaled = vec![0_u32; size.area()];
            let bytes = cast_slice_mut(&mut scaled);
            let mut to = Image::from_slice_u8(size.width, size.height, bytes, PixelType::U8x4)?;
            let bilinear = ResizeAlg::Convolution(FilterType::Bilinear);
            let options = ResizeOptions::new().resize_alg(bilinear).use_alpha(false);
            self.resizer.resize(&from, &mut to, &options)?;
            pixels = scaled;
        }
        if !picture.display.is_upright() {
            pixels = make_upright(pixels, size.width as usize, picture.display);
        }
        Ok(Frame { pts: picture.pts, size: upright, pixels })
    }
}

/// Mirrors and turns rows of `width` pixels.
pub fn make_upright<T: Copy>(mut pixels: Vec<T>, width: usize, display: DisplayParams) -> Vec<T> {
    if display.is_mirrored {
        pixels.chunks_exact_mut(width).for_each(<[T]>::reverse);
    }
    if display.quarter_turns == 0 { pixels } else { rotate(&pixels, width, display.quarter_turns) }
}

fn rotate<T: Copy>(pixels: &[T], width: usize, quarter_turns: u8) -> Vec<T> {
    let mut turned = Vec::with_capacity(pixels.len());
    let column = |x: usize| pixels.chunks_exact(width).map(move |row| row[x]);
    match quarter_turns {
        1 => (0..width).for_each(|x| turned.extend(column(x).rev())),
        2 => turned.extend(pixels.iter().rev()),
        3 => (0..width).rev().for_each(|x| turned.extend(column(x))),
        _ => turned.extend(pixels),
    }
    turned
}

fn to_rgb(picture: &Picture) -> Result<Vec<u32>> {
    let (Size { width, height }, DisplayParams { matrix, range, .. }) =
        (picture.size(), picture.display);
    let planes = YuvPlanarImage {
        y_plane: &picture.planes.y,
        y_stride: width,
        u_plane: &picture.planes.u,
        u_stride: width.div_ceil(2),
        v_plane: &picture.planes.v,
        v_stride: width.div_ceil(2),
        width,
        height,
    };
    let mut pixels = vec![0_u32; picture.size().area()];
    yuv::yuv420_to_bgra(&planes, cast_slice_mut(&mut pixels), width * 4, range, matrix)?;
    Ok(pixels)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rusty_h264_common::YuvFrame;
    use yuv::{YuvRange, YuvStandardMatrix};

    use super::*;

    /// Scales a plain 16x16 picture of pixels twice as wide as high, and compares its colour.
    fn check(matrix: YuvStandardMatrix, range: YuvRange, [y, u, v]: [u8; 3], rgb: [u8; 3]) {
        let display = DisplayParams { pixel_aspect: (2, 1), matrix, range, ..Default::default() };
        let planes =
            YuvFrame { width: 16, height: 16, y: vec![y; 256], u: vec![u; 64], v: vec![v; 64] };
        let picture = Picture { pts: Duration::ZERO, planes, display };
        let frame = Scaler::default().scale(&picture, Size { width: 40, height: 40 }).unwrap();

        assert_eq!((frame.size, frame.pixels.len()), (Size { width: 40, height: 20 }, 800));
        for [_, got @ ..] in frame.pixels.iter().map(|pixel| pixel.to_be_bytes()) {
            assert!(got.iter().zip(rgb).all(|(a, b)| a.abs_diff(b) <= 2), "{got:?} is not {rgb:?}");
        }
    }

    #[test]
    fn a_picture_that_lies_on_its_side_is_stood_up() {
        // The left half is white, and a clockwise turn takes that to the top.
        let y = (0..32 * 16).map(|at| if at % 32 < 16 { 235 } else { 16 }).collect();
        let planes = YuvFrame { y, ..YuvFrame::black(32, 16) };
        let display = DisplayParams { quarter_turns: 1, ..DisplayParams::default() };
        let picture = Picture { pts: Duration::ZERO, planes, display };
        let frame = Scaler::default().scale(&picture, Size { width: 64, height: 64 }).unwrap();
        assert_eq!(frame.size, Size { width: 32, height: 64 });
        let blue = |x: usize, y: usize| frame.pixels[y * 32 + x] as u8;
        assert!(blue(0, 0).min(blue(31, 20)) > 250 && blue(0, 44).max(blue(31, 63)) < 5);
    }

    #[test]
    fn a_picture_is_mirrored_before_it_is_turned() {
        let upright = |quarter_turns| {
            let display = DisplayParams { quarter_turns, is_mirrored: true, ..Default::default() };
            make_upright(vec![1, 2, 3, 4], 2, display)
        };
        assert_eq!(
            [0, 1, 2, 3].map(upright),
            [[2, 1, 4, 3], [4, 2, 3, 1], [3, 4, 1, 2], [1, 3, 2, 4]]
        );
    }

    #[test]
    fn colour_follows_the_matrix_and_the_range() {
        let three_quarters_red = [191, 0, 0];
        check(YuvStandardMatrix::Bt601, YuvRange::Limited, [65, 100, 212], three_quarters_red);
        check(YuvStandardMatrix::Bt709, YuvRange::Limited, [51, 109, 212], three_quarters_red);
        check(YuvStandardMatrix::Bt601, YuvRange::Full, [57, 96, 224], three_quarters_red);
    }
}
