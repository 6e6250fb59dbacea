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
    /// The planes with fewer rows, and their pixels. They are kept to save clearing them.
    shorter: [Vec<u8>; 3],
    rgb: Vec<u32>,
}

impl Scaler {
    /// Makes the largest upright and undistorted frame that fits in `bounds`.
    pub fn scale(&mut self, picture: &Picture, bounds: Size) -> Result<Frame> {
        let (coded, turns) = (picture.size(), picture.display.quarter_turns);
        let upright = picture.display.upright_size(coded).fit(bounds);
        let size = upright.turned(turns);
        let Self { resizer, shorter, rgb } = self;
        let mut planes = [&picture.planes.y, &picture.planes.u, &picture.planes.v];
        let mut rows = coded;
        // Rows cost less to drop before the conversion, where any four samples can pass for a pixel.
        if size.height < coded.height && coded.width.is_multiple_of(8) {
            rows.height = size.height;
            for ((from, to), step) in planes.into_iter().zip(&mut *shorter).zip([1, 2, 2]) {
                let [before, after] = [coded, rows].map(|it| Size {
                    width: it.width / step / 4,
                    height: it.height.div_ceil(step),
                });
                to.resize(4 * after.area(), 0);
                resize(resizer, (from, before), (to, after))?;
            }
            planes = shorter.each_ref();
        }
        let mut pixels = vec![0_u32; size.area()];
        if size == rows {
            to_rgb(planes, rows, picture.display, &mut pixels)?;
        } else {
            rgb.resize(rows.area(), 0);
            to_rgb(planes, rows, picture.display, rgb)?;
            resize(resizer, (cast_slice(rgb), rows), (cast_slice_mut(&mut pixels), size))?;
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

fn resize(resizer: &mut Resizer, from: (&[u8], Size), to: (&mut [u8], Size)) -> Result<()> {
    let from = ImageRef::new(from.1.width, from.1.height, from.0, PixelType::U8x4)?;
    let mut to = Image::from_slice_u8(to.1.width, to.1.height, to.0, PixelType::U8x4)?;
    let bilinear = ResizeAlg::Convolution(FilterType::Bilinear);
    let options = ResizeOptions::new().resize_alg(bilinear).use_alpha(false);
    Ok(resizer.resize(&from, &mut to, &options)?)
}

fn to_rgb(
    [y, u, v]: [&Vec<u8>; 3],
    Size { width, height }: Size,
    DisplayParams { matrix, range, .. }: DisplayParams,
    pixels: &mut [u32],
) -> Result<()> {
    let planes = YuvPlanarImage {
        y_plane: y,
        y_stride: width,
        u_plane: u,
        u_stride: width.div_ceil(2),
        v_plane: v,
        v_stride: width.div_ceil(2),
        width,
        height,
    };
    Ok(yuv::yuv420_to_bgra(&planes, cast_slice_mut(pixels), width * 4, range, matrix)?)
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
    fn a_picture_that_shrinks_keeps_each_colour_in_its_place() {
        // The top left quarter is red, and the rest is black.
        let quarter = |side: usize, inside: u8, outside: u8| {
            let is_inside = |at: usize| at % side < side / 2 && at / side < side / 2;
            (0..side * side).map(|at| if is_inside(at) { inside } else { outside }).collect()
        };
        let (y, u, v) = (quarter(64, 65, 16), quarter(32, 100, 128), quarter(32, 212, 128));
        let planes = YuvFrame { width: 64, height: 64, y, u, v };
        let picture = Picture { pts: Duration::ZERO, planes, display: DisplayParams::default() };
        let mut scaler = Scaler::default();
        for side in [40, 21] {
            let frame = scaler.scale(&picture, Size { width: side, height: side }).unwrap();
            let red = |(x, y): (u32, u32)| (frame.pixels[(y * side + x) as usize] >> 16) as u8;
            let (near, far) = (side / 2 - 3, side - 1);
            assert!([(0, 0), (near, near)].map(red).iter().all(|it| it.abs_diff(191) <= 2));
            assert!([(far, 0), (0, far), (far, far)].map(red).iter().all(|&it| it <= 2));
        }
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
