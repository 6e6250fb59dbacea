//! Short files of the kinds that people have.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::support::ffmpeg;

pub(crate) const X264: &str = "-c:v libx264 -preset veryfast -pix_fmt yuv420p";

/// Each file's name, and the options that make it.
pub(crate) const KINDS: [(&str, &str); 24] = [
    ("h264.mp4", "-c copy"),
    ("h264.mkv", "-c copy"),
    ("h264.ts", "-c copy"),
    ("h264.flv", "-c copy"),
    ("raw.h264", "-c copy -an"),
    ("hevc.mp4", "-c:v libx265 -preset ultrafast -g 20 -x265-params log-level=none -c:a copy"),
    ("vp9.webm", "-c:v libvpx-vp9 -deadline realtime -cpu-used 8 -g 20 -c:a libopus"),
    ("av1.mp4", "-c:v libaom-av1 -usage realtime -cpu-used 8 -g 20 -c:a copy"),
    ("ten-bit.mp4", "-preset veryfast -pix_fmt yuv420p10le -c:a copy"),
    ("interlaced.mp4", "-preset veryfast -flags +ildct+ilme -c:a copy"),
    ("mpeg4.avi", "-c:v mpeg4 -c:a libmp3lame"),
    ("mpeg2.mpg", "-c:v mpeg2video -bf 2 -c:a mp2"),
    ("theora.ogv", "-c:v libtheora -c:a libvorbis"),
    ("rgb.mov", "-c:v png -c:a pcm_s16le"),
    ("odd.mkv", "-c:v ffv1 -s 161x91 -pix_fmt yuv444p -c:a flac"),
    ("mp3.mp4", "-c:v copy -c:a libmp3lame"),
    ("surround.mp4", "-c:v copy -c:a ac3 -ac 6"),
    ("late-sound.mkv", "-c:v copy -af asetpts=PTS+0.7/TB -c:a flac"),
    ("fragments.mp4", "-c copy -movflags frag_keyframe+empty_moov"),
    ("sound.mp3", "-vn"),
    ("sound.flac", "-vn"),
    ("sound.wav", "-vn -ac 1 -ar 44100"),
    ("sound.ogg", "-vn"),
    ("sound.opus", "-vn"),
];

/// A folder that holds `base.mp4`: H.264 with B-frames and a key frame in every 45, and AAC.
pub(crate) struct Media(TempDir);

impl Media {
    pub(crate) fn new(seconds: u32) -> Media {
        let media = Media(tempfile::tempdir().unwrap());
        let pictures = format!("-f lavfi -i testsrc2=s=160x96:r=30:d={seconds}");
        let sound =
            format!("-f lavfi -i aevalsrc=sin(900*t*t)/2|sin(2000*t)/3:s=48000:d={seconds}");
        ffmpeg(&format!("{pictures} {sound} {X264} -g 45 {}", media.base().display()));
        media
    }

    pub(crate) fn base(&self) -> PathBuf {
        self.path("base.mp4")
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn make(&self, name: &str, options: &str) -> PathBuf {
        ffmpeg(&format!("-i {} {options} {}", self.base().display(), self.path(name).display()));
        self.path(name)
    }

    /// `base.mp4`, with these four cells of its display matrix.
    pub(crate) fn oriented(&self, [a, b, c, d]: [i32; 4]) -> PathBuf {
        let path = self.make("oriented.mp4", "-c copy -movflags +faststart");
        edit(&path, |bytes| {
            let matrix = bytes.windows(4).position(|it| it == b"tkhd").unwrap() + 44;
            for (cell, value) in [(0, a), (1, b), (3, c), (4, d)] {
                bytes[matrix + 4 * cell..][..4].copy_from_slice(&(value << 16).to_be_bytes());
            }
        });
        path
    }

    pub(crate) fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.0).unwrap();
        let mut names =
            Vec::from_iter(entries.map(|it| it.unwrap().file_name().display().to_string()));
        names.sort();
        names
    }
}

pub(crate) fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}
