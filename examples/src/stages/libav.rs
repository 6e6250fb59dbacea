//! Fits libav's decoders into the player.

use std::sync::Arc;

use anyhow::anyhow;
use cool_jazz::{Result, time};
use cool_jazz_libav::{self as libav, Packet, Sound, VideoDecoder};
use cool_jazz_pipeline::{Item, Output, Stage};
use rusty_h264_common::YuvFrame;

use crate::codec::pixels::Scaler;
use crate::logic::shedder::Shedder;
use crate::media::{Block, Frame, Picture, Size};
use crate::output::tiles::Viewport;
use crate::source::libav::display;
use crate::stats::Counts;
use crate::terminal::WarnOnce;

/// Decodes pictures, and sheds the groups for which there is no time.
pub(crate) struct DecodeVideo {
    pub(crate) decoder: VideoDecoder,
    pub(crate) shedder: Shedder,
    pub(crate) warn_once: WarnOnce,
    pub(crate) counts: Arc<Counts>,
}

impl Stage for DecodeVideo {
    type In = Packet;
    type Out = libav::Picture;

    async fn process(&mut self, item: Item<Packet>, out: &mut Output<Self::Out>) -> Result<()> {
        // What comes before the place of a seek is not late.
        let time = item.time.max(out.clock().start());
        let waited = out.clock().position().saturating_sub(time);
        if self.shedder.sheds_with_group(item.value.is_key(), waited, time::now()) {
            return Ok(());
        }
        let before = self.decoder.skipped();
        self.decoder.process(item, out).await.inspect(|()| self.count_damage(before))
    }

    async fn drain(&mut self, out: &mut Output<Self::Out>) -> Result<()> {
        let before = self.decoder.skipped();
        self.decoder.drain(out).await.inspect(|()| self.count_damage(before))
    }

    fn reset(&mut self) {
        self.decoder.reset();
    }
}

impl DecodeVideo {
    fn count_damage(&mut self, before: u64) {
        if let skipped @ 1.. = self.decoder.skipped() - before {
            self.counts.undecodable.add(skipped);
            self.warn_once.warn(&anyhow!("a picture is damaged"));
        }
    }
}

/// Copies into the `planes` of an earlier picture, if there are any: new ones cost a page fault for each 4 KiB.
pub(crate) fn to_picture(
    Item { time, value }: Item<libav::Picture>,
    mut planes: [Vec<u8>; 3],
) -> Result<Picture> {
    for (from, to) in
        value.planes().ok_or("a picture is not 8-bit 4:2:0")?.into_iter().zip(&mut planes)
    {
        to.clear();
        from.for_each(|row| to.extend_from_slice(row));
    }
    let [y, u, v] = planes;
    let size = Size { width: value.width(), height: value.height() };
    let planes = YuvFrame { width: size.width as usize, height: size.height as usize, y, u, v };
    Ok(Picture { pts: time, planes, display: display(value.display(), size) })
}

/// Copies and scales in one stage, while the copy is in the cache.
pub(crate) fn to_frames(viewport: Viewport) -> impl FnMut(Item<libav::Picture>) -> Result<Frame> {
    let (mut scaler, mut planes) = (Scaler::default(), Default::default());
    move |item| {
        let picture = to_picture(item, std::mem::take(&mut planes))?;
        let frame = scaler.scale(&picture, viewport.tile())?;
        planes = [picture.planes.y, picture.planes.u, picture.planes.v];
        Ok(frame)
    }
}

pub(crate) fn to_block(Item { time, value }: Item<Sound>) -> Result<Block> {
    let samples = value.samples().ok_or("the sound is not 16-bit")?.to_vec();
    Ok(Block { pts: time, samples, is_last: false })
}
