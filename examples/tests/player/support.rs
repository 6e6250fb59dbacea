//! Runs the player in a scratch directory, and reads what it wrote.

use std::fs;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStderr, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

/// A directory that starts out with the test clips in it.
pub(crate) struct Scratch(TempDir);

pub(crate) struct Run {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

/// A player that is still running.
pub(crate) struct Running(Child, BufReader<ChildStderr>);

pub(crate) fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data").join(name)
}

impl Scratch {
    pub(crate) fn new() -> Self {
        let scratch = Self(TempDir::new().unwrap());
        for name in ["clip.mp4", "fragmented.mp4", "clip.mkv", "clip.sdp", "clip.wav"] {
            fs::copy(fixture(name), scratch.path(name)).unwrap();
        }
        scratch
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub(crate) fn write(&self, name: &str, bytes: &[u8]) {
        fs::write(self.path(name), bytes).unwrap();
    }

    /// Changes the last occurrence of a four-letter code, which in `clip.mp4` is in the index.
    pub(crate) fn relabel(&self, name: &str, from: &[u8; 4], to: &[u8; 4]) {
        let mut bytes = self.read(name);
        let at = bytes.windows(4).rposition(|window| window == from).unwrap();
        bytes[at..at + 4].copy_from_slice(to);
        self.write(name, &bytes);
    }

    /// The player, where it can find no display, sound server or card. `timeout` ends a hang.
    pub(crate) fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new("timeout");
        let words = arguments.split(' ').filter(|word| !word.is_empty());
        command.args(["300", env!("CARGO_BIN_EXE_player")]).args(words);
        command.current_dir(self.path("")).env_clear().env("ALSA_CONFIG_PATH", "/dev/null");
        command.envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command
    }

    pub(crate) fn play(&self, arguments: &str) -> Run {
        Run::of(&mut self.command(arguments))
    }

    /// Starts the player, and waits until it has said something with `notice` in it.
    pub(crate) fn start(&self, arguments: &str, notice: &str) -> Running {
        let mut command = self.command(arguments);
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let (mut stderr, mut said) = (BufReader::new(child.stderr.take().unwrap()), String::new());
        while !said.contains(notice) {
            assert_ne!(stderr.read_line(&mut said).unwrap(), 0, "it ended after {said:?}");
        }
        Running(child, stderr)
    }

    pub(crate) fn ffmpeg(&self, arguments: &str) {
        let mut command = Command::new("ffmpeg");
        command.args(["-nostdin", "-v", "error", "-y"]).args(arguments.split(' '));
        let run = Run::of(command.current_dir(self.path("")));
        assert_eq!(run.code, Some(0), "ffmpeg {arguments}: {}", run.stderr);
    }

    /// Plays a file, and compares its sound with ffmpeg's, which gets these options.
    #[track_caller]
    pub(crate) fn assert_sound_as_in_ffmpeg(&self, name: &str, options: &str) {
        self.ffmpeg(&format!("-i {name} {options} right.wav"));
        self.play(&format!("{name} --headless --fast --json --dump-audio out.wav")).report();
        assert_same_sound(&self.path("out.wav"), &self.path("right.wav"));
    }

    /// Plays a file, and gives the checksums of its pictures and of ffmpeg's.
    #[track_caller]
    pub(crate) fn pictures_beside_ffmpegs(&self, name: &str) -> [Vec<String>; 2] {
        self.ffmpeg(&format!("-i {name} -an -fps_mode passthrough -f framemd5 right.md5"));
        self.play(&format!("{name} --headless --fast --json --dump-video out.y4m")).report();
        [self.checksums("out.y4m"), framemd5(&self.path("right.md5"))]
    }

    /// The MD5 of each picture in a Y4M file.
    pub(crate) fn checksums(&self, name: &str) -> Vec<String> {
        let bytes = self.read(name);
        let (header, frames) = bytes.split_at(bytes.iter().position(|&b| b == b'\n').unwrap() + 1);
        let field = |tag| {
            let mut fields = str::from_utf8(header).unwrap().split(' ');
            fields.find_map(|field| field.strip_prefix(tag)).unwrap().parse::<usize>().unwrap()
        };
        let chroma = field('W').div_ceil(2) * field('H').div_ceil(2);
        let frames = frames.chunks("FRAME\n".len() + field('W') * field('H') + 2 * chroma);
        frames.map(|f| format!("{:x}", md5::compute(f.strip_prefix(b"FRAME\n").unwrap()))).collect()
    }
}

impl Running {
    /// Presses Ctrl-C. `timeout` passes the signal on.
    pub(crate) fn interrupt(self) -> Run {
        kill_process(Pid::from_child(&self.0), Signal::INT).unwrap();
        let output = self.0.wait_with_output().unwrap();
        let (stdout, stderr) = (String::from_utf8(output.stdout), io::read_to_string(self.1));
        Run { code: output.status.code(), stdout: stdout.unwrap(), stderr: stderr.unwrap() }
    }
}

impl Run {
    pub(crate) fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self {
            code: output.status.code(),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }

    /// The report of a run that succeeded and printed nothing else to stdout.
    #[track_caller]
    pub(crate) fn report(&self) -> Value {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        serde_json::from_str(&self.stdout).unwrap()
    }

    #[track_caller]
    pub(crate) fn assert_fails_with(&self, cause: &str) {
        let Self { code, stdout, stderr } = self;
        assert_eq!((*code, stdout.as_str(), stderr.lines().count()), (Some(1), "", 1), "{stderr}");
        assert!(stderr.contains(cause), "{stderr:?} does not say {cause:?}");
    }
}

/// The checksums in the output of ffmpeg's `framemd5` format.
pub(crate) fn framemd5(path: &Path) -> Vec<String> {
    let text = fs::read_to_string(path).unwrap();
    let rows = text.lines().filter(|line| !line.starts_with('#'));
    rows.map(|row| row.rsplit(' ').next().unwrap().to_owned()).collect()
}

pub(crate) fn read_wav(path: &Path) -> (hound::WavSpec, Vec<i16>) {
    let mut wav = hound::WavReader::open(path).unwrap();
    (wav.spec(), wav.samples().map(Result::unwrap).collect())
}

/// Two decoders may round differently, and no more than that.
#[track_caller]
pub(crate) fn assert_same_sound(ours: &Path, reference: &Path) {
    let ((our_spec, ours), (spec, reference)) = (read_wav(ours), read_wav(reference));
    assert_eq!((our_spec, ours.len()), (spec, reference.len()));
    let worst = ours.iter().zip(reference).map(|(a, b)| a.abs_diff(b)).max().unwrap();
    assert!(worst <= 1, "a sample is off by {worst}");
}
