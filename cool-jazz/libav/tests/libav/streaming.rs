//! Pipes and RTSP.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use cool_jazz::time;
use cool_jazz_libav::{Demuxer, Scaler};
use cool_jazz_pipeline::{Access, Item, Pipeline};

use crate::media::{KINDS, Media, X264};
use crate::support::*;

fn fifo(media: &Media) -> PathBuf {
    let path = media.path("pipe");
    let _ = fs::remove_file(&path);
    assert!(Command::new("mkfifo").arg(&path).status().unwrap().success());
    path
}

/// A pipe that gives `file`, and then stays open until the writer is joined and dropped.
fn pipe_of(media: &Media, file: &Path) -> (PathBuf, JoinHandle<File>) {
    let (path, bytes) = (fifo(media), fs::read(file).unwrap());
    let writer = move |path| {
        let mut pipe = File::options().write(true).open(path).unwrap();
        let _ = pipe.write_all(&bytes);
        pipe
    };
    (path.clone(), thread::spawn(move || writer(path)))
}

fn through_pipe(media: &Media, file: &Path) -> cool_jazz::Result<Decoded> {
    let (pipe, writer) = pipe_of(media, file);
    thread::spawn(move || drop(writer.join()));
    Decoded::with(&pipe, Scaler::same_size(), Duration::ZERO)
}

#[test]
fn a_pipe_gives_what_its_file_does() {
    let media = Media::new(2);
    for (name, options) in [1, 2, 3, 18, 20, 21].map(|index| KINDS[index]) {
        let file = media.make(name, options);
        assert_eq!(through_pipe(&media, &file).unwrap().differences(&file), [""; 0]);
    }
    let index_last = media.make("long.mp4", &format!("{X264} -crf 0 -s 640x360"));
    let error = through_pipe(&media, &index_last).err().unwrap().to_string();
    assert!(error.contains("index is at its end"), "{error}");
}

#[test]
fn a_stop_an_abort_a_failure_and_a_detach_break_off_the_read_of_a_silent_pipe() {
    let (media, runtime) = (Media::new(3), runtime());
    let file = media.make("film.mkv", "-c copy");
    for how in ["stop", "abort", "fail", "detach"] {
        let (pipe, writer) = pipe_of(&media, &file);
        let (pipeline, demuxer) = (Pipeline::offline(&runtime), Demuxer::open(pipe).unwrap());
        assert_eq!(demuxer.access(), Access::Sequential);
        let (port, other) = pipeline.port("other").unwrap();
        other.for_each("fragile", |_: Item<()>| Err("it broke".into()));
        let mut decoded = None;
        let add = |it: &Pipeline| decoded = Decoded::by(it, demuxer, Scaler::same_size()).ok();
        let (run, branch) = if how == "detach" {
            let run = pipeline.start().unwrap();
            let branch = run.attach(add).ok();
            (run, branch)
        } else {
            ({ add }(&pipeline));
            (pipeline.start().unwrap(), None)
        };
        let pictures = decoded.unwrap().pictures;
        wait_until(|| pictures.times().len() >= 88);
        thread::sleep(ms(100));
        if let Some(branch) = branch {
            runtime
                .block_on(async { time::timeout(PATIENCE, branch.detach()).await })
                .unwrap()
                .unwrap();
        }
        match how {
            "abort" => run.control().abort(),
            "fail" => port.send(Item::new(ms(0), ())).blocking().unwrap(),
            _ => run.control().stop(),
        }
        let outcome = finish(&runtime, run).map(|_| pictures.times().len());
        match how {
            "abort" => assert!(outcome.unwrap_err().to_string().contains("aborted")),
            "fail" => assert!(outcome.unwrap_err().to_string().contains("it broke")),
            _ => assert_eq!(outcome.unwrap(), 90),
        }
        drop(writer.join());
    }
}

#[test]
fn the_wait_for_headers_can_be_broken_off() {
    let (media, silent) = (Media::new(1), TcpListener::bind("127.0.0.1:0").unwrap());
    for name in [fifo(&media), format!("rtsp://{}/film", silent.local_addr().unwrap()).into()] {
        let asked = AtomicUsize::new(0);
        let error =
            Demuxer::open_unless(name, move || asked.fetch_add(1, Relaxed) > 6).unwrap_err();
        assert!(error.to_string().ends_with("it was broken off"), "{error}");
    }
}

struct Server(Child, String);

impl Server {
    fn of(file: &Path) -> Server {
        // The system's Python is the one that has GStreamer's bindings.
        let mut child = Command::new("/usr/bin/python3")
            .args(["-c", include_str!("rtsp_server.py")])
            .arg(file)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let port = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        Server(child, format!("rtsp://127.0.0.1:{port}/film"))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn rtsp_gives_every_picture_offline_and_ends_with_the_film() {
    let media = Media::new(3);
    let server = Server::of(&media.base());
    let decoded = Decoded::of(Path::new(&server.1));
    assert_eq!(difference(&decoded.pixels(), &ffmpeg_pictures(&media.base(), "")), None);
    assert!(decoded.samples().len().abs_diff(2 * 3 * 48_000) < 8192);
    let (pictures, sound) = (decoded.pictures.times(), decoded.sound.times());
    assert!(pictures.is_sorted() && sound.is_sorted(), "{pictures:?} {sound:?}");
    assert!(pictures[89].abs_diff(*sound.last().unwrap()) < ms(120), "{pictures:?} {sound:?}");

    let error = Demuxer::open(format!("{}-not", server.1)).unwrap_err().to_string();
    assert!(error.contains("404"), "{error}");
}

#[test]
fn rtsp_is_live_and_a_stop_breaks_off_the_wait_for_a_frozen_server() {
    let (media, runtime) = (Media::new(30), runtime());
    let (server, whole) = (Server::of(&media.base()), Decoded::of(&media.base()).pictures.items());
    let (pipeline, demuxer) = (Pipeline::new(&runtime, ms(300)), Demuxer::open(&server.1).unwrap());
    assert_eq!(demuxer.access(), Access::Live);
    let decoded = Decoded::by(&pipeline, demuxer, Scaler::same_size()).unwrap();
    // This much piles up, and must not become delay.
    thread::sleep(ms(3000));
    let run = pipeline.start().unwrap();
    wait_until(|| decoded.pictures.times().len() >= 60);
    assert!(
        Command::new("kill")
            .args(["-STOP", &server.0.id().to_string()])
            .status()
            .unwrap()
            .success()
    );
    thread::sleep(ms(200));
    run.control().stop();
    assert_eq!(finish(&runtime, run).unwrap()["read"].bad_timestamps, 0);

    let found = decoded.pictures.items();
    let skipped = whole.iter().position(|it| pixels(&it.value) == pixels(&found[0].value)).unwrap();
    assert!(skipped > 30 && found[0].time < ms(1000), "{skipped} {:?}", found[0]);
    assert!(
        found[..60]
            .iter()
            .zip(&whole[skipped..])
            .all(|(a, b)| pixels(&a.value) == pixels(&b.value))
    );
}
