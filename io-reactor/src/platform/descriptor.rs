//! What a descriptor is, and its mode.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::OpenOptionsExt;

use libc::{c_int, c_uint};

use super::check;

/// The file behind a descriptor. Duplicates have the same, and so do separate openings of it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FileId {
    device: libc::dev_t,
    inode: libc::ino_t,
    /// Such as `S_IFIFO`.
    pub(crate) kind: libc::mode_t,
}

pub(crate) fn file_id(fd: RawFd) -> io::Result<FileId> {
    // SAFETY: Y2.
    let mut status: libc::stat = unsafe { std::mem::zeroed() };
    // SAFETY: Y1.
    check(unsafe { libc::fstat(fd, &mut status) })?;
    Ok(FileId { device: status.st_dev, inode: status.st_ino, kind: status.st_mode & libc::S_IFMT })
}

/// Tells apart the eventfds, which are all one file, and the masters of terminals, which are too.
/// Duplicates have the same. It is `None` if the kernel does not say, as of a terminal that has hung up.
pub(crate) fn instance(fd: RawFd, file: FileId) -> Option<u64> {
    match file.kind {
        libc::S_IFCHR => terminal_device(fd).map(u64::from),
        // Some kernels call these regular files.
        0 | libc::S_IFREG => {
            let info = std::fs::read_to_string(format!("/proc/thread-self/fdinfo/{fd}")).ok()?;
            let id = info.lines().find_map(|line| line.strip_prefix("eventfd-id:"));
            id.map_or(Some(0), |id| Some(id.trim().parse::<u64>().ok()? + 1))
        }
        _ => Some(0),
    }
}

/// The device that `fd` really leads to, if that is a terminal.
fn terminal_device(fd: RawFd) -> Option<c_uint> {
    let mut device: c_uint = 0;
    // SAFETY: Y1. Only a terminal is asked, as another driver could take the request for its own.
    let is_known =
        unsafe { libc::isatty(fd) == 1 && libc::ioctl(fd, libc::TIOCGDEV, &mut device) == 0 };
    is_known.then_some(device)
}

/// The flags that duplicates share, such as `O_NONBLOCK` and the access mode.
pub(crate) fn status_flags(fd: RawFd) -> io::Result<c_int> {
    // SAFETY: Y1; the call takes no pointer.
    check(unsafe { libc::fcntl(fd, libc::F_GETFL) })
}

pub(crate) fn set_nonblocking(fd: RawFd, is_on: bool) -> io::Result<()> {
    let mut is_on = c_int::from(is_on);
    // SAFETY: Y1.
    check(unsafe { libc::ioctl(fd, libc::FIONBIO, &mut is_on) }).map(drop)
}

/// Whether both share one opening, and so one mode. No two calls may run at once.
///
/// `F_DUPFD_QUERY` needs Linux 6.10, and containers forbid `kcmp`. So this changes a setting of one
/// and looks at the other: the signal for `O_ASYNC`, where 0 and `SIGIO` both stand for `SIGIO`.
pub(crate) fn are_duplicates(a: RawFd, b: RawFd) -> bool {
    const F_SETSIG: c_int = 10;
    const F_GETSIG: c_int = 11;
    // SAFETY: Y1; the call takes no pointer.
    let signal_of = |fd| unsafe { libc::fcntl(fd, F_GETSIG) };
    // SAFETY: Y1; the call takes no pointer.
    let set_signal = |signal: c_int| unsafe { libc::fcntl(a, F_SETSIG, signal) };
    match [a, b].map(signal_of) {
        [0, 0] => {
            set_signal(libc::SIGIO);
            let has_followed = signal_of(b) != 0;
            set_signal(0);
            has_followed
        }
        // The program relies on its choice of signal, so that has to serve as the mark.
        [of_a, of_b] => of_a == of_b,
    }
}

pub(crate) fn closes_on_exec(fd: RawFd) -> io::Result<bool> {
    // SAFETY: Y1; the call takes no pointer.
    check(unsafe { libc::fcntl(fd, libc::F_GETFD) }).map(|flags| flags & libc::FD_CLOEXEC != 0)
}

pub(crate) fn duplicate(fd: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: Y1; the call takes no pointer. It leaves the numbers of the standard streams free.
    let duplicate = check(unsafe { libc::fcntl(fd, libc::F_DUPFD_CLOEXEC, 3) })?;
    // SAFETY: Y3.
    Ok(unsafe { OwnedFd::from_raw_fd(duplicate) })
}

/// Makes `fd`, which stays open throughout, a duplicate of `source`.
pub(crate) fn replace(fd: RawFd, source: &OwnedFd, closes_on_exec: bool) -> io::Result<()> {
    let flags = if closes_on_exec { libc::O_CLOEXEC } else { 0 };
    // SAFETY: Y1; the call takes no pointer.
    check(unsafe { libc::dup3(source.as_raw_fd(), fd, flags) }).map(drop)
}

/// Fails with `WouldBlock` unless `fd` is writable or broken.
pub(crate) fn check_writable(fd: RawFd) -> io::Result<()> {
    let mut entry = libc::pollfd { fd, events: libc::POLLOUT, revents: 0 };
    // SAFETY: Y1.
    match check(unsafe { libc::poll(&mut entry, 1, 0) })? {
        0 => Err(io::ErrorKind::WouldBlock.into()),
        _ => Ok(()),
    }
}

/// A non-blocking opening of the same terminal or pipe.
pub(crate) fn reopen(fd: RawFd, file: FileId) -> Option<OwnedFd> {
    let terminal = terminal_device(fd);
    if terminal.is_none() && file.kind != libc::S_IFIFO {
        return None;
    }
    let access = status_flags(fd).ok()? & libc::O_ACCMODE;
    let mut options = File::options();
    options.read(access != libc::O_WRONLY).write(access != libc::O_RDONLY);
    options.custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY);
    let reopened = options.open(format!("/proc/self/fd/{fd}")).ok()?;
    // A path such as `/dev/ptmx` or `/dev/tty` can lead to another terminal each time.
    (terminal_device(reopened.as_raw_fd()) == terminal).then(|| reopened.into())
}
