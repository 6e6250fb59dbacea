//! A call of 64 bytes to another process over loopback TCP, which sends them back.
//!
//! The other process is this repeat again, on the same CPUs.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::{env, thread};

use cool_jazz::{Flow, Reply};
use cool_jazz_remote::transport::Tcp;
use cool_jazz_remote::{Config, Link, Server};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteArray;

use crate::measure::Iterations;
use crate::runtimes::{Runtime, jazz};
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static REMOTE_CALL: Scenario = Scenario {
    name: "remote-call",
    about: "a 64-byte call to another process over loopback TCP",
    unit: "ns",
    entries: &[Entry::new(Runtime::CoolJazz, on_jazz), Entry::new(Runtime::Tcp, on_sockets)],
    targets: &[Target::Times(1.3, Runtime::Tcp)],
};

const IS_SERVER: &str = "BENCHES_REMOTE_SERVER";
const ANY_PORT: &str = "127.0.0.1:0";

#[derive(Serialize, Deserialize)]
struct Echo(ByteArray<64>, #[serde(with = "cool_jazz_remote::reply")] Reply<ByteArray<64>>);

fn on_jazz(processors: usize) -> Sample {
    let config = || Config::new("remote-call");
    let serve = || {
        let runtime = cool_jazz::Runtime::builder().processors(processors).build().unwrap();
        let echo = runtime.thread("echo").spawn_fn((), async |_, Echo(bytes, reply), _| {
            reply.send(bytes);
            Ok(Flow::Continue)
        });
        let server = Server::new(&runtime, config()).unwrap();
        server.export("echo", echo.unwrap().port()).unwrap();
        println!("{}", runtime.block_on(server.listen(Tcp::new(ANY_PORT))).unwrap());
        loop {
            thread::park();
        }
    };
    beside_server(serve, |address| {
        jazz::drive(processors, async move {
            let link = Link::connect(&jazz::current(), Tcp::new(address), config()).await.unwrap();
            let echo = link.import("echo").await.unwrap();
            let mut iterations = Iterations::start();
            while let Some(iteration) = iterations.next() {
                let sent = ByteArray::new([iteration as u8; 64]);
                assert_eq!(echo.call(|reply| Echo(sent, reply)).await.unwrap(), sent);
            }
            iterations.nanos_each(1)
        })
    })
}

fn on_sockets(_processors: usize) -> Sample {
    let serve = || -> io::Result<()> {
        let listener = TcpListener::bind(ANY_PORT)?;
        println!("{}", listener.local_addr()?);
        let (mut stream, _) = listener.accept()?;
        stream.set_nodelay(true)?;
        let mut bytes = [0; 64];
        loop {
            stream.read_exact(&mut bytes)?;
            stream.write_all(&bytes)?;
        }
    };
    beside_server(serve, |address| {
        let mut stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        let (mut iterations, mut answer) = (Iterations::start(), [0; 64]);
        while let Some(iteration) = iterations.next() {
            let sent = [iteration as u8; 64];
            stream.write_all(&sent).unwrap();
            stream.read_exact(&mut answer).unwrap();
            assert_eq!(answer, sent);
        }
        iterations.nanos_each(1)
    })
}

/// Runs `serve` in a child, where it prints its address, and then `call` here.
fn beside_server(
    serve: impl FnOnce() -> io::Result<()>,
    call: impl FnOnce(String) -> Sample,
) -> Sample {
    if env::var_os(IS_SERVER).is_some() {
        std::process::exit(serve().is_err().into());
    }
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(env::args_os().skip(1)).env(IS_SERVER, "1").stdout(Stdio::piped());
    let mut server = command.spawn().unwrap();
    let address = BufReader::new(server.stdout.take().unwrap()).lines().next();
    let sample = call(address.expect("the server starts").unwrap());
    server.kill().unwrap();
    server.wait().unwrap();
    sample
}
