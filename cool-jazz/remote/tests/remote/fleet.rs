//! Workers behind a real `nats-server`, which each test starts on loopback.

use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use cool_jazz::{JoinHandle, Port, Result, time};
use cool_jazz_remote::transport::{Nats, Transport};
use cool_jazz_remote::{ErrorKind, Link, Server};
use futures::future::{Either, select};
use futures::{AsyncReadExt, AsyncWriteExt, StreamExt};

use crate::nats_server::{start_cluster, start_nats};
use crate::process::{Process, run_worker_if_requested, start_worker};
use crate::support::*;

/// Tasks that call without pause.
struct Callers {
    /// The process that answered each call, or `None` if it failed.
    outcomes: Log<Option<u32>>,
    is_over: Arc<AtomicBool>,
    tasks: Vec<JoinHandle<()>>,
}

impl Callers {
    fn start(service: &Port<Request>) -> Result<Callers> {
        let (outcomes, is_over) = (Log::new(), Arc::<AtomicBool>::default());
        let caller = |_| {
            let (service, outcomes, is_over) = (service.clone(), outcomes.clone(), is_over.clone());
            current_runtime().spawn(async move {
                while !is_over.load(Ordering::Relaxed) {
                    let outcome = service.call(|reply| Request::Work(2, reply)).await.ok();
                    outcomes.push(outcome);
                    if outcome.is_none() {
                        time::sleep(ms(2)).await;
                    }
                }
            })
        };
        let tasks = (0..12).map(caller).collect::<Result<_, _>>()?;
        Ok(Callers { outcomes, is_over, tasks })
    }

    /// Waits for 200 calls in a row that show exactly these outcomes.
    async fn settle_on(&self, outcomes: &[Option<u32>]) {
        let wanted = BTreeSet::from_iter(outcomes.iter().copied());
        while BTreeSet::from_iter(self.outcomes.take(200).await) != wanted {}
    }

    /// It ends only if every call has.
    async fn stop(self) -> TestResult {
        self.is_over.store(true, Ordering::Relaxed);
        futures::future::try_join_all(self.tasks).await?;
        Ok(())
    }
}

#[test]
#[ignore = "needs nats-server"]
fn every_call_ends_and_work_resumes_when_a_worker_and_then_nats_are_killed() -> TestResult {
    run_worker_if_requested(|url| Nats::new(url, "fleet"));
    in_real_time(async {
        let (nats, url) = start_nats("-1", &[])?;
        let id = |worker: &Process| Some(worker.0.id());
        let [a, b, c] = [(); 3].map(|()| start_worker(&url).unwrap().0);
        // Only a probe finds that a worker with calls in hand has died, so the patience is real.
        let link = Link::connect(
            &current_runtime(),
            Nats::new(&url, "fleet"),
            config().patience(ms(8000)),
        )
        .await?;
        let callers = Callers::start(&link.import("service").await?)?;
        callers.settle_on(&[id(&a), id(&b), id(&c)]).await;

        drop(a);
        until(|| link.peers() == 2).await;
        callers.settle_on(&[id(&b), id(&c)]).await;
        assert_error(link.last_error(), ErrorKind::Connection, "the peer has left NATS");

        drop(nats);
        callers.settle_on(&[None]).await;
        assert_eq!(link.peers(), 0);
        assert_error(link.last_error(), ErrorKind::Connection, "the connection to NATS is down");

        let _nats = start_nats(url.rsplit_once(':').unwrap().1, &[])?;
        let (d, _) = start_worker(&url)?;
        callers.settle_on(&[id(&b), id(&c), id(&d)]).await;
        assert_eq!(link.peers(), 3);
        callers.stop().await
    })
}

#[test]
#[ignore = "needs nats-server"]
fn a_link_to_one_worker_keeps_order_and_moves_on_when_that_stops() -> TestResult {
    in_real_time(async {
        let (_nats, url) = start_nats("-1", &[])?;
        let (log, port) = Log::<u32>::of(current_runtime().thread("log"), ms(0))?;
        let mut servers = Vec::new();
        for _ in 0..2 {
            let server = serve(&current_runtime(), patient())?;
            server.export("log", port.clone())?;
            server.listen(Nats::new(&url, "ordered")).await?;
            servers.push(server);
        }
        let link =
            Link::connect(&current_runtime(), Nats::new(&url, "ordered").max_workers(1), patient())
                .await?;
        let (port, service) = (link.import("log").await?, link.import("service").await?);
        for number in 0..1000_u32 {
            port.send(number).await?;
        }
        assert_eq!(log.take(1000).await, Vec::from_iter(0..1000));
        assert_eq!(servers.iter().map(Server::peers).sum::<usize>(), 1);

        servers.sort_by_key(Server::peers);
        servers.pop().unwrap().close().await;
        until(|| link.last_error().is_some()).await;
        until(|| servers[0].peers() == 1).await;
        link.ready().await;
        check_calls(&service).await
    })
}

