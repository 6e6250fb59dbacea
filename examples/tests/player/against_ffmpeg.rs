//! Files that ffmpeg makes on the spot, compared with its own decoding.

use crate::support::Scratch;

fn assert_same_pictures(scratch: &Scratch, recipe: &str) {
    scratch.ffmpeg(&format!("{recipe} made.mp4"));
    let [ours, right] = scratch.pictures_beside_ffmpegs("made.mp4");
    assert_eq!(ours, right, "{recipe}");
}

#[test]
#[ignore = "needs ffmpeg"]
fn layouts_and_edit_lists_play_as_in_ffmpeg() {
    let scratch = Scratch::new();
    for recipe in [
        "-i clip.mp4 -c copy -movflags faststart",
        "-i clip.mp4 -c copy -f mov",
        "-i clip.mp4 -c copy -use_editlist 0",
        "-i clip.mp4 -c copy -movflags negative_cts_offsets",
        "-ss 0.3 -i clip.mp4 -c copy",
        "-ss 0.62 -i clip.mp4 -t 0.2 -c copy",
        "-i clip.mp4 -itsoffset 0.5 -i clip.mp4 -map 0:v -map 1:a -c copy",
        "-i clip.mp4 -c copy -movflags frag_keyframe",
        "-i clip.mp4 -c copy -movflags frag_keyframe+empty_moov+omit_tfhd_offset",
        "-i clip.mp4 -c copy -movflags frag_keyframe+default_base_moof+negative_cts_offsets",
        "-ss 0.3 -i clip.mp4 -c copy -movflags frag_keyframe+empty_moov+delay_moov",
        "-i clip.mp4 -c copy -f matroska",
        "-i clip.mp4 -c copy -f matroska -live 1 -cluster_time_limit 100",
        "-i clip.mp4 -c:v copy -c:a aac -ar 44100 -aac_pns 0 -f matroska",
        "-i clip.mp4 -c:v copy -ar 44100 -ac 1 -aac_pns 0",
    ] {
        println!("{recipe}");
        assert_same_pictures(&scratch, recipe);
        scratch.assert_sound_as_in_ffmpeg("made.mp4", "-vn");
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn coding_tools_decode_as_in_ffmpeg() {
    let scratch = Scratch::new();
    scratch.ffmpeg("-i clip.mp4 -c:v copy raw.h264");
    scratch.ffmpeg("-i clip.mp4 -x264-params open-gop=1:keyint=8:b-adapt=0 open.mp4");
    for recipe in [
        "-f lavfi -i testsrc2=size=1280x720:duration=1 -pix_fmt yuv420p",
        "-i clip.mp4 -profile:v baseline",
        "-i clip.mp4 -x264-params bframes=16:b-adapt=0:slices=2",
        "-i clip.mp4 -pix_fmt yuvj420p -vf setsar=4/3",
        "-i clip.mp4 -vf select=gt(random(0)\\,0.4) -fps_mode vfr",
        "-ss 0.4 -i open.mp4 -c copy",
        "-i raw.h264 -c copy",
        "-i open.mp4 -c copy -f matroska",
        "-i clip.mp4 -vf scale=34:18",
        "-i clip.mp4 -c copy -metadata:s:v rotate=90",
        "-i clip.mp4 -c copy -metadata:s:v rotate=180",
        "-i clip.mp4 -c copy -metadata:s:v rotate=270",
    ] {
        assert_same_pictures(&scratch, recipe);
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn every_display_matrix_is_honoured() {
    let scratch = Scratch::new();
    let mut bytes = scratch.read("clip.mp4");
    let matrix = bytes.windows(4).position(|window| window == b"tkhd").unwrap() + 44;
    for [x, y] in [[1, 1], [1, -1], [-1, 1], [-1, -1]] {
        for numbers in [[x, 0, 0, 0, y], [0, x, 0, y, 0_i32]] {
            bytes[matrix..][..20]
                .copy_from_slice(&numbers.map(|it| (it << 16).to_be_bytes()).concat());
            scratch.write("turned.mp4", &bytes);
            let [ours, right] = scratch.pictures_beside_ffmpegs("turned.mp4");
            assert_eq!(ours, right, "{numbers:?}");
        }
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn the_default_tracks_play() {
    let scratch = Scratch::new();
    let others =
        "-f lavfi -i testsrc2=s=64x48:d=1 -f lavfi -i sine=r=8000:d=1 -map 0 -map 1 -map 2";
    let second = "-disposition:0 0 -disposition:1 0 -disposition:2 default -disposition:3 default";
    for name in ["two.mp4", "two.mkv"] {
        scratch.ffmpeg(&format!("-i clip.mp4 {others} {second} -aac_pns 0 -c:a aac {name}"));
        scratch.assert_sound_as_in_ffmpeg(name, "-map 0:a:1");
        let [ours, right] = scratch.pictures_beside_ffmpegs(name);
        assert!(ours == right && scratch.read("out.y4m").starts_with(b"YUV4MPEG2 W64 H48"));
    }
    if cfg!(feature = "libav") {
        return;
    }
    scratch.ffmpeg(&format!("-i clip.mp4 {others} {second} -c:a:0 flac -c:a:1 libopus two.mkv"));
    scratch.assert_sound_as_in_ffmpeg("two.mkv", "-map 0:a:0");
    let notice = scratch.play("two.mkv --headless --fast").stderr;
    assert!(notice.contains("another sound track than the default: A_OPUS"), "{notice}");
}

#[test]
#[ignore = "needs ffmpeg"]
#[cfg(not(feature = "libav"))]
fn unsupported_files_are_refused_by_name() {
    let scratch = Scratch::new();
    for (recipe, cause) in [
        ("-an -pix_fmt yuv444p", "non-4:2:0 chroma"),
        ("-an -pix_fmt yuv420p10le", "bit depth"),
        ("-an -flags +ildct", "interlace"),
        ("-an -qp 0", "lossless"),
        ("-an -c:v libx265", "HEVC"),
        ("-vn -c:a libopus -f ogg", "Opus"),
        ("-vn -ac 8 -ar 44100 -f ogg", "Vorbis with uncoupled channels"),
        ("-vn -ac 6", "mono or stereo"),
        ("-c copy -f mpegts", "MPEG-TS is not"),
        ("-c:v mpeg4 -c:a ac3 -f matroska", "V_MPEG4/ISO/ASP is not supported"),
    ] {
        scratch.ffmpeg(&format!("-i clip.mp4 {recipe} made.mp4"));
        let run = scratch.play("made.mp4");
        run.assert_fails_with(cause);
        run.assert_fails_with("--features libav -- made.mp4\n");
    }
}
