use std::io::ErrorKind;
use std::pin::pin;

use cool_jazz_io_reactor::net::{UnixDatagram, UnixListener, UnixStream};

use crate::child::in_child;
use crate::support::*;

/// In a child, as another test's fork could keep a socket open for a moment.
#[test]
fn the_file_of_a_closed_socket_is_replaced() {
    in_child(async {
        let folder = tempfile::tempdir()?;
        let path = folder.path().join("socket");
        std::env::set_current_dir(&folder)?;
        drop(UnixListener::bind(&path)?);
        drop(UnixDatagram::bind("socket")?);
        let listener = UnixListener::bind(&path)?;
        futures::try_join!(listener.accept(), UnixStream::connect(&path)).map(drop)
    });
}

#[test]
fn a_live_socket_and_any_other_file_are_left_alone() {
    run(async {
        let folder = tempfile::tempdir()?;
        let paths = ["stream", "datagram", "text"].map(|name| folder.path().join(name));
        let (listener, _socket) = (UnixListener::bind(&paths[0])?, UnixDatagram::bind(&paths[1])?);
        std::fs::write(&paths[2], "text")?;
        for path in &paths {
            assert_eq!(UnixListener::bind(path).unwrap_err().kind(), ErrorKind::AddrInUse);
            assert_eq!(UnixDatagram::bind(path).unwrap_err().kind(), ErrorKind::AddrInUse);
        }
        Probe::left_by(&mut pin!(listener.accept()));
        Ok(())
    });
}

/// The races run side by side, so that the files of one get the inode numbers of another's.
#[test]
fn exactly_one_of_several_servers_replaces_a_file() {
    let race = || {
        let folder = tempfile::tempdir().unwrap();
        let (path, start) = (folder.path().join("socket"), std::sync::Barrier::new(4));
        let bind = || {
            start.wait();
            UnixListener::bind(&path)
        };
        drop(UnixListener::bind(&path).unwrap());
        for _ in 0..200 {
            let bound = std::thread::scope(|scope| {
                [(); 4].map(|()| scope.spawn(bind)).map(|server| server.join().unwrap())
            });
            assert_eq!(bound.iter().flatten().count(), 1);
        }
    };
    in_child(async {
        std::thread::scope(|scope| _ = [(); 3].map(|()| scope.spawn(race)));
        Ok(())
    });
}
