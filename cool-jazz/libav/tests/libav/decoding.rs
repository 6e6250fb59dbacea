use std::fs;
use std::time::Duration;

use cool_jazz_libav::{ColorMatrix, Demuxer, Scaler};
use cool_jazz_pipeline::Pipeline;

use crate::media::{KINDS, Media, X264, edit};
use crate::support::*;

const NONE: [String; 0] = [];

#[test]
fn each_kind_of_file_gives_the_pictures_and_sound_of_ffmpeg() {
    let (media, mut wrong) = (Media::new(2), Vec::new());
    for (name, options) in KINDS {
        let path = media.make(name, options);
        let decoded = Decoded::of(&path);
        wrong.extend(decoded.differences(&path));
        let times = [decoded.pictures.times(), decoded.sound.times()];
        let first = times.iter().filter_map(|it| it.first()).min().unwrap();
        if *first > ms(25) || !times.iter().all(|it| it.is_sorted_by(|a, b| a < b)) {
            wrong.push(format!("{name}: {times:?}"));
        }
    }
    assert_eq!(wrong, NONE);
}

#[test]
fn cut_and_damaged_files_go_as_far_as_in_ffmpeg() {
    let (media, mut wrong) = (Media::new(2), Vec::new());
    let index_first = ("h264.mp4", "-c copy -movflags +faststart");
    for (name, options) in [index_first, KINDS[1], KINDS[2], KINDS[10], KINDS[18], KINDS[19]] {
        let cut = media.make(&format!("cut-{name}"), options);
        let damaged = media.path(&format!("damaged-{name}"));
        fs::copy(&cut, &damaged).unwrap();
        edit(&cut, |bytes| bytes.truncate(bytes.len() * 7 / 10));
        edit(&damaged, |bytes| {
            let middle = bytes.len() / 2;
            bytes[middle..][..1500].fill(0);
        });
        wrong.extend([cut, damaged].iter().flat_map(|path| Decoded::of(path).differences(path)));
    }
    assert_eq!(wrong, NONE);
}

#[test]
fn the_default_track_is_taken_and_a_cover_is_not() {
    let media = Media::new(1);
    let second = "-f lavfi -i sine=1000:d=1:r=48000 -map 0 -map 1 -c:v copy -ac 2";
    let path =
        media.make("two.mkv", &format!("{second} -disposition:a:0 0 -disposition:a:1 default"));
    let wanted = media.path("second.mkv");
    ffmpeg(&format!("-i {} -map 0:a:1 -c copy {}", path.display(), wanted.display()));
    assert_eq!(difference(&Decoded::of(&path).samples(), &Decoded::of(&wanted).samples()), None);

    let cover = media.make("cover.png", "-frames:v 1");
    let options = format!("-i {} -map 0:a -map 1 -c:v copy", cover.display());
    assert!(Demuxer::open(media.make("song.mp3", &options)).unwrap().video().is_none());
}

#[test]
fn timestamps_begin_at_zero_with_the_tracks_in_step() {
    let media = Media::new(2);
    let late = "-c:v copy -af asetpts=PTS+0.7/TB -c:a flac -output_ts_offset 5000";
    let decoded = Decoded::of(&media.make("late.mkv", late));
    assert_eq!(decoded.pictures.times()[..4], [ms(0), ms(33), ms(67), ms(100)]);
    assert_eq!(decoded.sound.times()[0], ms(700));
}

#[test]
fn joined_recordings_play_one_after_the_other() {
    let media = Media::new(2);
    let first = fs::read(media.make("first.ts", "-c copy")).unwrap();
    let much_later = fs::read(media.make("later.ts", "-c copy -output_ts_offset 900")).unwrap();
    fs::write(media.path("all.ts"), [&first[..], &first, &much_later].concat()).unwrap();
    let decoded = Decoded::of(&media.path("all.ts"));
    assert_eq!(decoded.pictures.times().len(), 180);
    for times in [decoded.pictures.times(), decoded.sound.times()] {
        assert!(times.is_sorted_by(|&a, &b| a < b && b < a + ms(200)), "{times:?}");
        assert!(times.last().unwrap().abs_diff(ms(6100)) < ms(200));
    }
}

