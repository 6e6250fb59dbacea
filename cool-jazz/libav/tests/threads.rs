//! The kernel threads that codecs start. This is a program of its own, since it counts those of the process.

#![cfg(feature = "libav")]

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;
use std::sync::mpsc;

use cool_jazz::Runtime;
use cool_jazz_libav::{Demuxer, Threads, VideoDecoder, VideoEncoder};
use cool_jazz_pipeline::Pipeline;

const SCHED_IDLE: &str = "5";

/// Whether each kernel thread, by its id, is at the lowest priority.
fn kernel_threads() -> BTreeMap<String, bool> {
    let stats = fs::read_dir("/proc/self/task").unwrap();
    let stats = stats.filter_map(|task| fs::read_to_string(task.ok()?.path().join("stat")).ok());
    let describe = |stat: String| {
        let policy = stat.rsplit_once(") ").unwrap().1.split(' ').nth(38).unwrap();
        (stat.split(' ').next().unwrap().into(), policy == SCHED_IDLE)
    };
    stats.map(describe).collect()
}

#[test]
fn a_codec_starts_no_kernel_threads_or_starts_them_beneath_the_runtime() {
    let folder = tempfile::tempdir().unwrap();
    let film = folder.path().join("film.mp4");
    let make = "-v error -f lavfi -i testsrc2=s=160x128:d=0.4 -pix_fmt yuv420p";
    assert!(Command::new("ffmpeg").args(make.split(' ')).arg(&film).status().unwrap().success());
    let has_cpus = std::thread::available_parallelism().unwrap().get() > 1;

    for threads in [Threads::One, Threads::Background, Threads::Normal] {
        let (before, demuxer) = (kernel_threads(), Demuxer::open(&film).unwrap());
        let stream = demuxer.video().unwrap();
        let decoder = VideoDecoder::new(stream, threads).unwrap();
        let encoder = VideoEncoder::new("libx264", stream.format(), &[], threads).unwrap();
        let mut started = kernel_threads();
        started.retain(|id, _| !before.contains_key(id));
        assert!(started.values().all(|&is_idle| is_idle == (threads == Threads::Background)));
        assert!(!has_cpus || started.is_empty() == (threads == Threads::One), "{threads:?}");

        let (runtime, (sender, packets)) = (Runtime::builder().build().unwrap(), mpsc::channel());
        let pipeline = Pipeline::offline(&runtime);
        let (_, coded) = demuxer.tracks(&pipeline, "read").video.unwrap();
        let coded = coded.then("decode", decoder).then("encode", encoder);
        coded.for_each("count", move |item| Ok(sender.send(item.time)?));
        runtime.block_on(pipeline.start().unwrap().finish()).unwrap();
        assert_eq!(packets.try_iter().count(), 10);
    }
}
