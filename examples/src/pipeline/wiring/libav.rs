//! Connects a stream that libav reads and decodes.

use anyhow::{Error, Result};
use cool_jazz_libav::{AudioDecoder, AudioFormat, Resampler, Scaler, Threads, VideoDecoder};
use cool_jazz_pipeline::Access;

use super::{Branch, SHORT_QUEUE, Wiring, urgent};
use crate::source::libav::Input;
use crate::stages::libav::{DecodeVideo, to_block, to_frames, to_picture};
use crate::stages::priority::SOUND;
use crate::terminal::WarnOnce;

impl Wiring<'_> {
    pub(super) fn libav(&mut self, branch: &Branch<'_>, input: &Input) -> Result<()> {
        let clip = &branch.stream.clip;
        let tracks = input.demuxer()?.tracks(self.pipeline, &branch.name("read"));
        match (tracks.video, &clip.video) {
            (Some((stream, packets)), Some(_)) => {
                // A codec's own threads would escape the policy, and hold pictures back.
                let threads = if self.config.is_paced { Threads::One } else { Threads::Normal };
                let decoder = VideoDecoder::new(&stream, threads).map_err(Error::from_boxed)?;
                // Shedding cannot make up for a pipe that is slow.
                let shedder = self.shedder(branch, input.access != Access::Sequential);
                let (warn_once, counts) =
                    (WarnOnce::new(&branch.stream.name), branch.counts.clone());
                let pictures = branch
                    .weighted(packets)
                    .then(
                        &branch.name("decode-video"),
                        DecodeVideo { decoder, shedder, warn_once, counts },
                    )
                    .queue(SHORT_QUEUE)
                    .then(&branch.name("convert-video"), Scaler::same_size())
                    .queue(SHORT_QUEUE);
                if self.config.video_dump.is_some() {
                    let copy = |it| to_picture(it, Default::default());
                    self.present(branch, pictures.try_map(&branch.name("copy-video"), copy));
                } else {
                    let scale = to_frames(self.config.viewport.clone());
                    self.show(branch, pictures.try_map(&branch.name("scale"), scale));
                }
            }
            (unwanted, _) => unwanted.into_iter().for_each(|(_, packets)| packets.end()),
        }
        match (tracks.audio, &clip.audio) {
            (Some((stream, packets)), Some(audio)) => {
                let (decoder, pcm) = (AudioDecoder::new(&stream), audio.format.pcm);
                let convert =
                    Resampler::new(AudioFormat { rate: pcm.rate, channels: pcm.channels });
                let blocks = urgent(packets, SOUND)
                    .then(&branch.name("decode-audio"), decoder.map_err(Error::from_boxed)?)
                    .then(&branch.name("convert-audio"), convert.map_err(Error::from_boxed)?)
                    .try_map(&branch.name("copy-audio"), to_block);
                self.play(branch, blocks, pcm)?;
            }
            (unwanted, _) => unwanted.into_iter().for_each(|(_, packets)| packets.end()),
        }
        Ok(())
    }
}
