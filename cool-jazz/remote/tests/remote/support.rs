use std::io::Write;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cool_jazz::thread::ThreadBuilder;
use cool_jazz::{Flow, Handle, Port, Reply, Result, Runtime, Simulation, time};
use cool_jazz_remote::transport::{Memory, Transport};
use cool_jazz_remote::{Config, Error, ErrorKind, Link, Server};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

pub(crate) type TestResult = Result<()>;

pub(crate) const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(crate) fn config() -> Config {
    Config::new("the token")
}

/// For real time, in which a loaded machine must not look like a lost peer.
pub(crate) fn patient() -> Config {
    config().patience(Duration::from_secs(3600))
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Double(u64, #[serde(with = "cool_jazz_remote::reply")] Reply<u64>),
    Echo(ByteBuf, #[serde(with = "cool_jazz_remote::reply")] Reply<ByteBuf>),
    /// Gives the id of the process, after so many milliseconds.
    Work(u64, #[serde(with = "cool_jazz_remote::reply")] Reply<u32>),
    /// The reply is kept for ever.
    Keep(#[serde(with = "cool_jazz_remote::reply")] Reply<()>),
    Ignore(#[serde(with = "cool_jazz_remote::reply")] Reply<()>),
}

/// A server that exports a thread for requests as `service`.
pub(crate) fn serve(runtime: &Handle, config: Config) -> Result<Server> {
    let thread = runtime.thread("service").spawn_fn(Vec::new(), async |kept, request, _| {
        match request {
            Request::Double(number, reply) => reply.send(2 * number),
            Request::Echo(bytes, reply) => reply.send(bytes),
            Request::Work(millis, reply) => {
                time::sleep(ms(millis)).await;
                reply.send(std::process::id());
            }
            Request::Keep(reply) => kept.push(reply),
            Request::Ignore(_) => {}
        }
        Ok(Flow::Continue)
    })?;
    let server = Server::new(runtime, config)?;
    server.export("service", thread.port())?;
    Ok(server)
}

/// Checks that small and large calls are answered.
pub(crate) async fn check_calls(service: &Port<Request>) -> TestResult {
    assert_eq!(service.call(|reply| Request::Double(21, reply)).await?, 42);
    let sent = random_bytes(700_000);
    assert!(service.call(|reply| Request::Echo(sent.clone(), reply)).await? == sent);
    Ok(())
}

pub(crate) fn random_bytes(length: usize) -> ByteBuf {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes.into()
}

/// A server and a link to it, with `service` imported.
pub(crate) struct Pair {
    pub(crate) server: Server,
    pub(crate) link: Link,
    pub(crate) service: Port<Request>,
}

impl Pair {
    pub(crate) async fn new() -> Result<Pair> {
        Pair::over(Memory::new(), config()).await
    }

    pub(crate) async fn over(transport: impl Transport + Clone, config: Config) -> Result<Pair> {
        let server = serve(&current_runtime(), config.clone())?;
        server.listen(transport.clone()).await?;
        let link = Link::connect(&current_runtime(), transport, config).await?;
        let service = link.import("service").await?;
        Ok(Pair { server, link, service })
    }

    /// Exports `port`, and imports it.
    pub(crate) async fn export_and_import<M>(&self, name: &str, port: Port<M>) -> Result<Port<M>>
    where
        M: Serialize + serde::de::DeserializeOwned + Send + 'static,
    {
        self.server.export(name, port)?;
        Ok(self.link.import(name).await?)
    }
}

pub(crate) fn current_runtime() -> Handle {
    Handle::current().unwrap()
}

pub(crate) fn simulation() -> Simulation {
    Runtime::builder().processors(1).simulate(1).unwrap()
}

/// Probes keep a simulation from stalling, so it gets a limit in virtual time.
pub(crate) fn simulate(test: impl Future<Output = TestResult>) -> TestResult {
    let _watchdog = watchdog();
    simulation().block_on(async { time::timeout(Duration::from_secs(600), test).await })??
}

pub(crate) fn in_real_time(test: impl Future<Output = TestResult>) -> TestResult {
    let _watchdog = watchdog();
    Runtime::builder().processors(2).build()?.block_on(test)
}

pub(crate) fn on_both_clocks(test: impl AsyncFn() -> TestResult) -> TestResult {
    simulate(test())?;
    in_real_time(test())
}

/// Waits for a state that nothing announces.
pub(crate) async fn until(mut is_reached: impl FnMut() -> bool) {
    while !is_reached() {
        time::sleep(ms(1)).await;
    }
}

#[track_caller]
pub(crate) fn assert_error(error: Option<Error>, kind: ErrorKind, text: &str) {
    let error = error.expect("there is an error");
    assert!(error.kind() == kind && error.to_string().contains(text), "{error:?}");
}

/// What a thread has received.
pub(crate) struct Log<T>(Arc<Mutex<Vec<T>>>);

impl<T: Send + 'static> Log<T> {
    pub(crate) fn new() -> Log<T> {
        Log(Arc::default())
    }

    /// Starts a thread that records each message, and then sleeps for `pause`.
    pub(crate) fn of(thread: ThreadBuilder<T>, pause: Duration) -> Result<(Log<T>, Port<T>)> {
        let log = Log::new();
        let thread = thread.spawn_fn((log.clone(), pause), async |(log, pause), message, _| {
            log.push(message);
            time::sleep(*pause).await;
            Ok(Flow::Continue)
        })?;
        Ok((log, thread.port()))
    }

    pub(crate) fn push(&self, entry: T) {
        self.0.lock().unwrap().push(entry);
    }

    pub(crate) fn len(&self) -> usize {
        self.0.lock().unwrap().len()
    }

    /// Waits for at least `count` entries, and takes all.
    pub(crate) async fn take(&self, count: usize) -> Vec<T> {
        until(|| self.len() >= count).await;
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

impl<T> Clone for Log<T> {
    fn clone(&self) -> Log<T> {
        Log(self.0.clone())
    }
}

/// Ends the process, naming the test, unless the result is dropped in time.
pub(crate) fn watchdog() -> impl Sized {
    let name = std::thread::current().name().map(str::to_owned);
    let (guard, ended) = mpsc::channel::<()>();
    std::thread::spawn(move || {
        if let Err(RecvTimeoutError::Timeout) = ended.recv_timeout(Duration::from_secs(120)) {
            let _ = writeln!(std::io::stderr(), "the test {name:?} hangs");
            std::process::exit(1);
        }
    });
    guard
}
