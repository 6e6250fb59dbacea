//! Chooses the tracks to play, and says what is left out.

use std::path::Path;

use anyhow::{Error, Result, bail};

use super::advice::libav_command;
use super::{Clip, Track};
use crate::codec::Unsupported;
use crate::media::{AudioFormat, VideoFormat};

/// The track of one kind that plays, if any does.
pub(crate) struct Choice<T> {
    pub(super) track: Option<T>,
    /// Why the first candidate does not.
    pub(super) refusal: Option<Error>,
}

/// What a reader has found in a file.
pub(super) struct Contents {
    pub(super) video: Choice<Track<VideoFormat>>,
    pub(super) audio: Choice<Track<AudioFormat>>,
    /// Whether a part of the file is missing or had to be stepped over.
    pub(super) is_damaged: bool,
}

/// Takes the first candidate that can be played.
pub(crate) fn choose<T>(candidates: impl IntoIterator<Item = Result<T>>) -> Choice<T> {
    let mut refusal = None;
    let mut candidates = candidates.into_iter();
    let track = candidates.find_map(|it| it.map_err(|why| _ = refusal.get_or_insert(why)).ok());
    Choice { track, refusal }
}

impl<T> Choice<T> {
    pub(super) fn map<U>(self, change: impl FnOnce(T) -> U) -> Choice<U> {
        Choice { track: self.track.map(change), refusal: self.refusal }
    }

    fn reason(&self) -> String {
        self.refusal.as_ref().map_or_else(|| "the file has none".to_owned(), |it| format!("{it:#}"))
    }

    fn notice(&self, kind: &str) -> Option<String> {
        match (&self.track, &self.refusal) {
            (None, _) => Some(format!("playing without {kind}: {}", self.reason())),
            (_, Some(why)) => {
                Some(format!("playing another {kind} track than the default: {why:#}"))
            }
            (_, None) => None,
        }
    }
}

impl Contents {
    /// With a path, a track that libav would play gets the command for that.
    pub(super) fn into_clip(self, path: Option<&Path>) -> Result<Clip> {
        let Self { video, audio, is_damaged } = self;
        let needs_libav = video.refusal.iter().chain(&audio.refusal).any(Error::is::<Unsupported>);
        let advice = path.filter(|_| needs_libav);
        let advice = advice.map(|path| format!("to play it all, run: {}", libav_command(path)));
        let damage = is_damaged.then(|| "the file is truncated or damaged".to_owned());
        let join = |parts: [Option<String>; 2]| {
            let parts =
                damage.iter().cloned().chain(parts.into_iter().flatten()).chain(advice.clone());
            parts.collect::<Vec<_>>().join("; ")
        };
        if video.track.is_none() && audio.track.is_none() {
            let (video, audio) = (video.reason(), audio.reason());
            let reasons = format!("nothing to play: no video ({video}), no sound ({audio})");
            bail!(join([Some(reasons), None]));
        }
        let notice = Some(join([video.notice("video"), audio.notice("sound")]));
        Ok(Clip {
            video: video.track,
            audio: audio.track,
            notice: notice.filter(|it| !it.is_empty()),
        })
    }
}
