//! Files that are cut short or damaged play as far as they can.

use crate::support::{Scratch, fixture, framemd5};

const DUMP: &str = "--headless --json --dump-video out.y4m";

#[test]
fn a_file_that_is_cut_short_plays_the_pictures_that_it_has() {
    let (scratch, right) = (Scratch::new(), framemd5(&fixture("clip.framemd5")));
    for name in ["fragmented.mp4", "clip.mkv"] {
        let bytes = scratch.read(name);
        scratch.write("cut", &bytes[..bytes.len() * 8 / 10]);
        let run = scratch.play(&format!("cut --fast {DUMP}"));
        run.report();
        if cfg!(not(feature = "libav")) {
            assert_eq!(run.stderr, "player: cut: the file is truncated or damaged\n");
        }
        let ours = scratch.checksums("out.y4m");
        assert!((13..25).contains(&ours.len()), "{name}: {}", ours.len());
        assert!(ours[..13] == right[..13] && ours.iter().all(|it| right.contains(it)), "{name}");
    }
}

#[test]
#[cfg(not(feature = "libav"))]
fn damage_is_told_once_and_ends_with_its_group_of_pictures() {
    let (scratch, right) = (Scratch::new(), framemd5(&fixture("clip.framemd5")));
    let mut bytes = scratch.read("clip.mp4");
    bytes[1500..2700].fill(0);
    scratch.write("bad.mp4", &bytes);
    scratch.relabel("bad.mp4", b"soun", b"text");
    for pace in ["--fast", ""] {
        let run = scratch.play(&format!("bad.mp4 {pace} {DUMP}"));
        let count = |name| run.report()["video"][name].as_u64().unwrap();
        assert_eq!(count("presented") + count("dropped"), 25);
        assert_eq!(run.stderr.matches("bad.mp4: bad video at").count(), 1, "{}", run.stderr);
        let ours = scratch.checksums("out.y4m");
        assert_eq!(ours.len() as u64 + count("undecodable"), 25);
        assert!(ours.len() > 20 && ours.ends_with(&right[13..]), "{}", ours.len());
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn cuts_and_damage_cost_no_more_pictures_than_in_ffmpeg() {
    let scratch = Scratch::new();
    let source = "-f lavfi -i testsrc2=s=160x90:r=30:d=2 -f lavfi -i sine=d=2 -c:a aac -aac_pns 0";
    for recipe in [
        "-movflags faststart -f mp4",
        "-profile:v baseline -g 20 -movflags faststart -f mp4",
        "-g 15 -movflags frag_keyframe+empty_moov -f mp4",
        "-g 15 -cluster_time_limit 300 -f matroska",
    ] {
        scratch.ffmpeg(&format!("{source} -c:v libx264 {recipe} whole"));
        let whole = scratch.read("whole");
        for tenths in [3, 5, 8] {
            println!("{recipe}, at {tenths} tenths");
            let at = whole.len() * tenths / 10;
            scratch.write("cut", &whole[..at]);
            let [ours, right] = scratch.pictures_beside_ffmpegs("cut");
            assert_eq!(ours, right);

            scratch.write("bad", &[&whole[..at], &[0; 1500], &whole[at + 1500..]].concat());
            let [ours, right] = scratch.pictures_beside_ffmpegs("bad");
            assert!(ours.len() >= right.len(), "{} of {}", ours.len(), right.len());
        }
    }
}
