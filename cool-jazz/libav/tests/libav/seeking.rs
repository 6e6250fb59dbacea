use std::time::Duration;

use cool_jazz_libav::{Demuxer, Scaler, Sound};
use cool_jazz_pipeline::{Item, Pipeline};

use crate::media::{KINDS, Media};
use crate::support::*;

/// How `found` differs from the part of `whole` that begins at `to`. The sound may be off by `slack` samples.
fn difference_from(whole: &Decoded, found: &Decoded, to: Duration, slack: usize) -> Option<String> {
    let (all, ours) = (whole.pictures.items(), found.pictures.items());
    let wanted = Vec::from_iter(all.iter().filter(|it| it.time + Duration::from_micros(1) >= to));
    let is_same = wanted.iter().zip(&ours).all(|(wanted, ours)| {
        wanted.time.abs_diff(ours.time) < ms(1) && pixels(&wanted.value) == pixels(&ours.value)
    });
    if wanted.len() != ours.len() || !is_same {
        return Some(format!(
            "{} pictures for {}, from {:?}",
            ours.len(),
            wanted.len(),
            ours.first()
        ));
    }
    let (all, ours, begins) = (whole.samples(), found.samples(), *whole.sound.times().first()?);
    let part_after = |block: &Item<Sound>| {
        let early = to.saturating_sub(block.time).as_secs_f64() * 48_000.0;
        block.value.samples().unwrap().len().saturating_sub(2 * early.round() as usize)
    };
    let left: usize = whole.sound.items().iter().map(part_after).sum();
    let first = found.sound.times().first().copied();
    // Some decoders add noise, and a resampler begins anew.
    let is_same = ours.len().abs_diff(left) <= 2 * slack
        && (ours.is_empty() || distance(&ours, &all[all.len() - ours.len()..]) < 200.0)
        && first.is_none_or(|first| first.abs_diff(to.max(begins)) < Duration::from_micros(30));
    (!is_same).then(|| format!("{} samples for {left}, from {first:?}", ours.len()))
}

#[test]
fn a_seek_is_exact_in_each_kind_of_file() {
    let (media, mut wrong) = (Media::new(4), Vec::new());
    for (name, options) in KINDS {
        let path = media.make(name, options);
        let whole = Decoded::of(&path);
        // These count in milliseconds.
        let is_coarse = [".mkv", ".webm", ".flv"].iter().any(|it| name.ends_with(it));
        for to in [100, 1490, 2000, 3050, 3900, 9000].map(ms) {
            let found = Decoded::with(&path, Scaler::same_size(), to).unwrap();
            let difference = difference_from(&whole, &found, to, if is_coarse { 48 } else { 1 });
            wrong.extend(difference.map(|it| format!("{name} at {to:?}: {it}")));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn seeks_back_and_forth_while_it_plays_leave_nothing_behind() {
    let (media, runtime) = (Media::new(4), runtime());
    for (name, last) in [("h264.mp4", ms(0)), ("h264.ts", ms(2500))] {
        let path = media.make(name, "-c copy");
        let pipeline = Pipeline::offline(&runtime);
        let found =
            Decoded::by(&pipeline, Demuxer::open(&path).unwrap(), Scaler::same_size()).unwrap();
        // A second source keeps the pipeline from ending before the last seek.
        let (port, idle) = pipeline.port::<()>("idle").unwrap();
        idle.for_each("nothing", |_| Ok(()));
        let run = pipeline.start().unwrap();
        for to in [3000, 500, 3900, 1600].map(ms) {
            run.control().seek(to).unwrap();
            wait_until(|| {
                found.pictures.times().first().is_some_and(|it| it.abs_diff(to) < ms(34))
            });
        }
        run.control().seek(last).unwrap();
        drop(port);
        finish(&runtime, run).unwrap();
        assert_eq!(difference_from(&Decoded::of(&path), &found, last, 1), None, "{name}");
    }
}
