//! Opens a file, a pipe or an RTSP stream, so that a wait can be broken off and nothing else is reached.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::{Arc, OnceLock};

use cool_jazz::{Result, blocking};
use cool_jazz_pipeline::Feed;
use ffmpeg_next::format::context::{self, StreamIo};
use ffmpeg_next::{Dictionary, format};
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags};

use crate::error::attempt;
use crate::packet::Packet;
use crate::sys::container;

/// Demuxers of files that are lists of other files or addresses.
const PLAYLISTS: [&str; 8] = ["concat", "dash", "hls", "imf", "rtp", "sap", "sdp", "vobsub"];
/// How often a read of a silent pipe looks whether it is still wanted.
const PIPE_CHECK: Timespec = Timespec { tv_sec: 0, tv_nsec: 20_000_000 };
const RTSP_OPTIONS: [(&str, &str); 5] = [
    ("protocol_whitelist", "rtp,srtp,tcp,tls,udp"),
    ("allowed_media_types", "video+audio"),
    ("rtsp_flags", "prefer_tcp"),
    // Microseconds of silence.
    ("timeout", "10000000"),
    // Each frame that is read to guess their rate delays the start.
    ("fpsprobesize", "5"),
];

pub(super) struct Input {
    /// For messages, so an address is without its password.
    pub(super) name: String,
    kind: Kind,
    shared: Arc<Shared>,
}

enum Kind {
    File(Arc<File>),
    Pipe(Arc<File>),
    Rtsp(String),
}

/// What libav's callbacks use.
struct Shared {
    is_ending: Mutex<Box<dyn Fn() -> bool + Send>>,
    /// It is called while a pipe is silent.
    buffering: OnceLock<Box<dyn Fn() + Send + Sync>>,
    /// A demuxer would pass it off as the end of the file, or as damage.
    failure: Mutex<Option<io::Error>>,
}

struct Bytes {
    file: Arc<File>,
    /// A pipe has none.
    position: Option<u64>,
    shared: Arc<Shared>,
}

impl Input {
    pub(super) fn new(name: &OsStr, is_ending: Box<dyn Fn() -> bool + Send>) -> Result<Input> {
        let (buffering, failure) = Default::default();
        let shared = Arc::new(Shared { is_ending: is_ending.into(), buffering, failure });
        let text = name.to_string_lossy();
        let address = text.split_once("://").filter(|_| !Path::new(name).exists());
        let (name, kind) = match address {
            Some((scheme, rest)) => {
                let name = format!("{scheme}://{}", rest.rsplit('@').next().unwrap_or(rest));
                let is_rtsp = matches!(scheme, "rtsp" | "rtsps") && !rest.contains('\0');
                let refusal = || io::Error::other("only files, pipes and rtsp:// can be read");
                (name, is_rtsp.then(|| Kind::Rtsp(text.to_string())).ok_or_else(refusal))
            }
            None if name == "-" => {
                let file = io::stdin().as_fd().try_clone_to_owned();
                ("standard input".into(), file.and_then(|it| Kind::of(it.into())))
            }
            None => {
                // A named pipe would otherwise wait here for a writer.
                let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
                let file = blocking(|| rustix::fs::open(name, flags, Mode::empty()));
                (text.to_string(), file.map_err(Into::into).and_then(|it| Kind::of(it.into())))
            }
        };
        let kind = kind.map_err(|error| format!("cannot open {name}: {error}"))?;
        Ok(Input { name, kind, shared })
    }

    /// Reads the headers. A file can be opened again, to begin anew.
    pub(super) fn open(&self) -> Result<context::Input> {
        let shared = self.shared.clone();
        // A panic cannot pass through libav. It comes again when the call has been broken off.
        let is_ending =
            move || catch_unwind(AssertUnwindSafe(&*shared.is_ending.lock())).unwrap_or(true);
        let open = || match &self.kind {
            Kind::Rtsp(url) => {
                let options = Dictionary::from_iter(RTSP_OPTIONS);
                format::input_with_interrupt_and_dictionary(url, is_ending, options)
            }
            Kind::File(file) | Kind::Pipe(file) => {
                let (file, shared) = (file.clone(), self.shared.clone());
                let io = match self.is_seekable() {
                    true => StreamIo::from_read_seek(Bytes { file, position: Some(0), shared }),
                    false => StreamIo::from_read(Bytes { file, position: None, shared }),
                }?;
                let (hint, options) = (self.hint(), Some(local_options()));
                format::input_from_stream_with_interrupt(io, Some(&hint), options, is_ending)
            }
        };
        let failed = format!("cannot open {}", self.name);
        let outcome = self.call(|| attempt(&failed, open));
        self.check()?;
        match outcome {
            _ if self.is_ending() => Err(format!("{failed}: it was broken off").into()),
            Err(error) if error.to_string().contains("not on whitelist") => {
                Err(format!("{failed}: it names other files or addresses").into())
            }
            outcome => outcome,
        }
    }

