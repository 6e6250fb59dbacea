//! The socket that `jazz top` reads.

use std::fs;
use std::io::{ErrorKind, Read};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};

use cool_jazz::trace::Monitor;
use cool_jazz::trace::format::snapshot::{self, Line};

use crate::scratch;
use crate::support::{Outcome, real};

#[test]
fn only_its_user_can_open_it_and_it_leaves_nothing_behind() -> Outcome {
    let ((folder, path), runtime) = (scratch(), real(1));
    let monitor = Monitor::start(&runtime, &path)?;
    assert_eq!(fs::metadata(&path)?.permissions().mode() & 0o777, 0o600);
    runtime.spawn(async {})?.blocking()?;

    // A viewer that leaves at once spoils nothing for the next.
    drop(UnixStream::connect(&path)?);
    let mut bytes = Vec::new();
    UnixStream::connect(&path)?.read_to_end(&mut bytes)?;
    assert!(matches!(snapshot::read(&bytes)?[0], Line::Runtime { handled: 1, processors: 1, .. }));
    assert!(snapshot::read(&bytes[..bytes.len() - 1]).is_err());
    drop(monitor);
    assert_eq!(fs::read_dir(folder.path())?.count(), 0);
    Ok(())
}

#[test]
fn it_replaces_a_dead_socket_and_nothing_else() -> Outcome {
    let ((_folder, path), runtime) = (scratch(), real(1));
    drop(UnixListener::bind(&path)?);
    let monitor = Monitor::start(&runtime, &path)?;
    assert_eq!(Monitor::start(&runtime, &path).unwrap_err().kind(), ErrorKind::AddrInUse);
    drop(monitor);

    fs::write(&path, "precious")?;
    assert_eq!(Monitor::start(&runtime, &path).unwrap_err().kind(), ErrorKind::AlreadyExists);
    assert_eq!(fs::read_to_string(&path)?, "precious");
    Ok(())
}
