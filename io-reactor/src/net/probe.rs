//! Waiting for room in the queue of a Unix datagram socket.
//!
//! The kernel reports that only to a sender that is connected to it. So an unconnected one waits on
//! a *probe*: a connected socket that sends nothing. All who wait for one receiver share a probe.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Weak};

use mio::net::UnixDatagram;

use crate::lock::HostLock;
use crate::{Async, platform};

/// By the device and inode of the receiver's file.
static PROBES: HostLock<BTreeMap<(u64, u64), Weak<Probe>>> = HostLock::new(BTreeMap::new());

struct Probe {
    file: (u64, u64),
    socket: Async<UnixDatagram>,
}

/// Waits until the socket at `path` has room, or has gone.
pub(super) async fn wait_for_room(path: &Path) -> io::Result<()> {
    let probe = Probe::of(path)?;
    let outcome =
        probe.socket.write_with(|it| platform::descriptor::check_writable(it.as_raw_fd())).await;
    // If the receiver has gone, its inode may be given to another.
    probe.unlist();
    outcome
}

impl Probe {
    fn of(path: &Path) -> io::Result<Arc<Probe>> {
        let file = path.metadata().map(|file| (file.dev(), file.ino()))?;
        if let Some(probe) = PROBES.lock().get(&file).and_then(Weak::upgrade) {
            return Ok(probe);
        }
        let socket = UnixDatagram::unbound()?;
        socket.connect(path)?;
        let probe = Arc::new(Probe { file, socket: Async::of_nonblocking(socket) });
        PROBES.lock().insert(file, Arc::downgrade(&probe));
        Ok(probe)
    }

    fn unlist(&self) {
        let mut probes = PROBES.lock();
        if probes.get(&self.file).is_some_and(|listed| std::ptr::eq(listed.as_ptr(), self)) {
            probes.remove(&self.file);
        }
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        self.unlist();
    }
}
