use std::io::ErrorKind;
use std::pin::pin;

use cool_jazz_io_reactor::net::{UdpSocket, UnixDatagram};
use futures::FutureExt;

use crate::support::*;

#[test]
fn udp_keeps_boundaries_and_senders() {
    run(async {
        let (a, b) = (UdpSocket::bind(LOOPBACK).await?, UdpSocket::bind(LOOPBACK).await?);
        for bytes in [&b"one"[..], b"", b"too long"] {
            a.send_to(bytes, b.local_addr()?).await?;
        }
        let mut buffer = [0; 4];
        assert_eq!(b.peek_from(&mut buffer).await?, (3, a.local_addr()?));
        for expected in [&b"one"[..], b"", b"too "] {
            let (length, from) = b.recv_from(&mut buffer).await?;
            assert_eq!((&buffer[..length], from), (expected, a.local_addr()?));
        }
        Ok(())
    });
}

#[test]
fn an_event_that_is_only_an_error_wakes_the_reader() {
    run(async {
        // A connected socket hears nobody else, so the kernel refuses what others send to it.
        let (socket, deaf) = (UdpSocket::bind(LOOPBACK).await?, UdpSocket::bind(LOOPBACK).await?);
        deaf.connect(deaf.local_addr()?).await?;
        socket.connect(deaf.local_addr()?).await?;
        let mut buffer = [0];
        let mut receive = pin!(socket.recv(&mut buffer));
        let probe = Probe::left_by(&mut receive);
        socket.send(b"x").await?;
        probe.wait();
        assert_eq!(receive.await.unwrap_err().kind(), ErrorKind::ConnectionRefused);
        Ok(())
    });
}

#[test]
fn unix_datagrams_go_by_path() {
    run(async {
        let folder = tempfile::tempdir()?;
        let (a_path, b_path) = (folder.path().join("a"), folder.path().join("b"));
        let (a, b) = (UnixDatagram::bind(&a_path)?, UnixDatagram::bind(&b_path)?);
        a.send_to(b"hi", &b_path).await?;
        UnixDatagram::unbound()?.send_to(b"who", &b_path).await?;
        let (length, from) = b.recv_from(&mut [0; 8]).await?;
        assert_eq!((length, from.as_pathname()), (2, Some(&*a_path)));
        assert!(b.recv_from(&mut [0; 8]).await?.1.is_unnamed());
        Ok(())
    });
}

#[test]
fn an_unconnected_unix_sender_gets_through_once_there_is_room() {
    run(async {
        let folder = tempfile::tempdir()?;
        let path = folder.path().join("socket");
        let (sender, receiver) = (UnixDatagram::unbound()?, UnixDatagram::bind(&path)?);
        let mut queued = 0;
        while sender.send_to(b"early", &path).now_or_never().transpose()?.is_some() {
            queued += 1;
        }
        let drain = std::thread::spawn(move || {
            // The sender should be waiting by then, but need not be.
            std::thread::sleep(std::time::Duration::from_millis(20));
            let receive = |_| futures::executor::block_on(receiver.recv(&mut [0; 8])).unwrap();
            (0..=queued).map(receive).collect::<Vec<_>>().pop()
        });
        sender.send_to(b"late", &path).await?;
        assert_eq!(drain.join().unwrap(), Some(4));
        Ok(())
    });
}

#[test]
fn a_unix_sender_waits_for_room() {
    run(async {
        let (a, b) = UnixDatagram::pair()?;
        let mut queued = 0;
        while a.send(b"early").now_or_never().transpose()?.is_some() {
            queued += 1;
        }
        let mut send = pin!(a.send(b"late"));
        let probe = Probe::left_by(&mut send);
        for _ in 0..queued {
            assert_eq!(b.recv(&mut [0; 8]).await?, 5);
        }
        probe.wait();
        send.await?;
        assert_eq!(b.recv(&mut [0; 8]).await?, 4);
        Ok(())
    });
}
