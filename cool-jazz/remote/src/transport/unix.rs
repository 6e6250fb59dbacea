use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use cool_jazz::net::{UnixListener, UnixStream};
use futures::stream;

use super::{Connection, Listener, Transport, error_context};

/// The path of a Unix socket.
///
/// A server removes the socket when it stops listening, and replaces one that a dead server has
/// left. It touches no other kind of file.
#[derive(Clone, Debug)]
pub struct Unix(PathBuf);

impl Unix {
    /// The socket at `path`, whose folder must exist.
    pub fn new(path: impl Into<PathBuf>) -> Unix {
        Unix(path.into())
    }
}

impl Transport for Unix {
    async fn connect(&self) -> io::Result<Connection> {
        let stream =
            UnixStream::connect(&self.0).await.map_err(error_context("connect to", &self.0))?;
        Ok(Connection::new(stream, self.0.display()))
    }

    async fn listen(&self) -> io::Result<Listener> {
        let bound = BoundListener::at(&self.0).map_err(error_context("listen on", &self.0))?;
        let incoming = stream::unfold(bound, async |bound| {
            let accepted = bound.listener.accept().await;
            Some((accepted.map(|(stream, _)| Connection::new(stream, bound.path.display())), bound))
        });
        Ok(Listener::new(incoming, self.0.display()))
    }
}

/// A listener and its file.
struct BoundListener {
    listener: UnixListener,
    path: PathBuf,
    file: (u64, u64),
}

impl BoundListener {
    fn at(path: &Path) -> io::Result<BoundListener> {
        let listener = UnixListener::bind(path)?;
        Ok(BoundListener { listener, path: std::path::absolute(path)?, file: identity(path)? })
    }
}

impl Drop for BoundListener {
    fn drop(&mut self) {
        // Somebody may have put another file there. One that stays is replaced by the next server.
        if identity(&self.path).is_ok_and(|file| file == self.file) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|file| (file.dev(), file.ino()))
}
