//! The file of a Unix socket outlives it, and is in the way when a server starts again.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::Path;
use std::{fs, io};

/// Calls `bind`, and once more if a closed socket's file was at `path` and could be removed.
pub(super) fn bind_replacing<S>(path: &Path, bind: fn(&Path) -> io::Result<S>) -> io::Result<S> {
    match bind(path) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
            // The kernel makes the file before it ties it to the socket. So the lock lasts through
            // the call, or another server that starts now could take the new file for a stale one.
            let _lock = lock(path).filter(|_| remove_stale(path)).ok_or(error)?;
            bind(path)
        }
        bound => bound,
    }
}

/// An abstract name serves as the lock on `path`, as it leaves nothing behind.
fn lock(path: &Path) -> Option<UnixDatagram> {
    let folder = path.with_file_name(".").metadata().ok()?;
    let place = (folder.dev(), folder.ino(), path.file_name());
    let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(place);
    let name = SocketAddr::from_abstract_name(format!("cool-jazz/replacing/{hash:x}")).ok()?;
    UnixDatagram::bind_addr(&name).ok()
}

fn remove_stale(path: &Path) -> bool {
    // A listener does not notice this: being of another type, it gives another error.
    let probe = || UnixDatagram::unbound()?.connect(path);
    path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket())
        && probe().is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
        && fs::remove_file(path).is_ok()
}
