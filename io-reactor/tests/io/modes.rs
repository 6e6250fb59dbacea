//! The non-blocking mode, which a descriptor shares with its duplicates in every process.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use cool_jazz_io_reactor::net::TcpListener;
use cool_jazz_io_reactor::{Async, Signal, Signals, pipe};
use futures::{AsyncReadExt, AsyncWriteExt, FutureExt};
use rustix::event::{EventfdFlags, eventfd};
use rustix::fs::{Mode, OFlags, fcntl_getfl};
use rustix::pty::{OpenptFlags, openpt, ptsname, unlockpt};
use rustix::stdio::{dup2_stdin, dup2_stdout};

use crate::child::{child, in_child};
use crate::support::*;

fn is_blocking(fd: impl AsFd) -> bool {
    !fcntl_getfl(fd).unwrap().contains(OFlags::NONBLOCK)
}

/// Our end of a new terminal, and the end at which somebody types.
fn terminal() -> io::Result<(File, File)> {
    let master = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC)?;
    unlockpt(&master)?;
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
    let slave = rustix::fs::open(ptsname(&master, [])?, flags, Mode::empty())?;
    Ok((slave.into(), master.into()))
}

/// The far ends of standard input and output.
struct Peer {
    input: File,
    output: File,
}

/// Runs `test` with a terminal, a socket and pipes as standard input and output.
async fn with_each_kind(test: impl AsyncFn(Peer) -> io::Result<()>) -> io::Result<()> {
    let file = |it: OwnedFd| File::from(it);
    let (near, far) = UnixStream::pair()?;
    let mut kinds = Vec::new();
    for (near, far) in [terminal()?, (file(near.into()), file(far.into()))] {
        kinds.push([near.try_clone()?, near, far.try_clone()?, far]);
    }
    let (input, output) = (io::pipe()?, io::pipe()?);
    kinds.push([input.0.into(), output.1.into(), input.1.into(), output.0.into()].map(file));
    for [stdin, stdout, input, output] in kinds {
        dup2_stdin(&stdin)?;
        dup2_stdout(&stdout)?;
        test(Peer { input, output }).await?;
        assert!(is_blocking(stdin) && is_blocking(stdout));
    }
    Ok(())
}

#[test]
fn printing_works_while_the_standard_streams_are_wrapped_and_polled() {
    const LINES: usize = 2000;
    in_child(with_each_kind(async |peer| {
        let duplicate = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        let (mut stdin, mut duplicate) = (Async::new(io::stdin())?, Async::new(duplicate)?);
        let (mut stdout, is_done) = (Async::new(io::stdout())?, AtomicBool::new(false));
        let (line, output) = ("x".repeat(1000), BufReader::new(&peer.output));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(SeqCst) {
                    assert!(stdin.read(&mut [0]).now_or_never().is_none());
                    assert!(duplicate.read(&mut [0]).now_or_never().is_none());
                    stdout.flush().now_or_never().expect("there is nothing to flush").unwrap();
                    std::thread::yield_now();
                }
            });
            scope.spawn(|| {
                // The printer should have run out of room by then, but need not have.
                std::thread::sleep(std::time::Duration::from_millis(20));
                let whole = output.lines().take(LINES).filter(|it| *it.as_ref().unwrap() == line);
                assert_eq!(whole.count(), LINES);
            });
            if (0..LINES).any(|_| writeln!(io::stdout(), "{line}").is_err()) {
                eprintln!("printing has failed");
                std::process::exit(1);
            }
            is_done.store(true, SeqCst);
        });
        Ok(())
    }));
}

#[test]
fn the_standard_streams_are_awaited_and_what_stdin_has_buffered_is_read() {
    in_child(with_each_kind(async |mut peer| {
        let (mut stdin, mut byte) = (Async::new(io::stdin())?, [0]);
        let probe = Probe::left_by(&mut stdin.read(&mut byte));
        peer.input.write_all(b"ab\n")?;
        probe.wait();
        for expected in b"ab\n" {
            stdin.read_exact(&mut byte).await?;
            assert_eq!(byte, [*expected]);
        }

        let (mut stdout, bytes) = (Async::new(io::stdout())?, vec![b'x'; 4 << 20]);
        let mut write = stdout.write_all(&bytes);
        Probe::left_by(&mut write);
        assert!(is_blocking(io::stdin()) && is_blocking(io::stdout()));
        let read = std::thread::spawn(move || {
            let sent = BufReader::new(&peer.output).bytes().map(Result::unwrap);
            (sent.filter(|&byte| byte == b'x').take(4 << 20).count(), peer)
        });
        write.await?;
        stdout.flush().await?;
        assert_eq!(read.join().unwrap().0, bytes.len());
        Ok(())
    }));
}

