//! Processes that a test starts, and kills.

use std::io::{self, BufRead, BufReader};
use std::process::{self, Child, Command, Stdio};
use std::{env, thread};

use cool_jazz::{Result, Runtime};
use cool_jazz_remote::transport::Transport;

use crate::support::{Log, Request, ms, patient, serve};

const ADDRESS: &str = "COOL_JAZZ_TEST_WORKER";
const READY: &str = "the worker listens on ";

/// Dropping it sends `SIGKILL`.
pub(crate) struct Process(pub(crate) Child);

impl Process {
    /// Silences it, and leaves its sockets open.
    #[cfg(feature = "nats")]
    pub(crate) fn stop(&self) -> Result<()> {
        let stop = format!("kill -STOP {}", self.0.id());
        assert!(Command::new("sh").args(["-c", &stop]).status()?.success());
        Ok(())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// Runs the calling test again as a worker, and gives the address that it got.
pub(crate) fn start_worker(address: &str) -> Result<(Process, String)> {
    let mut command = Command::new(env::current_exe()?);
    command.args([
        thread::current().name().unwrap(),
        "--exact",
        "--include-ignored",
        "--nocapture",
    ]);
    command.env(ADDRESS, address).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut worker = Process(command.spawn()?);
    let lines = BufReader::new(worker.0.stdout.take().unwrap()).lines();
    let address = lines.map_while(Result::ok).find_map(|it| Some(it.split_once(READY)?.1.into()));
    Ok((worker, address.ok_or("the worker did not start")?))
}

/// In a worker, serves until the test has gone or has called `last`, and does not return.
pub(crate) fn run_worker_if_requested<T: Transport>(transport: impl FnOnce(String) -> T) {
    let Ok(address) = env::var(ADDRESS) else { return };
    let runtime = Runtime::builder().processors(1).build().unwrap();
    let server = serve(&runtime, patient()).unwrap();
    let (last, port) = Log::of(runtime.thread("last"), ms(0)).unwrap();
    server.export("last", port).unwrap();
    println!("{READY}{}", runtime.block_on(server.listen(transport(address))).unwrap());
    thread::spawn(|| {
        let _ = io::read_to_string(io::stdin());
        process::exit(0)
    });
    runtime.block_on(async {
        if let Some(Request::Echo(bytes, reply)) = last.take(1).await.pop() {
            reply.send(bytes);
        }
        server.close().await;
    });
    process::exit(0);
}
