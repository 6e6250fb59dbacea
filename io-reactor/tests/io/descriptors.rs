use std::io::{ErrorKind, Seek, Write};
use std::os::unix::net;

use cool_jazz_io_reactor::{Async, pipe};
use futures::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

#[test]
fn a_pipe_carries_more_than_it_holds_and_then_ends() {
    run(async {
        let (mut reader, mut writer) = pipe()?;
        let (sent, mut received) = (vec![7; 1 << 20], Vec::new());
        let bytes = &sent;
        let write = async move { writer.write_all(bytes).await };
        futures::try_join!(write, reader.read_to_end(&mut received))?;
        assert!(received == sent);
        Ok(())
    });
}

#[test]
fn a_waiting_writer_learns_that_the_reader_has_gone() {
    run(async {
        let (reader, mut writer) = pipe()?;
        let bytes = vec![0; 1 << 20];
        let mut write = writer.write_all(&bytes);
        let probe = Probe::left_by(&mut write);
        drop(reader);
        probe.wait();
        assert_eq!(write.await.unwrap_err().kind(), ErrorKind::BrokenPipe);
        Ok(())
    });
}

#[test]
fn a_descriptor_can_be_unwrapped_and_wrapped_again() {
    run(async {
        let (mut ours, mut theirs) = net::UnixStream::pair()?;
        for round in 0..3 {
            let (mut wrapped, mut byte) = (Async::new(ours)?, [9]);
            let mut read = wrapped.read_exact(&mut byte);
            let probe = Probe::left_by(&mut read);
            theirs.write_all(&[round])?;
            probe.wait();
            read.await?;
            assert_eq!(byte, [round]);
            ours = wrapped.into_inner();
        }
        Ok(())
    });
}

#[test]
fn a_regular_file_is_always_ready_and_cannot_be_waited_for() {
    run(async {
        let mut file = tempfile::tempfile()?;
        file.write_all(b"text")?;
        file.rewind()?;
        let (mut file, mut text) = (Async::new(file)?, String::new());
        file.read_to_string(&mut text).await?;
        assert_eq!(text, "text");
        let error = file.read_with(|_| Err::<(), _>(ErrorKind::WouldBlock.into())).await;
        assert!(error.unwrap_err().to_string().starts_with("cannot poll descriptor"));
        Ok(())
    });
}

#[test]
fn one_descriptor_can_be_wrapped_twice() {
    run(async {
        let (ours, mut theirs) = net::UnixStream::pair()?;
        let mut wrapped = [Async::new(&ours)?, Async::new(&ours)?];
        let probes = wrapped.each_mut().map(|it| Probe::left_by(&mut it.read(&mut [0])));
        theirs.write_all(b"x")?;
        probes.iter().for_each(|probe| probe.wait());
        Ok(())
    });
}