#[test]
fn a_process_that_is_killed_leaves_its_standard_input_blocking() {
    let mut command = child(async {
        let mut stdin = Async::new(io::stdin())?;
        Probe::left_by(&mut stdin.read(&mut [0]));
        eprint!("!");
        std::future::pending().await
    });
    let (terminal, pipe, socket) =
        (terminal().unwrap(), io::pipe().unwrap(), UnixStream::pair().unwrap());
    for stdin in [terminal.0.as_fd(), pipe.0.as_fd(), socket.0.as_fd()] {
        command.stdin(stdin.try_clone_to_owned().unwrap());
        let mut child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let mut sign = [0];
        child.stderr.take().unwrap().read_exact(&mut sign).unwrap();
        child.kill().unwrap();
        child.wait().unwrap();
        assert_eq!((&sign, is_blocking(stdin)), (b"!", true));
    }
}

/// Opening the path of a terminal's master again would make another terminal.
#[test]
fn the_master_of_a_terminal_can_be_standard_input() {
    in_child(async {
        let (mut slave, master) = terminal()?;
        dup2_stdin(master)?;
        slave.write_all(b"x")?;
        let mut byte = [0];
        Async::new(io::stdin())?.read_exact(&mut byte).await?;
        assert_eq!(&byte, b"x");
        Ok(())
    });
}

#[test]
fn the_mode_is_put_back_by_the_last_wrapper_of_a_terminal_or_a_pipe() {
    run(async {
        let (terminal, pipe) = (terminal()?, io::pipe()?);
        for file in [terminal.0, OwnedFd::from(pipe.0).into()] {
            for first in [0, 1] {
                let mut both = vec![Async::new(file.try_clone()?)?, Async::new(file.try_clone()?)?];
                drop(both.remove(first));
                assert!(!is_blocking(&file));
                assert!(is_blocking(both.remove(0).into_inner()));
            }
            drop(Async::new(&file)?);
            assert!(is_blocking(&file));
            rustix::io::ioctl_fionbio(&file, true)?;
            assert!(!is_blocking(Async::new(file)?.into_inner()));
        }
        Ok(())
    });
}

/// The masters of all terminals are one file, and so are all eventfds.
#[test]
fn each_opening_of_a_file_gets_its_own_mode_back_from_its_own_last_wrapper() -> io::Result<()> {
    let master = || Ok(OwnedFd::from(terminal()?.1));
    let counter = || Ok(eventfd(0, EventfdFlags::CLOEXEC)?);
    for open in [master, counter] as [fn() -> io::Result<OwnedFd>; 2] {
        let openings = [open()?, open()?, open()?];
        rustix::io::ioctl_fionbio(&openings[2], true)?;
        // Each of the 720 orders in which two wrappers of each opening can be dropped.
        for mut order in 0..720 {
            let wrap = |of: usize| io::Result::Ok((of, Async::new(openings[of].try_clone()?)?));
            let mut wrappers = (0..6).map(|n| wrap(n / 2)).collect::<io::Result<Vec<_>>>()?;
            for left in (1..=6).rev() {
                drop(wrappers.remove(order % left));
                order /= left;
                let is_free = |opening| wrappers.iter().all(|it| it.0 != opening);
                assert_eq!(openings.each_ref().map(is_blocking), [is_free(0), is_free(1), false]);
            }
        }
    }
    Ok(())
}

/// The workers of a FastCGI server share one. If any of them put its mode back, another's `accept`
/// could block.
#[test]
fn a_listener_that_is_standard_input_stays_non_blocking() {
    in_child(async {
        let inherited = std::net::TcpListener::bind(LOOPBACK)?;
        dup2_stdin(&inherited)?;
        let listener = TcpListener::from_std(inherited)?;
        assert!(listener.accept().now_or_never().is_none());
        assert!(!is_blocking(io::stdin()));
        Ok(())
    });
}

#[test]
fn the_end_of_a_pipe_can_be_handed_to_a_child() {
    run(async {
        let (mut reader, writer) = pipe()?;
        let (mut command, mut bytes) = (Command::new("head"), Vec::new());
        let writer = writer.into_inner();
        assert!(is_blocking(&writer));
        let mut head = command.args(["-c", "1000000", "/dev/zero"]).stdout(writer).spawn()?;
        drop(command);
        assert_eq!(reader.read_to_end(&mut bytes).await?, 1_000_000);
        assert!(head.wait()?.success());
        Ok(())
    });
}

#[test]
fn a_child_inherits_no_descriptor_of_ours() {
    in_child(async {
        let inherited = || Command::new("ls").arg("/proc/self/fd").output().unwrap().stdout;
        let (before, (input, _peer)) = (inherited(), io::pipe()?);
        dup2_stdin(&input)?;
        let mut wrapped = (Async::new(io::stdin())?, Async::new(input)?);
        Probe::left_by(&mut wrapped.0.read(&mut [0]));
        Probe::left_by(&mut wrapped.1.read(&mut [0]));
        let _others = (tcp_pair().await?, pipe()?, Signals::new([Signal::HANGUP])?);
        assert_eq!(inherited(), before);
        Ok(())
    });
}
