use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, ErrorKind, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::blocking::blocking;
use crate::domain::Handle;
use crate::records::format::snapshot::{self, Line};
use crate::records::{Activity, ThreadStats};

/// How long a viewer that does not read may hold up the next.
const WRITE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long to rest when the process is out of descriptors.
const RETRY: Duration = Duration::from_millis(100);

/// Lets `jazz top` watch a runtime, through a Unix socket that only this user can open. Viewers
/// can change nothing. Dropping it removes the socket.
///
/// ```
/// # fn main() -> cool_jazz::Result<()> {
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("player.sock");
/// let runtime = cool_jazz::Runtime::builder().build()?;
/// let _monitor = cool_jazz::trace::Monitor::start(&runtime, path)?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[must_use = "dropping it closes the socket"]
pub struct Monitor {
    path: PathBuf,
    /// The socket's device and inode, to tell it from one that has replaced it.
    identity: (u64, u64),
    /// The listener, as the type that can be shut down.
    listener: UnixStream,
    server: Option<JoinHandle<()>>,
}

impl Monitor {
    /// Listens at `path` on a kernel thread of its own, and turns on the runtime's
    /// [statistics](crate::Builder::stats) for good. A socket that a dead program has left at
    /// `path` is replaced.
    ///
    /// # Errors
    /// If anything else is at `path`, its folder cannot be written or has a name of more than about
    /// 85 bytes, or the system refuses a kernel thread.
    pub fn start(runtime: &Handle, path: impl AsRef<Path>) -> io::Result<Monitor> {
        let path = path.as_ref();
        blocking(|| Monitor::open(runtime, path)).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot listen at {}: {error}", path.display()))
        })
    }

    fn open(runtime: &Handle, path: &Path) -> io::Result<Monitor> {
        let listener = bind_privately(path)?;
        let mut monitor = Monitor {
            path: std::path::absolute(path)?,
            identity: identity(path)?,
            listener: OwnedFd::from(listener.try_clone()?).into(),
            server: None,
        };
        let mut locked = runtime.shared.lock();
        locked.update_time();
        locked.keep_counts();
        drop(locked);
        let (runtime, builder) = (runtime.clone(), std::thread::Builder::new());
        let server = builder.name("jazz-monitor".into()).spawn(move || serve(&runtime, &listener));
        monitor.server = Some(server?);
        Ok(monitor)
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        // There is nobody to tell of a failure, and a socket left behind does no harm.
        if identity(&self.path).is_ok_and(|identity| identity == self.identity) {
            let _ = fs::remove_file(&self.path);
        }
        if self.listener.shutdown(Shutdown::Both).is_ok() {
            blocking(|| drop(self.server.take().map(JoinHandle::join)));
        }
    }
}

/// A new socket is open to whomever the umask allows. So it is made in a private folder, closed to
/// others there, and only then given its name.
fn bind_privately(path: &Path) -> io::Result<UnixListener> {
    static MADE: AtomicU32 = AtomicU32::new(0);

    match fs::symlink_metadata(path).map(|it| it.file_type().is_socket()) {
        Err(_) => {}
        Ok(false) => return Err(io::Error::new(ErrorKind::AlreadyExists, "it is not a socket")),
        Ok(true) => match UnixStream::connect(path) {
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path)?,
            Err(error) => return Err(error),
            Ok(_) => return Err(io::Error::new(ErrorKind::AddrInUse, "a program listens there")),
        },
    }
    // Nobody could connect to a name that is too long.
    std::os::unix::net::SocketAddr::from_pathname(path)?;
    let name = format!(".jazz-{}-{}", std::process::id(), MADE.fetch_add(1, Relaxed));
    let folder = path.with_file_name(name);
    DirBuilder::new().mode(0o700).create(&folder)?;
    let draft = folder.join("s");
    let listener = UnixListener::bind(&draft).and_then(|listener| {
        fs::set_permissions(&draft, Permissions::from_mode(0o600))?;
        fs::hard_link(&draft, path).map(|()| listener)
    });
    fs::remove_dir_all(&folder).and(listener)
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|metadata| (metadata.dev(), metadata.ino()))
}

/// Sends each viewer one snapshot, and reads nothing.
fn serve(runtime: &Handle, listener: &UnixListener) {
    for viewer in listener.incoming() {
        match viewer {
            // A viewer that has gone away is its own business.
            Ok(mut viewer) => drop(
                viewer
                    .set_write_timeout(Some(WRITE_TIMEOUT))
                    .and_then(|()| viewer.write_all(&describe(runtime))),
            ),
            // It has been shut down.
            Err(error) if error.kind() == ErrorKind::InvalidInput => return,
            Err(_) => std::thread::sleep(RETRY),
        }
    }
}

fn describe(runtime: &Handle) -> Vec<u8> {
    let (stats, policy) = (runtime.stats(), runtime.policy_name());
    let Activity { handled, missed, dropped, .. } = stats.total.unwrap_or_default();
    let (process, processors) = (std::process::id(), runtime.processors() as u32);
    let (now, policy) = (stats.at, policy.as_str());
    let first = Line::Runtime { now, process, processors, handled, missed, dropped, policy };
    snapshot::write([first].into_iter().chain(stats.threads.iter().flat_map(lines)))
}

fn lines(thread: &ThreadStats) -> impl Iterator<Item = Line<'_>> {
    let none = Activity::default();
    let activity = thread.activity.as_ref().unwrap_or(&none);
    let first = Line::Thread {
        slot: thread.id.index() as u32,
        generation: thread.id.generation(),
        rank: thread.urgency.into(),
        queued: thread.queued as u64,
        capacity: thread.capacity as u64,
        cpu_time: activity.cpu_time,
        handled: activity.handled,
        missed: activity.missed,
        dropped: activity.dropped,
        wait_p99: activity.wait.quantile(0.99),
        response_p99: activity.response.quantile(0.99),
        state: thread.state.word(),
        name: thread.name.as_deref(),
    };
    [first].into_iter().chain(thread.waits.iter().map(|wait| Line::Wait {
        on: wait.on,
        holder: wait.holder.map(|holder| holder.index() as u32),
        name: wait.name.as_deref(),
    }))
}
