use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::pin::pin;
use std::time::Duration;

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
fn a_udp_datagram_is_received_or_counted() {
    run(async {
        let (sender, socket) = (UdpSocket::bind(LOOPBACK).await?, UdpSocket::bind(LOOPBACK).await?);
        let mut sent = 0;
        while socket.dropped()? < 10 {
            sender.send_to(&[0; 1000], socket.local_addr()?).await?;
            sent += 1;
        }
        let duplicate = std::net::UdpSocket::from(socket.as_fd().try_clone_to_owned()?);
        let mut received = 0;
        // The kernel may not have got round to them all yet.
        while received + socket.dropped()? < sent {
            received += u32::from(duplicate.recv(&mut [0]).is_ok());
        }
        assert!(received > 0 && duplicate.recv(&mut [0]).is_err());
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

/// Sends `bytes` until that would have to wait, and tells how often.
fn fill(sender: &UnixDatagram, bytes: &[u8], path: &std::path::Path) -> usize {
    std::iter::from_fn(|| sender.send_to(bytes, path).now_or_never()).map(Result::unwrap).count()
}

/// Short datagrams fill the receiver's queue, and long ones the sender's buffer.
#[test]
fn an_unconnected_unix_sender_sleeps_until_there_is_room() {
    for length in [1, 60_000] {
        run(async {
            let (folder, bytes) = (tempfile::tempdir()?, vec![7; length]);
            let path = folder.path().join("socket");
            let (sender, receiver) = (UnixDatagram::unbound()?, UnixDatagram::bind(&path)?);
            let queued = fill(&sender, &bytes, &path);
            let mut sends: Vec<_> =
                (0..640).map(|_| Box::pin(sender.send_to(b"late", &path))).collect();
            let probes: Vec<_> = sends.iter_mut().map(Probe::left_by).collect();
            std::thread::sleep(Duration::from_millis(100));
            assert!(!probes.iter().any(|probe| probe.is_woken()), "it spins");

            let receive = async {
                for expected in [vec![length; queued], vec![4; 640]].concat() {
                    assert_eq!(receiver.recv(&mut [0; 60_000]).await?, expected);
                }
                Ok(())
            };
            futures::try_join!(futures::future::try_join_all(sends), receive).map(drop)
        });
    }
}

#[test]
fn a_full_unix_receiver_holds_up_no_other_and_its_end_ends_the_wait() {
    run(async {
        let folder = tempfile::tempdir()?;
        let [full, free] = ["full", "free"].map(|name| folder.path().join(name));
        let (slow, _quick) = (UnixDatagram::bind(&full)?, UnixDatagram::bind(&free)?);
        // Several fill the queue, as one alone may run out of buffer first.
        while fill(&UnixDatagram::unbound()?, b"early", &full) > 0 {}
        let sender = UnixDatagram::unbound()?;
        sender.connect(&full)?;
        let mut late = pin!(sender.send_to(b"late", &full));
        let probe = Probe::left_by(&mut late);
        assert!(sender.send(b"late").now_or_never().is_none());
        sender.send_to(b"other", &free).now_or_never().expect("it need not wait")?;
        drop(slow);
        probe.wait();
        assert_eq!(late.await.unwrap_err().kind(), ErrorKind::ConnectionRefused);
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
