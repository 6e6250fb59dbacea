//! Adds the streams' sound up, a block at a time.

use std::collections::VecDeque;
use std::time::Duration;

use crate::media::{Block, PcmFormat, ResampledBlock};

/// The length of a block. One is written only when all of it fits in the device's buffer, so a
/// long one would leave little slack.
pub const PERIOD: Duration = Duration::from_millis(10);

pub struct Mixer {
    pcm: PcmFormat,
    /// Where the next block starts, in sample frames.
    next: u64,
    queues: Vec<StreamQueue>,
    /// How often a stream's sound has begun to come after its place was mixed.
    pub gaps: u64,
}

#[derive(Default)]
struct StreamQueue {
    sounds: VecDeque<ResampledBlock>,
    end: u64,
    is_over: bool,
    is_behind: bool,
}

impl Mixer {
    pub fn new(pcm: PcmFormat, streams: usize) -> Self {
        Self {
            pcm,
            next: 0,
            queues: (0..streams).map(|_| StreamQueue::default()).collect(),
            gaps: 0,
        }
    }

    /// Where the next block starts.
    pub fn position(&self) -> Duration {
        self.pcm.duration_of(self.next)
    }

    /// Where a stream overlaps itself, the newer sound wins.
    pub fn add(&mut self, sound: ResampledBlock) {
        let queue = &mut self.queues[sound.stream];
        queue.is_over = sound.is_last;
        if sound.samples.is_empty() {
            return;
        }
        self.gaps += u64::from(sound.at < self.next && !queue.is_behind);
        queue.is_behind = sound.at < self.next;
        queue.sounds.retain_mut(|old| {
            old.samples.truncate(self.pcm.samples_in(sound.at.saturating_sub(old.at)));
            !old.samples.is_empty()
        });
        queue.end = sound.at + self.pcm.frames_of(&sound.samples);
        queue.sounds.push_back(sound);
    }

    /// The next block, in which a stream that has not come is silent.
    pub fn take(&mut self) -> Block {
        self.mix(self.pcm.frames_in(PERIOD))
    }

    /// The next block that no stream can still add to. Silence in all of them is skipped.
    pub(crate) fn take_complete(&mut self) -> Option<Block> {
        let first =
            self.queues.iter().filter_map(|queue| queue.sounds.front()).map(|s| s.at).min()?;
        let going = self.queues.iter().filter(|queue| !queue.is_over).map(|queue| queue.end).min();
        let end = going.or(self.queues.iter().map(|queue| queue.end).max())?;
        self.next = self.next.max(first.min(end));
        (self.next < end).then(|| self.mix(self.pcm.frames_in(PERIOD).min(end - self.next)))
    }

    /// Whether every stream has ended.
    pub(crate) fn is_over(&self) -> bool {
        self.queues.iter().all(|queue| queue.is_over)
    }

    /// Forgets all sound, and goes on from `position`.
    pub(crate) fn seek(&mut self, position: Duration) {
        self.next = self.pcm.frames_in(position);
        self.queues.fill_with(StreamQueue::default);
    }

    fn mix(&mut self, frames: u64) -> Block {
        let (pcm, start, pts) = (self.pcm, self.next, self.position());
        self.next += frames;
        let mut sums = vec![0_i32; pcm.samples_in(frames)];
        for StreamQueue { sounds, .. } in &mut self.queues {
            for ResampledBlock { at, samples, .. } in sounds.iter().take_while(|s| s.at < self.next)
            {
                let sums = sums.iter_mut().skip(pcm.samples_in(at.saturating_sub(start)));
                let samples = samples.iter().skip(pcm.samples_in(start.saturating_sub(*at)));
                sums.zip(samples).for_each(|(sum, &sample)| *sum += i32::from(sample));
            }
            sounds.retain(|sound| sound.at + pcm.frames_of(&sound.samples) > self.next);
        }
        let clip = |sum: i32| sum.clamp(i16::MIN.into(), i16::MAX.into()) as i16;
        Block { pts, samples: sums.into_iter().map(clip).collect(), is_last: false }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two streams, in blocks of four samples.
    fn mixer(sounds: &[(usize, u64, &[i16])]) -> Mixer {
        let mut mixer = Mixer::new(PcmFormat { rate: 400, channels: 1 }, 2);
        sounds.iter().for_each(|&sound| add(&mut mixer, sound));
        mixer
    }

    fn add(mixer: &mut Mixer, (stream, at, samples): (usize, u64, &[i16])) {
        mixer.add(ResampledBlock { stream, at, samples: samples.to_vec(), is_last: false });
    }

    #[test]
    fn streams_add_up_in_their_places_and_clip() {
        let mut mixer = mixer(&[(0, 1, &[1, 2, 3, 30_000]), (1, 3, &[10, 30_000, 7])]);
        assert_eq!(
            [mixer.take().samples, mixer.take().samples],
            [[0, 1, 2, 13], [32_767, 7, 0, 0]]
        );
    }

    #[test]
    fn newer_sound_replaces_older_of_the_same_stream() {
        assert_eq!(mixer(&[(0, 0, &[1; 9]), (0, 2, &[2])]).take().samples, [1, 1, 2, 0]);
    }

    #[test]
    fn late_sound_is_one_gap_and_delays_nothing() {
        let mut mixer = mixer(&[]);
        mixer.take();
        add(&mut mixer, (0, 0, &[1, 2]));
        add(&mut mixer, (0, 2, &[3, 4, 5]));
        assert_eq!((mixer.take().samples, mixer.gaps), (vec![5, 0, 0, 0], 1));
    }

    #[test]
    fn without_pacing_the_slowest_stream_is_waited_for() {
        let mut mixer = mixer(&[(0, 1 << 40, &[1, 2, 3])]);
        assert!(mixer.take_complete().is_none());
        add(&mut mixer, (1, 1 << 40, &[10]));
        assert_eq!(mixer.take_complete().unwrap().samples, [11]);
        let end = |stream| ResampledBlock { stream, at: 0, samples: Vec::new(), is_last: true };
        (0..2).for_each(|stream| mixer.add(end(stream)));
        assert_eq!(mixer.take_complete().unwrap().samples, [2, 3]);
        assert!(mixer.take_complete().is_none());
    }
}
