//! The clip that plays when no file is given: a row of balls, each sounding a note as it lands.

use std::f32::consts::TAU;
use std::time::Duration;

use anyhow::Result;
use rusty_h264_common::YuvFrame;
use rusty_h264_encoder::{Encoder, EncoderConfig};

use super::Clip;
use super::indexed::in_memory;
use crate::media::{AudioCodec, AudioFormat, PcmFormat};

const WIDTH: usize = 640;
const HEIGHT: usize = 360;
const FLOOR: usize = 290;
const FRAME_RATE: u32 = 30;
const FRAMES: u32 = 4 * FRAME_RATE;
const SAMPLE_RATE: u32 = 48_000;

/// D minor ninth, up and down, in semitones from A.
const NOTES: [f32; 8] = [-7.0, -4.0, 0.0, 3.0, 7.0, 5.0, 3.0, 0.0];
/// The seconds in which every ball lands once.
const BAR: f32 = 2.0;

/// Makes the clip. Its video is real H.264, so the whole pipeline has work to do.
pub(crate) fn make() -> Result<Clip> {
    let mut config = EncoderConfig::baseline(WIDTH, HEIGHT);
    (config.qp, config.gop_size) = (20, FRAME_RATE);
    let mut encoder = Encoder::new(config)?;
    let coded = (0..FRAMES).map(|frame| encoder.try_encode(&draw(frame)));
    let coded = coded.collect::<Result<Vec<_>, _>>()?;
    let pcm = PcmFormat { rate: SAMPLE_RATE, channels: 1 };
    let sound = (AudioFormat { codec: AudioCodec::L16, pcm }, (0..FRAMES).map(sound).collect());
    in_memory(coded, sound, Duration::from_secs(1) / FRAME_RATE, 1)
}

/// The seconds since a ball last landed.
fn since_landing(ball: usize, seconds: f32) -> f32 {
    (seconds - BAR * ball as f32 / NOTES.len() as f32).rem_euclid(BAR)
}

fn draw(frame: u32) -> YuvFrame {
    let mut image = YuvFrame::black(WIDTH, HEIGHT);
    for (row, luma) in image.y.chunks_mut(WIDTH).enumerate() {
        luma.fill(if row < FLOOR { 22 + (row / 8) as u8 } else { 26 });
    }
    image.u.fill(146);
    image.v.fill(124);
    for ball in 0..NOTES.len() {
        let age = since_landing(ball, frame as f32 / FRAME_RATE as f32);
        let (glow, flight) = ((-3.0 * age).exp(), age / BAR);
        let radius = 18.0 + 8.0 * glow;
        let x = (ball + 1) as f32 * WIDTH as f32 / (NOTES.len() + 1) as f32;
        let y = FLOOR as f32 - radius - 4.0 * flight * (1.0 - flight) * 220.0;
        let (sin, cos) = (TAU * ball as f32 / NOTES.len() as f32).sin_cos();
        let colour = [150.0 + 70.0 * glow, 128.0 + 52.0 * cos, 128.0 + 52.0 * sin];
        disc(&mut image.y, WIDTH, [x, y, radius], colour[0]);
        disc(&mut image.u, WIDTH / 2, [x / 2.0, y / 2.0, radius / 2.0], colour[1]);
        disc(&mut image.v, WIDTH / 2, [x / 2.0, y / 2.0, radius / 2.0], colour[2]);
    }
    image
}

fn disc(plane: &mut [u8], stride: usize, [x, y, radius]: [f32; 3], value: f32) {
    for row in (y - radius) as usize..=(y + radius) as usize {
        for column in (x - radius) as usize..=(x + radius) as usize {
            let distance = (column as f32 + 0.5 - x).hypot(row as f32 + 0.5 - y);
            let cover = (radius - distance).clamp(0.0, 1.0);
            let pixel = &mut plane[row * stride + column];
            *pixel = (f32::from(*pixel) * (1.0 - cover) + value * cover).round() as u8;
        }
    }
}

fn sound(frame: u32) -> Vec<u8> {
    let length = SAMPLE_RATE / FRAME_RATE;
    let pitches = NOTES.map(|note| 440.0 * (note / 12.0).exp2());
    let sample = |number: u32| {
        let seconds = number as f32 / SAMPLE_RATE as f32;
        let ring = |(ball, pitch): (usize, &f32)| {
            let age = since_landing(ball, seconds);
            (age * 200.0).min(1.0) * (-5.0 * age).exp() * (TAU * pitch * age).sin()
        };
        let fade = (((FRAMES * length - number) as f32) / 4800.0).min(1.0);
        (pitches.iter().enumerate().map(ring).sum::<f32>() * fade * 5000.0) as i16
    };
    (frame * length..(frame + 1) * length).flat_map(|number| sample(number).to_be_bytes()).collect()
}
