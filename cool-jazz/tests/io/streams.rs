use std::io::Write;

use cool_jazz::io::AsyncReadExt;
use cool_jazz::net::TcpListener;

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
