//! Files that ffmpeg makes on the spot, compared with its own decoding.

use crate::support::{Scratch, assert_same_sound, framemd5};

fn assert_same_pictures(scratch: &Scratch, recipe: &str) {
    scratch.ffmpeg(&format!("{recipe} made.mp4"));
    scratch.ffmpeg("-i made.mp4 -an -fps_mode passthrough -f framemd5 made.md5");
    scratch.play("made.mp4 --headless --fast --json --dump-video out.y4m").report();
    assert_eq!(scratch.checksums("out.y4m"), framemd5(&scratch.path("made.md5")), "{recipe}");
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
        scratch.ffmpeg("-i made.mp4 made.wav");
        scratch.play("made.mp4 --headless --fast --json --dump-audio out.wav").report();
        assert_same_sound(&scratch.path("out.wav"), &scratch.path("made.wav"));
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
fn unsupported_files_are_refused_by_name() {
    let scratch = Scratch::new();
    for (recipe, cause) in [
        ("-an -pix_fmt yuv444p", "non-4:2:0 chroma"),
        ("-an -pix_fmt yuv420p10le", "bit depth"),
        ("-an -flags +ildct", "interlace"),
        ("-an -c:v libx265", "HEVC"),
        ("-vn -c:a libopus -f ogg", "Opus"),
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
