//! Turns a decoder's samples into 16-bit mono or stereo.

use std::f32::consts::FRAC_1_SQRT_2;

use symphonia::core::audio::{Channels, Position};

/// Mixes interleaved samples down or up to `count` channels, which is one or two.
pub(super) fn remix(samples: &[f32], from: &Channels, count: u16) -> Vec<i16> {
    if from.count() == usize::from(count) {
        return samples.iter().copied().map(from_float).collect();
    }
    let gains = stereo_gains(from);
    let mut mixed = Vec::with_capacity(samples.len() / gains.len() * usize::from(count));
    for frame in samples.chunks_exact(gains.len()) {
        let side = |side: usize| frame.iter().zip(&gains).map(|(it, gain)| it * gain[side]).sum();
        let (left, right): (f32, f32) = (side(0), side(1));
        match count {
            1 => mixed.push(from_float((left + right) / 2.0)),
            _ => mixed.extend([left, right].map(from_float)),
        }
    }
    mixed
}

/// Symphonia's own conversion truncates.
pub(super) fn from_float(sample: f32) -> i16 {
    (sample * 32768.0).round_ties_even() as i16
}

/// How much of each channel goes left and right: the usual downmix, scaled so that it cannot clip.
fn stereo_gains(channels: &Channels) -> Vec<[f32; 2]> {
    let gains: Vec<_> = match positions(channels) {
        Some(positions) => positions.iter().map(gain).collect(),
        None => vec![[1.0; 2]; channels.count().max(1)],
    };
    let sum = |side: usize| gains.iter().map(|gain| gain[side]).sum::<f32>();
    let scale = sum(0).max(sum(1)).max(f32::MIN_POSITIVE);
    gains.iter().map(|gain| gain.map(|it| it / scale)).collect()
}

/// Where a file only counts its channels, they are taken to have the usual layout.
fn positions(channels: &Channels) -> Option<Position> {
    let front = Position::FRONT_LEFT | Position::FRONT_RIGHT | Position::FRONT_CENTER;
    let sides = Position::SIDE_LEFT | Position::SIDE_RIGHT;
    let rear = Position::REAR_LEFT | Position::REAR_RIGHT;
    match (channels, channels.count()) {
        (_, 0 | 1) => None,
        (Channels::Positioned(positions), _) => Some(*positions),
        (Channels::Discrete(_), count @ (2 | 3 | 6)) => Position::from_count(count as u32),
        (Channels::Discrete(_), 4) => Some(front | Position::REAR_CENTER),
        (Channels::Discrete(_), 5) => Some(front | rear),
        (Channels::Discrete(_), 7) => Some(front | Position::LFE1 | Position::REAR_CENTER | sides),
        (Channels::Discrete(_), 8) => Some(front | Position::LFE1 | rear | sides),
        _ => None,
    }
}

fn gain(position: Position) -> [f32; 2] {
    use Position as P;
    match position {
        P::FRONT_LEFT | P::FRONT_LEFT_CENTER => [1.0, 0.0],
        P::FRONT_RIGHT | P::FRONT_RIGHT_CENTER => [0.0, 1.0],
        P::FRONT_CENTER => [FRAC_1_SQRT_2; 2],
        P::SIDE_LEFT | P::REAR_LEFT | P::TOP_FRONT_LEFT | P::TOP_REAR_LEFT => [FRAC_1_SQRT_2, 0.0],
        P::SIDE_RIGHT | P::REAR_RIGHT | P::TOP_FRONT_RIGHT | P::TOP_REAR_RIGHT => {
            [0.0, FRAC_1_SQRT_2]
        }
        P::LFE1 | P::LFE2 => [0.0; 2],
        _ => [0.5; 2],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_channel_of_surround_sound_goes_to_its_side() {
        let alone = |channel| {
            let frame: Vec<_> = (0..6).map(|it| if it == channel { 0.5 } else { 0.0 }).collect();
            remix(&frame, &Channels::Discrete(6), 2)
        };
        let expected = [[6786, 0], [0, 6786], [4799, 4799], [0, 0], [4799, 0], [0, 4799]];
        assert_eq!([0, 1, 2, 3, 4, 5].map(alone), expected);
    }

    #[test]
    fn mono_and_stereo_keep_their_level() {
        assert_eq!(remix(&[0.25], &Channels::Discrete(1), 2), [8192, 8192]);
        assert_eq!(remix(&[0.5, 0.0], &Channels::Discrete(2), 1), [8192]);
    }
}
