//! TCP and Unix sockets, in real time.

use std::fs;
use std::time::Duration;

use cool_jazz::Runtime;
use cool_jazz::port::CallError;
use cool_jazz_remote::transport::{Tcp, Unix};
use cool_jazz_remote::{ErrorKind, Link};
use futures::future::{join, try_join_all};

use crate::process::{be_worker_if_asked, start_worker};
use crate::support::*;

#[test]
fn many_tasks_share_a_tcp_link() -> Outcome {
    in_real_time(async {
        let server = serve(&here(), patient())?;
        let address = server.listen(Tcp::new("127.0.0.1:0")).await?;
        let link = Link::connect(&here(), Tcp::new(address), patient()).await?;
        let mut tasks = Vec::new();
        for priority in 0..6 {
            let service = link.import::<Request>("service").await?;
            tasks.push(here().task("caller").priority(priority % 3).spawn(async move {
                for number in 0..500 {
                    assert_eq!(service.call(|it| Request::Double(number, it)).await?, 2 * number);
                    if number % 100 == 0 {
                        exercise(&service).await?;
                    }
                }
                Outcome::Ok(())
            })?);
        }
        try_join_all(tasks).await?.into_iter().collect::<Outcome>()?;
        assert_eq!(link.close().await, 0);
        Ok(())
    })
}

#[test]
fn another_executor_and_a_plain_kernel_thread_can_use_a_link() -> Outcome {
    let _watchdog = watchdog();
    let runtime = Runtime::builder().processors(1).build()?;
    let server = serve(&runtime, patient())?;
    let service = futures::executor::block_on(async {
        let address = server.listen(Tcp::new("127.0.0.1:0")).await?;
        Link::connect(&runtime, Tcp::new(address), patient()).await?.import("service").await
    })?;
    assert_eq!(service.call(|reply| Request::Double(4, reply)).blocking()?, 8);
    Ok(())
}

#[test]
fn an_address_that_cannot_be_used_is_named() -> Outcome {
    in_real_time(async {
        let server = serve(&here(), patient())?;
        let address = server.listen(Tcp::new("127.0.0.1:0")).await?;
        let taken = server.listen(Tcp::new(&address)).await.err();
        assert_error(taken, ErrorKind::Connection, &format!("cannot listen on {address:?}"));
        let link = Link::connect(&here(), Tcp::new("no port"), patient()).await;
        assert_error(link.err(), ErrorKind::Connection, "cannot connect to \"no port\"");
        Ok(())
    })
}

#[test]
fn a_server_removes_its_socket_and_no_other_file() -> Outcome {
    in_real_time(async {
        let folder = tempfile::tempdir()?;
        let (socket, notes) = (folder.path().join("socket"), folder.path().join("notes"));
        let pair = Pair::over(Unix::new(&socket), patient()).await?;
        fs::write(&notes, "keep")?;
        for path in [&socket, &notes] {
            let second = serve(&here(), patient())?.listen(Unix::new(path)).await;
            assert_error(second.err(), ErrorKind::Connection, "in use");
        }
        exercise(&pair.service).await?;
        pair.server.close().await;
        assert!(!socket.exists() && fs::read(&notes)? == b"keep");
        Ok(())
    })
}

#[test]
fn a_killed_process_fails_its_calls_and_its_successor_takes_over() -> Outcome {
    be_worker_if_asked(Unix::new);
    in_real_time(async {
        let folder = tempfile::tempdir()?;
        let (worker, path) = start_worker(folder.path().join("socket").to_str().unwrap())?;
        let link = Link::connect(&here(), Unix::new(&path), patient()).await?;
        let service = link.import::<Request>("service").await?;
        let kill = async {
            // Its answer shows that the other call has arrived.
            exercise(&service).await.unwrap();
            drop(worker);
        };
        let (call, ()) = join(service.call(Request::Keep), kill).await;
        assert!(matches!(call, Err(CallError::Unanswered)));

        let (successor, _) = start_worker(&path)?;
        link.ready().await;
        assert_eq!(service.call(|reply| Request::Work(0, reply)).await?, successor.0.id());
        Ok(())
    })
}

/// With no limit, a thread of ours that did not drain would hang the shutdown.
#[test]
fn a_runtime_with_a_link_or_a_server_shuts_down_in_order() -> Outcome {
    let _watchdog = watchdog();
    let start = || Runtime::builder().processors(1).build();
    let (near, far) = (start()?, start()?);
    let server = serve(&far, patient())?;
    let (log, port) = Log::<u32>::of(far.thread("log"), ms(0))?;
    server.export("log", port)?;
    let address = far.block_on(server.listen(Tcp::new("127.0.0.1:0")))?;
    let connect = |runtime| far.block_on(Link::connect(runtime, Tcp::new(&address), patient()));
    let link = connect(&near)?;
    let port = near.block_on(link.import("log"))?;
    let other = start()?;
    let last = connect(&other)?;
    let service = other.block_on(last.import::<Request>("service"))?;

    (0..20_u32).try_for_each(|number| port.send(number).blocking())?;
    near.shutdown(Duration::MAX)?;
    assert_eq!(far.block_on(log.take(20)), Vec::from_iter(0..20));
    far.block_on(until(|| server.peers() == 1));
    assert!(server.last_error().is_none());

    far.shutdown(Duration::MAX)?;
    other.block_on(until(|| last.peers() == 0));
    assert!(service.call(Request::Keep).blocking().is_err());
    Ok(())
}
