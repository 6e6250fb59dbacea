//! `Read` and `Write` over mailboxes and async sources.

use std::io::{self, ErrorKind, Read, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use cool_jazz::section::{Reader, Stopped, Writer};
use cool_jazz::{Flow, section, time};
use futures::channel::mpsc;
use futures::{AsyncWrite, FutureExt, StreamExt, TryStreamExt, stream};

use crate::support::{Inspector, Log, Outcome, at, ms, sim};
use crate::worlds::everywhere;

#[test]
fn the_adapters_are_owned_and_send() {
    fn storable<T: Send + Sync + 'static>() {}
    storable::<Reader>();
    storable::<Writer>();
}

#[test]
fn a_mailbox_reads_as_one_stream_that_ends_when_it_closes() -> Outcome {
    everywhere(async |runtime| {
        let section = runtime.thread::<&str>("read").capacity(1).spawn_section(|s| {
            let (mut reader, mut head, mut rest) = (s.reader(), [0; 4], String::new());
            reader.read_exact(&mut head)?;
            reader.read_to_string(&mut rest)?;
            Ok((head, rest, reader.read(&mut [0])?))
        })?;
        // An empty message is not the end.
        for piece in ["ab", "", "cdef", "", "g"] {
            section.port().send(piece).await?;
        }
        assert_eq!(section.join().await?, (*b"abcd", "efg".to_owned(), 0));
        Ok(())
    })
}

#[test]
fn a_read_gives_what_has_come_and_waits_only_for_the_first_byte() -> Outcome {
    let sim = sim();
    let log = sim.log.clone();
    let section = sim.thread::<&str>("read").spawn_section(move |s| {
        let mut reader = s.reader();
        for room in [0, 2, 2, 8, 8] {
            log.stamp(reader.read(&mut vec![0; room])?);
        }
        Ok(())
    })?;
    section.port().send("abc").release(at(5)).try_now()?;
    section.port().send("d").release(at(9)).try_now()?;
    assert_eq!(sim.run_to(20), "0@0 2@5 1@5 1@9");
    drop(section);
    assert_eq!(sim.run(), "0@20");
    Ok(())
}

#[test]
fn a_deadline_passes_through_code_that_reads() -> Outcome {
    let sim = sim();
    let next = sim.thread("next").spawn(Inspector(sim.log.clone()))?.port();
    let decode = sim.thread::<&str>("decode").spawn_section(move |s| {
        let mut reader = s.reader();
        while reader.read_exact(&mut [0; 2]).is_ok() {
            next.send("pair").blocking()?;
        }
        Ok(())
    })?;
    decode.port().send("abc").deadline(at(10)).try_now()?;
    assert_eq!(sim.run(), "pair(d10)@0");
    decode.port().send("d").deadline(at(20)).try_now()?;
    assert_eq!(sim.run(), "pair(d20)@0");
    Ok(())
}

#[test]
fn a_mailbox_reader_fails_outside_its_own_section() -> Outcome {
    everywhere(async |runtime| {
        let owner = runtime.thread::<&str>("owner").spawn_section(|s| {
            let mut reader = s.reader();
            let stolen = s.wait(section(move |_| Ok(reader.read(&mut [0])?)))?;
            Ok((stolen.unwrap_err().to_string(), s.receive()?))
        })?;
        owner.port().send("mine").await?;
        let refusal = "a mailbox can only be read by its own section".to_owned();
        assert_eq!(owner.join().await?, (refusal, Some("mine")));
        Ok(())
    })
}

#[test]
fn a_reader_waits_for_an_async_source_and_passes_on_its_error() -> Outcome {
    let sim = sim();
    let pieces = [Ok("ab"), Ok("c"), Err(io::Error::from(ErrorKind::ConnectionReset))];
    let source = stream::iter(pieces).then(|piece| time::sleep(ms(4)).map(|()| piece));
    let mut reader = Reader::new(source.boxed().into_async_read());
    let outcome = sim.block_on(section(move |_| {
        let mut bytes = Vec::new();
        let error = reader.read_to_end(&mut bytes).unwrap_err();
        Ok((bytes, error.kind(), time::now()))
    }))??;
    assert_eq!(outcome, (b"abc".to_vec(), ErrorKind::ConnectionReset, at(12)));
    Ok(())
}

/// Takes two bytes at a time, and only when the other end has room.
struct Narrow(mpsc::Sender<String>);

impl Narrow {
    fn pass(&mut self, text: &str, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let sent = ready!(self.0.poll_ready(cx)).and_then(|()| self.0.start_send(text.to_owned()));
        Poll::Ready(sent.map_err(io::Error::other))
    }
}

impl AsyncWrite for Narrow {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let count = bytes.len().min(2);
        self.pass(str::from_utf8(&bytes[..count]).unwrap(), cx).map_ok(|()| count)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.pass("flush", cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.pass("close", cx)
    }
}

#[test]
fn a_writer_waits_for_an_async_sink() -> Outcome {
    everywhere(async |runtime| {
        let (sink, written) = mpsc::channel(0);
        let mut writer = Writer::new(Narrow(sink));
        let section = runtime.thread::<()>("write").spawn_section(move |_| {
            writer.write_all(b"abcde")?;
            Ok(writer.flush()?)
        })?;
        assert_eq!(written.collect::<Vec<_>>().await, ["ab", "cd", "e", "flush"]);
        Ok(section.join().await?)
    })
}

#[test]
fn a_copy_through_two_mailboxes_keeps_every_byte() -> Outcome {
    everywhere(async |runtime| {
        let sink = runtime.thread::<Vec<u8>>("sink").capacity(1).spawn_section(|s| {
            let mut bytes = Vec::new();
            s.reader().read_to_end(&mut bytes)?;
            Ok(bytes)
        })?;
        let mut writer = Writer::to_port(sink.port());
        let copy = runtime.thread::<Vec<u8>>("copy").capacity(1);
        let copy = copy.spawn_section(move |s| Ok(io::copy(&mut s.reader(), &mut writer)?))?;
        let bytes: Vec<u8> = (0..300_000).map(|n| (n % 251) as u8).collect();
        for piece in bytes.chunks(10_007) {
            copy.port().send(piece.to_vec()).await?;
        }
        assert_eq!(copy.join().await?, 300_000);
        assert!(sink.join().await? == bytes);
        Ok(())
    })
}

#[test]
fn writing_to_a_closed_port_is_a_broken_pipe() -> Outcome {
    everywhere(async |runtime| {
        let sink = runtime.thread("sink").spawn_fn((), async |_, _: Vec<u8>, _| Ok(Flow::Stop))?;
        let mut writer = Writer::to_port(sink.port());
        let error = section(move |_| Ok(io::copy(&mut io::repeat(0), &mut writer).unwrap_err()));
        assert_eq!(error.await?.kind(), ErrorKind::BrokenPipe);
        Ok(())
    })
}

#[test]
fn being_told_to_stop_is_an_error_and_not_the_end_of_the_file() -> Outcome {
    let (sim, log) = (sim(), Log::default());
    let notes = log.clone();
    let section = sim.thread::<&str>("read").spawn_section(move |s| {
        let mut reader = s.reader();
        for _ in 0..2 {
            // This would retry an `Interrupted` for ever.
            let error = reader.read_to_end(&mut Vec::new()).unwrap_err();
            notes.note(error.downcast::<Stopped>().is_ok());
        }
        Ok(())
    })?;
    section.port().send("some").try_now()?;
    sim.run();
    drop(sim);
    assert_eq!(log.take(), "true true");
    Ok(())
}
