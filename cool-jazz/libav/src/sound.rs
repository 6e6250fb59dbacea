use std::fmt;

use cool_jazz::Result;
use ffmpeg_next::format::{Sample, sample};
use ffmpeg_next::frame::Audio;

use crate::error::attempt;
use crate::format::AudioFormat;
use crate::sys::frame;

pub(crate) const INTERLEAVED: Sample = Sample::I16(sample::Type::Packed);

/// A block of decoded sound. Its clones share the samples.
pub struct Sound(pub(crate) Audio);

impl Sound {
    /// Copies interleaved samples.
    ///
    /// # Errors
    /// If there are none, or not as many for each channel.
    pub fn new(format: AudioFormat, samples: &[i16]) -> Result<Sound> {
        let channels = usize::from(format.check()?.channels);
        if samples.is_empty() || !samples.len().is_multiple_of(channels) {
            return Err(format!("{} samples do not fill {channels} channels", samples.len()).into());
        }
        let mut sound = Audio::empty();
        sound.set_format(INTERLEAVED);
        sound.set_rate(format.rate);
        sound.set_samples(samples.len() / channels);
        frame::set_default_layout(&mut sound, format.channels);
        attempt("cannot make a block of sound", || frame::allocate(&mut sound))?;
        sound.plane_mut(0).copy_from_slice(samples);
        Ok(Sound(sound))
    }

    /// Its rate and channels.
    pub fn format(&self) -> AudioFormat {
        AudioFormat { rate: self.0.rate(), channels: self.0.channels() }
    }

    /// Its samples, if they are 16-bit and interleaved. What a [`Resampler`](crate::Resampler) sends always is.
    pub fn samples(&self) -> Option<&[i16]> {
        (self.0.format() == INTERLEAVED).then(|| self.0.plane(0))
    }
}

impl AudioFormat {
    pub(crate) fn check(self) -> Result<AudioFormat> {
        match self {
            AudioFormat { rate: 1..=0x7fff_ffff, channels: 1..=64 } => Ok(self),
            AudioFormat { rate, channels } => {
                Err(format!("sound cannot have {channels} channels at {rate} Hz").into())
            }
        }
    }
}

impl Clone for Sound {
    fn clone(&self) -> Sound {
        Sound(frame::share(&self.0).into())
    }
}

impl fmt::Debug for Sound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Sound").field(&self.format()).field(&self.0.samples()).finish()
    }
}