#[test]
#[ignore = "needs nats-server"]
fn names_are_no_wildcards_and_no_commands() -> TestResult {
    in_real_time(async {
        let (_nats, url) = start_nats("-1", &[])?;
        let server = serve(&current_runtime(), patient())?;
        let names = [">", "*", "a.*", "a b\r\nPING\r\n", "é"];
        for name in names {
            server.listen(Nats::new(&url, name)).await?;
        }
        for name in ["a", "a.b", "%3E"] {
            let link = Link::connect(&current_runtime(), Nats::new(&url, name), patient()).await;
            assert_error(link.err(), ErrorKind::Connection, "no worker listens on cooljazz.1.");
        }
        for name in names {
            Link::connect(&current_runtime(), Nats::new(&url, name), patient())
                .await?
                .close()
                .await;
        }
        Ok(())
    })
}

#[test]
#[ignore = "needs nats-server"]
fn an_unanswered_request_is_made_again_and_a_gap_ends_the_connection() -> TestResult {
    let _watchdog = watchdog();
    let (_nats, url) = start_nats("-1", &[])?;
    let runtime = cool_jazz::Runtime::builder().build()?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let client = async_nats::connect(&url).await?;
        let mut requests = client.subscribe("cooljazz.1.lossy").await?;
        // To get our own message shows that the subscription stands.
        client.publish("cooljazz.1.lossy", "".into()).await?;
        requests.next().await;
        let _inbox = client.subscribe("inbox").await?;
        let link = Link::connect(&runtime, Nats::new(&url, "lossy"), patient());
        let worker = async {
            requests.next().await;
            while let Some(request) = requests.next().await {
                for payload in ["workerid", "\x01\0\0\0\0\0\0\0the second message"] {
                    let link = request.reply.clone().unwrap();
                    client.publish_with_reply(link, "inbox", payload.into()).await.unwrap();
                }
            }
        };
        let Either::Left((link, _)) = select(pin!(link), pin!(worker)).await else { panic!() };
        assert_error(link.err(), ErrorKind::Connection, "NATS lost or repeated a message");
        Ok(())
    })
}

#[test]
#[ignore = "needs nats-server"]
fn work_moves_to_the_other_node_when_one_falls_silent() -> TestResult {
    in_real_time(async {
        let (nodes, urls) = start_cluster().await?;
        // They are told of the second node by the first.
        let server = serve(&current_runtime(), config())?;
        server.listen(Nats::new(&urls[0], "fleet")).await?;
        let link =
            Link::connect(&current_runtime(), Nats::new(&urls[0], "fleet"), config()).await?;
        let callers = Callers::start(&link.import("service").await?)?;
        callers.settle_on(&[Some(std::process::id())]).await;

        nodes[0].stop()?;
        callers.settle_on(&[None]).await;
        // The client's own settings would outlast the watchdog.
        callers.settle_on(&[Some(std::process::id())]).await;
        callers.stop().await
    })
}

#[test]
#[ignore = "needs nats-server"]
fn every_first_connection_succeeds_beside_a_silent_node() -> TestResult {
    in_real_time(async {
        let (nodes, urls) = start_cluster().await?;
        // The other node goes on giving requests to the worker on the silent one.
        let servers = [serve(&current_runtime(), config())?, serve(&current_runtime(), config())?];
        servers[0].listen(Nats::new(&urls[0], "fleet")).await?;
        while Link::connect(&current_runtime(), Nats::new(&urls[1], "fleet"), patient())
            .await
            .is_err()
        {}
        nodes[0].stop()?;
        let nats = || Nats::new(urls.join(","), "fleet");
        servers[1].listen(nats()).await?;
        for _ in 0..10 {
            Link::connect(&current_runtime(), nats(), config().patience(ms(4900))).await?;
        }
        Ok(())
    })
}

#[test]
#[ignore = "needs nats-server"]
fn a_worker_that_closes_and_exits_has_delivered_its_last_answers() -> TestResult {
    run_worker_if_requested(|url| Nats::new(url, "brief"));
    in_real_time(async {
        let (_nats, url) = start_nats("-1", &[])?;
        for _ in 0..10 {
            let _worker = start_worker(&url)?;
            let link =
                Link::connect(&current_runtime(), Nats::new(&url, "brief"), patient()).await?;
            let last = link.import::<Request>("last").await?;
            assert!(
                last.call(|reply| Request::Echo(random_bytes(9000), reply)).await?
                    == random_bytes(9000)
            );
        }
        Ok(())
    })
}

#[test]
#[ignore = "needs nats-server"]
fn a_connection_that_is_not_read_queues_only_so_much_and_spares_the_others() -> TestResult {
    in_real_time(async {
        let (_nats, url) = start_nats("-1", &[])?;
        let mut listener = Nats::new(&url, "flood").listen().await?;
        let mut pair = async || {
            let near = Nats::new(&url, "flood").connect().await?;
            Result::<_>::Ok((near, listener.next().await.unwrap()?))
        };
        let ((mut flood, mut unread), (mut near, mut far)) = (pair().await?, pair().await?);
        let (block, mut sent) = (vec![7; 1 << 20], 0);
        while flood.write_all(&block).await.is_ok() {
            sent += 1;
            assert!(sent < 1000, "the queue goes on growing");
            near.write_all(b"x").await?;
            far.read_exact(&mut [0]).await?;
        }
        assert!(sent >= 64, "{sent}");
        let error = unread.read_to_end(&mut Vec::new()).await.unwrap_err();
        assert_eq!(error.to_string(), "more came over NATS than may wait to be read");
        Ok(())
    })
}
