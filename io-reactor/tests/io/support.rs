use std::io::{self, Write};
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use cool_jazz_io_reactor::net::{TcpListener, TcpStream};

pub(crate) const LOOPBACK: &str = "127.0.0.1:0";

/// Runs `test`, and ends the process if that takes a minute.
pub(crate) fn run(test: impl Future<Output = io::Result<()>>) {
    let (_alive, dropped) = mpsc::channel::<()>();
    let name = std::thread::current().name().unwrap().to_owned();
    std::thread::spawn(move || {
        if dropped.recv_timeout(Duration::from_secs(60)) == Err(mpsc::RecvTimeoutError::Timeout) {
            let _ = writeln!(io::stderr(), "{name} hangs");
            std::process::abort();
        }
    });
    futures::executor::block_on(test).unwrap();
}

pub(crate) async fn tcp_pair() -> io::Result<(TcpStream, TcpStream)> {
    let listener = TcpListener::bind(LOOPBACK).await?;
    let client = TcpStream::connect(listener.local_addr()?).await?;
    Ok((client, listener.accept().await?.0))
}

/// A waker that counts its calls.
#[derive(Default)]
pub(crate) struct Probe(AtomicUsize);

impl Wake for Probe {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}

impl Probe {
    /// Polls `future`, which must have to wait, with a new probe.
    #[track_caller]
    pub(crate) fn left_by(future: &mut (impl Future + Unpin)) -> Arc<Probe> {
        let probe = Arc::new(Probe::default());
        probe.poll(future);
        probe
    }

    /// Forgets earlier wakes, and polls `future`, which must have to wait.
    #[track_caller]
    pub(crate) fn poll(self: &Arc<Self>, future: &mut (impl Future + Unpin)) {
        self.0.store(0, SeqCst);
        let waker = Waker::from(self.clone());
        assert!(Pin::new(future).poll(&mut Context::from_waker(&waker)).is_pending());
    }

    pub(crate) fn is_woken(&self) -> bool {
        self.0.load(SeqCst) > 0
    }

    pub(crate) fn wait(&self) {
        while !self.is_woken() {
            std::thread::sleep(Duration::from_micros(200));
        }
    }
}
