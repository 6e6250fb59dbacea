use std::future::poll_fn;
use std::io::Write;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::task::{Context, Wake, Waker};

use cool_jazz::io::{AsyncRead, AsyncReadExt};
use cool_jazz::net::{TcpListener, UnixStream};

use crate::sockets::*;
use crate::support::*;
use crate::system;

/// The read stops where the byte was, and the event, which is fetched later, no longer tells of it.
#[test]
fn bytes_behind_an_urgent_one_that_was_taken_through_the_descriptor_are_read() -> Outcome {
    let runtime = real(1);
    let task = runtime.spawn(async {
        let listener = TcpListener::bind(LOOPBACK).await?;
        for _ in 0..10 {
            let mut peer = std::net::TcpStream::connect(listener.local_addr()?)?;
            let ((mut stream, _), mut buffer) = (listener.accept().await?, [0; 64]);
            assert!(futures::poll!(stream.read(&mut buffer)).is_pending());
            peer.set_nodelay(true)?;
            peer.write_all(b"abc")?;
            system::send_urgent_byte(&peer);
            peer.write_all(b"def")?;
            while !system::take_urgent_byte(&stream) {}
            for expected in [b"abc", b"def"] {
                let length = stream.read(&mut buffer).await?;
                assert_eq!(&buffer[..length], expected);
            }
        }
        Ok(())
    })?;
    task.blocking()?
}

#[test]
fn tasks_that_poll_a_silent_stream_with_new_wakers_sleep() -> Outcome {
    struct Forward(Waker);
    impl Wake for Forward {
        fn wake(self: Arc<Self>) {
            self.0.wake_by_ref();
        }
    }
    for tasks in [64, 640] {
        let (runtime, (stream, peer)) = (real(1), UnixStream::pair()?);
        let (stream, polls) = (Arc::new(stream), Arc::new(AtomicU32::new(0)));
        let reader = |_| {
            let (stream, polls) = (stream.clone(), polls.clone());
            runtime.spawn(poll_fn(move |cx| {
                assert!(polls.fetch_add(1, SeqCst) < 20 * tasks, "{tasks} tasks spin");
                let waker = Waker::from(Arc::new(Forward(cx.waker().clone())));
                Pin::new(&mut &*stream).poll_read(&mut Context::from_waker(&waker), &mut [0])
            }))
        };
        let readers = (0..tasks).map(reader).collect::<Result<Vec<_>, _>>()?;
        runtime.task("after").priority(-1).spawn(async {})?.blocking()?;
        drop(peer);
        for reader in readers {
            assert_eq!(reader.blocking()??, 0);
        }
    }
    Ok(())
}
