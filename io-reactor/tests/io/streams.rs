use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::net::Shutdown;

use cool_jazz_io_reactor::net::{TcpStream, UnixListener, UnixStream};
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, FutureExt};

use crate::child::in_child;
use crate::support::*;
use crate::system;

/// Sends more than the buffers hold through an echo, reading and writing each end at once.
async fn check_echo<S>(near: &S, far: &S) -> io::Result<()>
where
    for<'a> &'a S: AsyncRead + AsyncWrite,
{
    let sent: Vec<u8> = (0..=250).collect::<Vec<_>>().repeat(40_000);
    let mut received = Vec::new();
    let (mut reader, mut writer, mut echo) = (near, near, far);
    futures::try_join!(
        async { writer.write_all(&sent).await.and(writer.close().await) },
        async { futures::io::copy(far, &mut echo).await.and(echo.close().await) },
        reader.read_to_end(&mut received),
    )?;
    assert!(received == sent);
    Ok(())
}

#[test]
fn tcp_carries_bytes_both_ways_at_once() {
    run(async {
        let (client, server) = tcp_pair().await?;
        client.set_nodelay(true)?;
        assert!(client.nodelay()? && !server.nodelay()?);
        check_echo::<TcpStream>(&client, &server).await
    });
}

#[test]
fn a_unix_stream_carries_bytes_both_ways_at_once() {
    run(async {
        let folder = tempfile::tempdir()?;
        let path = folder.path().join("socket");
        assert_eq!(UnixStream::connect(&path).await.unwrap_err().kind(), ErrorKind::NotFound);
        let listener = UnixListener::bind(&path)?;
        let ((server, _), client) =
            futures::try_join!(listener.accept(), UnixStream::connect(&path))?;
        assert_eq!(client.peer_addr()?.as_pathname(), Some(&*path));
        check_echo::<UnixStream>(&client, &server).await
    });
}

#[test]
fn an_end_that_comes_in_one_event_with_the_last_bytes_is_seen() {
    run(async {
        for _ in 0..100 {
            let (mut client, mut server) = tcp_pair().await?;
            let mut buffer = [0; 64];
            let probe = Probe::left_by(&mut server.read(&mut buffer));
            client.write_all(b"last").await?;
            drop(client);
            probe.wait();
            std::thread::yield_now();
            assert_eq!(server.read(&mut buffer).await?, 4);
            assert_eq!(server.read(&mut buffer).await?, 0);
        }
        Ok(())
    });
}

#[test]
fn a_reset_or_a_shutdown_wakes_the_reader() {
    run(async {
        let (client, mut server) = tcp_pair().await?;
        server.write_all(b"never read").await?;
        client.peek(&mut [0]).await?;
        let probe = Probe::left_by(&mut server.read(&mut [0]));
        drop(client);
        probe.wait();
        assert_eq!(server.read(&mut [0]).await.unwrap_err().kind(), ErrorKind::ConnectionReset);

        let (_client, mut server) = tcp_pair().await?;
        let probe = Probe::left_by(&mut server.read(&mut [0]));
        server.shutdown(Shutdown::Read)?;
        probe.wait();
        assert_eq!(server.read(&mut [0]).await?, 0);
        Ok(())
    });
}

#[test]
fn vectored_calls_use_every_part_also_after_a_trip_through_std() {
    run(async {
        let (client, mut server) = tcp_pair().await?;
        let mut client = TcpStream::from_std(client.into_std())?;
        assert_eq!(client.write_vectored(&[IoSlice::new(b"ab"), IoSlice::new(b"cd")]).await?, 4);
        let (mut first, mut second) = ([0; 1], [0; 3]);
        let mut parts = [IoSliceMut::new(&mut first), IoSliceMut::new(&mut second)];
        assert_eq!(server.read_vectored(&mut parts).await?, 4);
        assert_eq!((&first, &second), (b"a", b"bcd"));
        Ok(())
    });
}

/// Writes until that would have to wait.
fn fill(writer: &mut (impl AsyncWrite + Unpin)) {
    while let Some(written) = writer.write(&[0; 1 << 16]).now_or_never() {
        written.unwrap();
    }
}

#[test]
fn a_shutdown_wakes_a_writer_that_waits_for_room() {
    run(async {
        let (mut near, _far) = UnixStream::pair()?;
        fill(&mut near);
        let probe = Probe::left_by(&mut near.write(&[0; 1 << 16]));
        near.shutdown(Shutdown::Write)?;
        assert!(probe.is_woken());
        assert_eq!(near.write(&[0]).await.unwrap_err().kind(), ErrorKind::BrokenPipe);
        Ok(())
    });
}

#[test]
fn a_full_pipe_with_nothing_to_flush_closes_at_once() {
    run(async {
        let (_reader, mut writer) = cool_jazz_io_reactor::pipe()?;
        fill(&mut writer);
        writer.close().now_or_never().expect("it need not wait")
    });
}

#[test]
fn a_write_to_a_broken_stream_fails_even_where_sigpipe_is_not_ignored() {
    async fn check(mut stream: impl AsyncWrite + Unpin) -> io::Result<()> {
        stream.close().await?;
        assert_eq!(stream.write(b"x").await.unwrap_err().kind(), ErrorKind::BrokenPipe);
        let error = stream.write_vectored(&[IoSlice::new(b"x")]).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::BrokenPipe);
        Ok(())
    }
    in_child(async {
        system::set_action(libc::SIGPIPE, libc::SIG_DFL);
        let (tcp, unix) = (tcp_pair().await?, UnixStream::pair()?);
        check(tcp.0).await?;
        check(unix.0).await
    });
}

#[test]
fn a_vectored_write_takes_more_parts_than_the_kernel_does() {
    run(async {
        let (mut near, _far) = UnixStream::pair()?;
        assert_eq!(near.write_vectored(&[IoSlice::new(b"x"); 2000]).await?, 1024);
        Ok(())
    });
}
