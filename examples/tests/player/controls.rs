//! Keys, Ctrl-C and the status line.

use std::fs::File;
use std::io::{Read, Write};
use std::process::Stdio;

use rustix::fs::{Mode, OFlags};
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{LocalModes, tcgetattr};

use crate::streaming::Ports;
use crate::support::Scratch;

/// The user's end of a terminal, and the program's.
fn terminal() -> (File, File) {
    let ours = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    pty::unlockpt(&ours).unwrap();
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
    let theirs = rustix::fs::open(pty::ptsname(&ours, []).unwrap(), flags, Mode::empty());
    (ours.into(), theirs.unwrap().into())
}

fn wait_for(terminal: &File, text: &str) {
    let (mut seen, mut byte) = (Vec::new(), [0]);
    while !seen.ends_with(text.as_bytes()) {
        let read = { terminal }.read_exact(&mut byte);
        assert!(read.is_ok(), "no {text:?} in {:?}", String::from_utf8_lossy(&seen));
        seen.extend(byte);
    }
}

#[test]
fn keys_pause_seek_and_quit_and_the_terminal_is_left_as_it_was() {
    let scratch = Scratch::new();
    // A live stream keeps the run going after the file's end.
    Ports::reserve().describe(&scratch);
    let (mut user, program) = terminal();
    let mut command = scratch.command("clip.mp4 live.sdp --headless --json");
    command.stdin(program.try_clone().unwrap()).stderr(program).stdout(Stdio::piped());
    let player = command.spawn().unwrap();
    drop(command);

    wait_for(&user, " ms late | 2: 0.0 ms late");
    for (keys, answer) in [(" ", "paused 0:"), ("\x1b[A", "playing 1:")] {
        user.write_all(keys.as_bytes()).unwrap();
        wait_for(&user, answer);
    }
    assert!(!tcgetattr(&user).unwrap().local_modes.contains(LocalModes::ECHO));
    user.write_all(b"q").unwrap();
    let output = player.wait_with_output().unwrap();
    assert!(output.status.success() && output.stdout.starts_with(b"{\"policy\""));
    assert!(tcgetattr(&user).unwrap().local_modes.contains(LocalModes::ECHO | LocalModes::ICANON));
}

#[test]
fn ctrl_c_drains_completes_the_dump_and_reports() {
    let scratch = Scratch::new();
    Ports::reserve().describe(&scratch);
    let arguments = "clip.mp4 live.sdp --headless --load 2 --json --dump-video out.y4m";
    let run = scratch.start(arguments, "listening").interrupt();
    let count = |name| run.report()["video"][name].as_u64().unwrap();
    let dumped = scratch.read("out.y4m").windows(6).filter(|bytes| bytes == b"FRAME\n").count();
    assert_eq!((count("presented") + count("dropped"), run.stderr.as_str()), (dumped as u64, ""));
}

#[test]
fn with_no_arguments_it_compares_and_ctrl_c_ends_that() {
    let run = Scratch::new().start("", "no window").interrupt();
    assert_eq!(run.code, Some(0), "{}", run.stderr);
    assert!(run.stdout.starts_with("Playing beside") && run.stdout.contains("\npriority-edf "));
}
