//! The file of a Unix socket outlives it, and is in the way when a server starts again.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::Path;
use std::{fs, io};

/// Calls `bind`, and once more if a closed socket's file was at `path` and could be removed.
pub(super) fn bind_replacing<S>(path: &Path, bind: fn(&Path) -> io::Result<S>) -> io::Result<S> {
    match bind(path) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse && remove_stale(path).is_some() => {
            bind(path)
        }
        bound => bound,
    }
}

fn remove_stale(path: &Path) -> Option<()> {
    let identify = || {
        let file = path.symlink_metadata().ok().filter(|file| file.file_type().is_socket())?;
        Some((file.dev(), file.ino()))
    };
    let file = identify()?;
    // Or else one of two servers that start together could remove the other's new file. An abstract
    // name serves as the lock, as it leaves nothing behind.
    let lock = SocketAddr::from_abstract_name(format!("cool-jazz/replacing/{file:?}")).ok()?;
    let probe = UnixDatagram::bind_addr(&lock).ok()?;
    // A listener does not notice this: being of another type, it gives another error.
    let is_refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    let is_stale = identify() == Some(file) && probe.connect(path).is_err_and(is_refused);
    is_stale.then(|| fs::remove_file(path).ok())?
}
