//! A server whose interactive tenants never wait for its batch tenants, on one processor:
//! `cargo run --release --example tenants`.
//!
//! A client sends a line with its kind. Each further line asks for that many milliseconds of work.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use cool_jazz::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use cool_jazz::net::{TcpListener, TcpStream};
use cool_jazz::thread::Control;
use cool_jazz::{Constraint, Handle, Result, Runtime, scope, time};
use futures::TryStreamExt;

/// A connection starts here, so that batch work does not keep its first line from being read.
const INTERACTIVE: i32 = 1;
const BATCH: i32 = 0;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

async fn serve(input: impl AsyncRead + Unpin, mut output: impl AsyncWrite + Unpin) -> Result<()> {
    let mut lines = BufReader::new(input).lines();
    let time_limit = match lines.try_next().await?.as_deref() {
        Some("interactive") => ms(10),
        Some("batch") => {
            Control::current().ok_or("not in a task")?.set_priority(BATCH);
            ms(10_000)
        }
        _ => return Err("the first line must be `interactive` or `batch`".into()),
    };
    while let Some(line) = lines.try_next().await? {
        // Among tenants of one kind, the request that is due first runs first.
        let due = Constraint::new().with_deadline(time::now() + time_limit);
        scope(due, time::work(ms(line.parse()?))).await;
        output.write_all(b"done\n").await?;
    }
    Ok(())
}

async fn accept(runtime: Handle, listener: TcpListener) -> Result<()> {
    loop {
        let (stream, peer) = listener.accept().await?;
        runtime.task(peer.to_string()).priority(INTERACTIVE).spawn(async move {
            if let Err(error) = serve(&stream, &stream).await {
                eprintln!("{peer}: {error}");
            }
        })?;
    }
}

/// Makes `count` requests, and gives the longest wait for an answer.
async fn ask(server: SocketAddr, kind: &str, millis: u64, count: usize) -> Result<Duration> {
    let stream = TcpStream::connect(server).await?;
    stream.set_nodelay(true)?;
    (&stream).write_all(format!("{kind}\n").as_bytes()).await?;
    let (mut answers, mut longest) = (BufReader::new(&stream).lines(), Duration::ZERO);
    for _ in 0..count {
        time::sleep(ms(5)).await;
        let asked = Instant::now();
        (&stream).write_all(format!("{millis}\n").as_bytes()).await?;
        answers.try_next().await?.ok_or("the server hung up")?;
        longest = longest.max(asked.elapsed());
    }
    Ok(longest)
}

fn main() -> Result<()> {
    let runtime = Runtime::builder().processors(1).build()?;
    runtime.block_on(async {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let server = listener.local_addr()?;
        runtime.task("accept").priority(INTERACTIVE).spawn(accept(runtime.handle(), listener))?;

        let (batch, interactive) =
            futures::try_join!(ask(server, "batch", 200, 2), ask(server, "interactive", 1, 60))?;
        println!("requests for 200 ms of batch work took up to {batch:.1?}");
        println!("requests for 1 ms of interactive work took up to {interactive:.1?}");
        Ok(())
    })
}

#[test]
fn an_interactive_request_interrupts_a_batch() -> Result<()> {
    let sim = Runtime::builder().processors(1).simulate(0)?;
    let connect = |text: &'static str| {
        let task = sim.task("tenant").priority(INTERACTIVE);
        task.spawn(serve(text.as_bytes(), futures::io::sink()))
    };
    let batch = connect("batch\n200\n")?;
    sim.run_until(ms(50))?;
    sim.block_on(connect("interactive\n1\n2\n")?)???;
    assert_eq!(sim.now(), time::Time::ZERO + ms(53));
    sim.block_on(batch)???;
    assert_eq!(sim.now(), time::Time::ZERO + ms(203));
    Ok(())
}

#[test]
fn both_kinds_are_answered_over_tcp() -> Result<()> {
    main()
}