#[test]
fn turns_and_mirrors_are_reported_and_applied() {
    let media = Media::new(1);
    for (matrix, turns, is_mirrored) in [
        ([0, 1, -1, 0], 1, false),
        ([-1, 0, 0, -1], 2, false),
        ([0, -1, 1, 0], 3, false),
        ([-1, 0, 0, 1], 0, true),
        ([0, -1, -1, 0], 1, true),
        ([1, 0, 0, -1], 2, true),
        ([0, 1, 1, 0], 3, true),
    ] {
        let path = media.oriented(matrix);
        let shown = Decoded::of(&path).pictures.items()[0].value.display();
        assert_eq!((shown.quarter_turns, shown.is_mirrored), (turns, is_mirrored));
        let (width, height) = if turns % 2 == 1 { (96, 160) } else { (160, 96) };
        let upright =
            Decoded::with(&path, Scaler::new(width, height).unwrap(), Duration::ZERO).unwrap();
        assert_eq!(upright.pictures.items()[0].value.display(), Default::default());
        assert_eq!(difference(&upright.pixels(), &ffmpeg_pictures(&path, "")), None, "{matrix:?}");
    }
}

#[test]
fn colours_and_shapes_are_reported_and_scaling_is_that_of_ffmpeg() {
    let media = Media::new(1);
    let options = "-pix_fmt yuvj420p -colorspace bt709 -vf setsar=4/3 -preset veryfast";
    let path = media.make("wide.mp4", options);
    let shown = Decoded::of(&path).pictures.items()[0].value.display();
    assert_eq!((shown.pixel_aspect, shown.is_full_range), ((4, 3), true));
    assert_eq!(shown.matrix, Some(ColorMatrix::Bt709));

    let scaled = Decoded::with(&path, Scaler::new(100, 90).unwrap(), Duration::ZERO).unwrap();
    let shown = scaled.pictures.items()[0].value.display();
    assert_eq!((shown.pixel_aspect, shown.is_full_range), ((2, 1), false));
    assert_eq!(difference(&scaled.pixels(), &ffmpeg_pictures(&path, "-s 100x90")), None);
}

#[test]
fn a_stream_may_change_its_size_and_its_rate() {
    let media = Media::new(1);
    let other = media.make("other.ts", &format!("{X264} -s 64x48 -ar 32000 -ac 1"));
    let path = media.make("both.ts", "-c copy");
    edit(&path, |bytes| bytes.extend(fs::read(other).unwrap()));
    let scaled = Decoded::with(&path, Scaler::new(160, 96).unwrap(), Duration::ZERO).unwrap();
    assert_eq!(difference(&scaled.pixels(), &ffmpeg_pictures(&path, "")), None);
    assert!(scaled.samples().len().abs_diff(ffmpeg_sound(&path).len()) < 200);
}

#[test]
fn a_last_picture_after_a_long_still_keeps_its_time() {
    let media = Media::new(1);
    let still = format!("-an -vf setpts=PTS+floor(N/29)*300/TB -vsync passthrough {X264} -bf 0");
    for name in ["still.mkv", "still.mp4"] {
        let path = media.make(name, &still);
        let runtime = runtime();
        let pipeline = Pipeline::offline(&runtime);
        let decoded = Decoded::by(&pipeline, Demuxer::open(&path).unwrap(), Scaler::same_size());
        let stats = finish(&runtime, pipeline.start().unwrap()).unwrap();
        let times = decoded.unwrap().pictures.times();
        assert_eq!((times.len(), times[29].as_secs()), (30, 300), "{name}");
        assert_eq!(stats["read"].bad_timestamps, 0, "{name}");
    }
}