    /// Calls the demuxer. For a file only the reads wait, and the parsing stays under the policy.
    pub(super) fn call<T>(&self, call: impl FnOnce() -> T) -> T {
        if self.is_live() { blocking(call) } else { call() }
    }

    /// Fails if the system has refused a read.
    pub(super) fn check(&self) -> Result<()> {
        let failure = self.shared.failure.lock().take();
        failure.map_or(Ok(()), |error| Err(format!("cannot read {}: {error}", self.name).into()))
    }

    pub(super) fn is_ending(&self) -> bool {
        self.shared.is_ending.lock()()
    }

    /// From now on, a read that waits answers to the pipeline.
    pub(super) fn connect(&self, feed: &Feed<Packet>) {
        *self.shared.is_ending.lock() = Box::new(feed.ending());
        self.shared.buffering.get_or_init(|| Box::new(feed.buffering()));
    }

    pub(super) fn is_seekable(&self) -> bool {
        matches!(self.kind, Kind::File(_))
    }

    pub(super) fn is_live(&self) -> bool {
        matches!(self.kind, Kind::Rtsp(_))
    }

    pub(super) fn is_at(&self, path: &Path) -> bool {
        let (Kind::File(file) | Kind::Pipe(file)) = &self.kind else { return false };
        let (Ok(ours), Ok(other)) = (file.metadata(), path.metadata()) else { return false };
        (ours.dev(), ours.ino()) == (other.dev(), other.ino())
    }

    /// Some formats are known by their extension. The rest of the name could pass for a pattern or a protocol.
    fn hint(&self) -> String {
        let extension = Path::new(&self.name).extension().and_then(OsStr::to_str);
        let extension = extension.filter(|it| it.chars().all(|it| it.is_ascii_alphanumeric()));
        format!("input.{}", extension.unwrap_or_default())
    }
}

/// No protocol is called `none`, so a demuxer can open nothing more.
fn local_options() -> Dictionary<'static> {
    let formats = Vec::from_iter(container::demuxers().filter(|it| !PLAYLISTS.contains(it)));
    Dictionary::from_iter([
        ("protocol_whitelist", "none"),
        ("format_whitelist", &formats.join(",")),
    ])
}

impl Kind {
    fn of(mut file: File) -> io::Result<Kind> {
        let is_whole_file = file.metadata()?.is_file() && file.stream_position()? == 0;
        Ok(if is_whole_file { Kind::File(file.into()) } else { Kind::Pipe(file.into()) })
    }
}

impl Bytes {
    fn read_now(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Some(position) = &mut self.position {
            return self.file.read_at(buffer, *position).inspect(|&it| *position += it as u64);
        }
        match poll(&mut [PollFd::new(&self.file, PollFlags::IN)], Some(&PIPE_CHECK))? {
            0 => Err(io::ErrorKind::WouldBlock.into()),
            _ => self.file.read(buffer),
        }
    }
}

impl Read for Bytes {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        blocking(|| self.read_now(buffer)).map_err(|error| match error.kind() {
            // It is called again, unless the pipeline is ending.
            io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted => {
                self.shared.buffering.get().inspect(|buffering| buffering());
                io::ErrorKind::Interrupted.into()
            }
            kind => {
                *self.shared.failure.lock() = Some(error);
                kind.into()
            }
        })
    }
}

impl Seek for Bytes {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(by) => self.position.and_then(|it| it.checked_add_signed(by)),
            SeekFrom::End(by) => self.file.metadata()?.len().checked_add_signed(by),
        };
        // A damaged index can point where the system refuses even to look.
        let position = position.filter(|&it| it < 1 << 62).ok_or(io::ErrorKind::InvalidInput)?;
        self.position = Some(position);
        Ok(position)
    }
}
