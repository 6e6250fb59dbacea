//! TCP and Unix sockets, in real time.

use std::fs;
use std::time::Duration;

use cool_jazz::Runtime;
use cool_jazz::port::CallError;
use cool_jazz_remote::transport::{Tcp, Unix};
use cool_jazz_remote::{ErrorKind, Link};
use futures::future::{join, try_join_all};

use crate::process::{run_worker_if_requested, start_worker};
use crate::support::*;

#[test]
fn many_tasks_share_a_tcp_link() -> TestResult {
    in_real_time(async {
        let server = serve(&current_runtime(), patient())?;
        let address = server.listen(Tcp::new("127.0.0.1:0")).await?;
        let link = Link::connect(&current_runtime(), Tcp::new(address), patient()).await?;
        let mut tasks = Vec::new();
        for priority in 0..6 {
            let service = link.import::<Request>("service").await?;
            tasks.push(current_runtime().task("caller").priority(priority % 3).spawn(
                async move {
                    for number in 0..500 {
                        assert_eq!(
                            service.call(|it| Request::Double(number, it)).await?,
                            2 * number
                        );
                        if number % 100 == 0 {
                            check_calls(&service).await?;
                        }
                    }
                    TestResult::Ok(())
                },
            )?);
        }
        try_join_all(tasks).await?.into_iter().collect::<TestResult>()?;
        assert_eq!(link.close().await, 0);
        Ok(())
    })
}

#[test]
fn another_executor_and_a_plain_kernel_thread_can_use_a_link() -> TestResult {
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
fn an_address_that_cannot_be_used_is_named() -> TestResult {
    in_real_time(async {
        let server = serve(&current_runtime(), patient())?;
        let address = server.listen(Tcp::new("127.0.0.1:0")).await?;
        let taken = server.listen(Tcp::new(&address)).await.err();
        assert_error(taken, ErrorKind::Connection, &format!("cannot listen on {address:?}"));
        let link = Link::connect(&current_runtime(), Tcp::new("no port"), patient()).await;
        assert_error(link.err(), ErrorKind::Connection, "cannot connect to \"no port\"");
        Ok(())
    })
}

#[test]
fn a_server_removes_its_socket_and_no_other_file() -> TestResult {
    in_real_time(async {
        let folder = tempfile::tempdir()?;
        let (socket, notes) = (folder.path().join("socket"), folder.path().join("notes"));
        let pair = Pair::over(Unix::new(&socket), patient()).await?;
        fs::write(&notes, "keep")?;
        for path in [&socket, &notes] {
            let second = serve(&current_runtime(), patient())?.listen(Unix::new(path)).await;
            assert_error(second.err(), ErrorKind::Connection, "in use");
        }
        check_calls(&pair.service).await?;
        pair.server.close().await;
        assert!(!socket.exists() && fs::read(&notes)? == b"keep");
        Ok(())
    })
}

#[test]
fn a_killed_process_fails_its_calls_and_its_successor_takes_over() -> TestResult {
    run_worker_if_requested(Unix::new);
    in_real_time(async {
        let folder = tempfile::tempdir()?;
        let (worker, path) = start_worker(folder.path().join("socket").to_str().unwrap())?;
        let link = Link::connect(&current_runtime(), Unix::new(&path), patient()).await?;
        let service = link.import::<Request>("service").await?;
        let kill = async {
            // Its answer shows that the other call has arrived.
            check_calls(&service).await.unwrap();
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
fn a_runtime_with_a_link_or_a_server_shuts_down_in_order() -> TestResult {
    let _watchdog = watchdog();
    let start = || Runtime::builder().processors(1).build();
    let (client_side, server_side) = (start()?, start()?);
    let server = serve(&server_side, patient())?;
    let (log, port) = Log::<u32>::of(server_side.thread("log"), ms(0))?;
    server.export("log", port)?;
    let address = server_side.block_on(server.listen(Tcp::new("127.0.0.1:0")))?;
    let connect =
        |runtime| server_side.block_on(Link::connect(runtime, Tcp::new(&address), patient()));
    let link = connect(&client_side)?;
    let port = client_side.block_on(link.import("log"))?;
    let other = start()?;
    let last = connect(&other)?;
    let service = other.block_on(last.import::<Request>("service"))?;

    (0..20_u32).try_for_each(|number| port.send(number).blocking())?;
    client_side.shutdown(Duration::MAX)?;
    assert_eq!(server_side.block_on(log.take(20)), Vec::from_iter(0..20));
    server_side.block_on(until(|| server.peers() == 1));
    assert!(server.last_error().is_none());

    server_side.shutdown(Duration::MAX)?;
    other.block_on(until(|| last.peers() == 0));
    assert!(service.call(Request::Keep).blocking().is_err());
    Ok(())
}
