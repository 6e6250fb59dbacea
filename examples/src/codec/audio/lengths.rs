//! Finds how long each packet is, for a container that does not say.

use std::collections::HashMap;

use anyhow::Result;
use symphonia::core::codecs::audio::well_known::CODEC_ID_VORBIS;

use super::backend::Backend;
use super::describe::{fixed_block, parameters};
use crate::media::AudioFormat;

/// Decodes one packet of each kind, and takes the others to be as long.
pub(crate) struct Lengths {
    backend: Backend,
    fixed_block: Option<(u32, u32)>,
    /// A Vorbis packet's first byte gives its window. Other codecs have one length throughout.
    is_vorbis: bool,
    by_first_byte: HashMap<u8, u64>,
    previous: Option<u64>,
}

impl Lengths {
    pub(crate) fn new(format: &AudioFormat) -> Result<Self> {
        let parameters = parameters(format);
        Ok(Self {
            is_vorbis: parameters.codec == CODEC_ID_VORBIS,
            backend: Backend::new(parameters)?,
            fixed_block: fixed_block(format),
            by_first_byte: HashMap::new(),
            previous: None,
        })
    }

    /// The sample frames in the next packet of the track.
    pub(crate) fn next(
        &mut self,
        size: u32,
        first_byte: u8,
        read: impl FnOnce() -> Result<Vec<u8>>,
    ) -> u64 {
        if let Some((frames, bytes)) = self.fixed_block {
            return u64::from(size / bytes) * u64::from(frames);
        }
        let kind = if self.is_vorbis { first_byte } else { 0 };
        let known = self.by_first_byte.get(&kind).copied();
        let Some(own) = known.or_else(|| self.measure(&read().ok()?)) else {
            return self.previous.unwrap_or(0);
        };
        self.by_first_byte.insert(kind, own);
        // A packet's sound runs from the middle of the window before to the middle of its own.
        (self.previous.replace(own).unwrap_or(own) + own) / 2
    }

    /// The first decoding gives the second a window of its own size to overlap.
    fn measure(&mut self, data: &[u8]) -> Option<u64> {
        self.backend.decode(data).ok()?;
        Some(self.backend.decode(data).ok()?.frames() as u64)
    }
}
