//! The `transcode` program, beside `ffmpeg`.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::symlink;
use std::process::{Command, Output, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use rustix::pty::{self, OpenptFlags};
use tempfile::TempDir;

/// A folder that holds `in.mkv`.
struct Folder(TempDir);

impl Folder {
    fn new() -> Folder {
        let folder = Folder(tempfile::tempdir().unwrap());
        folder.ffmpeg("-f lavfi -i testsrc2=s=320x180:r=25:d=4 -f lavfi -i sine=d=4 -c:a aac -preset veryfast in.mkv");
        folder
    }

    /// Runs a shell's command here, where `transcode` is the program.
    fn shell(&self, script: &str) -> Command {
        let mut shell = Command::new("sh");
        let script = script.replace("transcode", "\"$0\"");
        shell.args(["-c", &script, env!("CARGO_BIN_EXE_transcode")]).current_dir(&self.0);
        shell
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        let Output { status, stdout, stderr } = self.shell(script).output().unwrap();
        assert!(status.success(), "{script}: {}", String::from_utf8_lossy(&stderr));
        String::from_utf8(stdout).unwrap()
    }

    fn ffmpeg(&self, arguments: &str) -> String {
        self.run(&format!("ffmpeg -v error -y -nostdin {arguments}"))
    }

    /// It must fail, and leave the folder as it was.
    #[track_caller]
    fn refuses(&self, script: &str, expected: &str) {
        let (before, output) = (self.contents(), self.shell(script).output().unwrap());
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(1) && error.contains(expected), "{script}: {error}");
        assert_eq!(self.contents(), before, "{script}");
    }

    fn contents(&self) -> String {
        self.run("find . -type f -exec cksum {} + | sort")
    }
}

#[test]
fn each_size_has_the_pictures_and_the_sound_that_ffmpeg_gives_it() {
    let folder = Folder::new();
    folder.run("transcode in.mkv a.mkv:160x90 b:c.mkv:100x100");
    folder.run("cat in.mkv | transcode - piped.mkv:160x90 && mv b:c.mkv b.mkv");
    for (name, size) in [("a.mkv", "160x90"), ("b.mkv", "100x100"), ("piped.mkv", "160x90")] {
        folder.ffmpeg(&format!("-i in.mkv -s {size} -preset veryfast -c:a copy theirs.mkv"));
        let frames = |name| folder.ffmpeg(&format!("-i {name} -f framemd5 -"));
        assert_eq!(frames(name), frames("theirs.mkv"), "{name}");
        let settings = |name| folder.run(&format!("grep -ao 'options: [ -~]*' {name}"));
        assert_eq!(settings(name), settings("theirs.mkv"));
    }
}

#[test]
fn it_never_overwrites_its_input() {
    let folder = Folder::new();
    folder.run("mkdir sub && ln in.mkv hard.mkv && ln -s . here");
    symlink("in.mkv", folder.0.path().join("soft.mkv")).unwrap();
    for name in [
        "in.mkv",
        "./in.mkv",
        "sub/../in.mkv",
        "$PWD/in.mkv",
        "hard.mkv",
        "soft.mkv",
        "here/in.mkv",
    ] {
        folder.refuses(&format!("transcode in.mkv fine.mp4:64x36 {name}:64x36"), "is the input");
    }
    folder.refuses("transcode soft.mkv in.mkv:64x36", "is the input");
    folder.refuses("transcode - in.mkv:64x36 <in.mkv", "is the input");
    folder.refuses("transcode in.mkv none/../in.mkv:64x36", "No such file");
    folder.refuses("transcode in.mkv in.mkv/:64x36", "cannot write");
    folder.refuses("transcode in.mkv in.mkv/.:64x36", "cannot write");
}

#[test]
fn a_failure_names_its_cause_and_leaves_no_file() {
    let folder = Folder::new();
    folder.ffmpeg("-i in.mkv sound.wav");
    folder.run("echo older >a.mp4");
    for (arguments, expected) in [
        ("", "usage"),
        ("in.mkv", "usage"),
        ("in.mkv a.mp4:64", "usage"),
        ("none.mkv a.mp4:64x36", "none.mkv: No such file"),
        ("sound.wav a.mp4:64x36", "no pictures"),
        ("in.mkv a.mp4:64x36 b.mp4:0x36", "0x36"),
        ("in.mkv a.mp4:64x36 b.mp4:63x36", "not divisible by 2"),
        ("in.mkv a.mp4:64x36 b.webm:64x36", "b.webm"),
        ("in.mkv b.mp4:64x36 ./b.mp4:32x18", "named twice"),
    ] {
        folder.refuses(&format!("transcode {arguments}"), expected);
    }
    // The limit stands for a full disk. The first output is reached on the way, and the second only at its end.
    for size in ["1280x720", "160x90"] {
        folder.refuses(
            &format!("trap '' XFSZ; ulimit -f 20; transcode in.mkv a.mp4:{size}"),
            "too large",
        );
    }
}

#[test]
fn ctrl_c_leaves_no_file_even_while_the_input_is_silent() {
    let folder = Folder::new();
    let before = folder.contents();
    for signal in [Signal::INT, Signal::TERM] {
        let mut program = folder.shell("exec transcode - a.ts:160x90 b.mp4:64x36");
        let mut child = program.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let mut pipe = child.stdin.take().unwrap();
        pipe.write_all(&fs::read(folder.0.path().join("in.mkv")).unwrap()).unwrap();
        while folder.run("ls -A").lines().count() < 3 {
            assert_eq!(child.try_wait().unwrap(), None);
        }
        std::thread::sleep(Duration::from_millis(300));
        kill_process(Pid::from_child(&child), signal).unwrap();
        assert_eq!(child.wait().unwrap().code(), Some(1));
        assert_eq!(folder.contents(), before);
    }
}

#[test]
fn a_terminal_shows_a_progress_bar() {
    let (folder, flags) =
        (Folder::new(), OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC);
    let terminal = pty::openpt(flags).unwrap();
    pty::unlockpt(&terminal).unwrap();
    let screen = pty::ioctl_tiocgptpeer(&terminal, flags).unwrap();
    let script = "TERM=xterm transcode in.mkv a.mp4:160x90";
    let mut child = folder.shell(script).stderr(screen).spawn().unwrap();
    let mut shown = Vec::new();
    let _ = fs::File::from(terminal).read_to_end(&mut shown);
    assert!(child.wait().unwrap().success());
    assert!(String::from_utf8_lossy(&shown).contains("% "));
}
