//! Workers behind a real `nats-server`, which each test starts on loopback.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::pin::pin;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use cool_jazz::{JoinHandle, Port, Result, time};
use cool_jazz_remote::transport::Nats;
use cool_jazz_remote::{ErrorKind, Link, Server};
use futures::StreamExt;
use futures::future::{Either, select};

use crate::identity::identity;
use crate::process::{Process, be_worker_if_asked, start_worker};
use crate::support::*;

/// Starts a server, on any free port if `port` is -1, and gives its URL.
fn start_nats(port: &str, more: &[&str]) -> Result<(Process, String)> {
    let mut command = Command::new("nats-server");
    command.args(["--addr", "127.0.0.1", "--port", port]).args(more).stderr(Stdio::piped());
    let mut nats = Process(command.spawn().map_err(|error| format!("nats-server: {error}"))?);
    let mut log = BufReader::new(nats.0.stderr.take().unwrap()).lines().map_while(Result::ok);
    let url = log.find_map(|it| Some(format!("nats://{}", it.split_once("connections on ")?.1)));
    std::thread::spawn(move || log.count());
    Ok((nats, url.ok_or("nats-server did not start")?))
}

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
            here().spawn(async move {
                while !is_over.load(Ordering::Relaxed) {
                    let outcome = service.call(|reply| Request::Work(2, reply)).await.ok();
                    outcomes.note(outcome);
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
    async fn stop(self) -> Outcome {
        self.is_over.store(true, Ordering::Relaxed);
        futures::future::try_join_all(self.tasks).await?;
        Ok(())
    }
}

#[test]
#[ignore = "needs nats-server"]
fn every_call_ends_and_work_resumes_when_a_worker_and_then_nats_are_killed() -> Outcome {
    be_worker_if_asked(|url| Nats::new(url, "fleet"));
    in_real_time(async {
        let (nats, url) = start_nats("-1", &[])?;
        let id = |worker: &Process| Some(worker.0.id());
        let [a, b, c] = [(); 3].map(|()| start_worker(&url).unwrap().0);
        // Only a probe finds that a worker with calls in hand has died, so the patience is real.
        let link =
            Link::connect(&here(), Nats::new(&url, "fleet"), config().patience(ms(8000))).await?;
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
fn a_link_to_one_worker_keeps_order_and_moves_on_when_that_stops() -> Outcome {
    in_real_time(async {
        let (_nats, url) = start_nats("-1", &[])?;
        let (log, port) = Log::<u32>::of(here().thread("log"), ms(0))?;
        let mut servers = Vec::new();
        for _ in 0..2 {
            let server = serve(&here(), patient())?;
            server.export("log", port.clone())?;
            server.listen(Nats::new(&url, "ordered")).await?;
            servers.push(server);
        }
        let link =
            Link::connect(&here(), Nats::new(&url, "ordered").max_workers(1), patient()).await?;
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
        exercise(&service).await
    })
}

#[test]
#[ignore = "needs nats-server"]
fn names_are_no_wildcards_and_no_commands() -> Outcome {
    in_real_time(async {
        let (_nats, url) = start_nats("-1", &[])?;
        let server = serve(&here(), patient())?;
        let names = [">", "*", "a.*", "a b\r\nPING\r\n", "é"];
        for name in names {
            server.listen(Nats::new(&url, name)).await?;
        }
        for name in ["a", "a.b", "%3E"] {
            let link = Link::connect(&here(), Nats::new(&url, name), patient()).await;
            assert_error(link.err(), ErrorKind::Connection, "no worker listens on cooljazz.1.");
        }
        for name in names {
            Link::connect(&here(), Nats::new(&url, name), patient()).await?.close().await;
        }
        Ok(())
    })
}

#[test]
#[ignore = "needs nats-server"]
fn the_credentials_and_the_size_limit_of_nats_are_respected() -> Outcome {
    in_real_time(async {
        let settings = tempfile::NamedTempFile::new()?;
        std::fs::write(&settings, "max_payload: 4096")?;
        let more = ["--auth", "sesame", "--config", settings.path().to_str().unwrap()];
        let (_nats, url) = start_nats("-1", &more)?;
        let server = serve(&here(), patient())?;
        let refused = server.listen(Nats::new(&url, "small")).await.err();
        assert_error(refused, ErrorKind::Connection, "authorization violation");

        let nats = || Nats::new(&url, "small").token("sesame");
        server.listen(nats()).await?;
        let link = Link::connect(&here(), nats(), patient()).await?;
        exercise(&link.import("service").await?).await
    })
}

#[test]
#[ignore = "needs nats-server and openssl"]
fn a_user_gets_in_with_the_roots_a_certificate_and_the_password() -> Outcome {
    in_real_time(async {
        let file = tempfile::NamedTempFile::new()?;
        std::fs::write(&file, identity()?)?;
        let pem = file.path().to_str().unwrap();
        let tls = ["--tlsverify", "--tlscert", pem, "--tlskey", pem, "--tlscacert", pem];
        let (_nats, url) =
            start_nats("-1", &[&tls[..], &["--user", "ali", "--pass", "sesame"]].concat())?;
        let server = serve(&here(), patient())?;
        let user = |password| Nats::new(&url, "safe").user("ali", password);
        let nats = |password| user(password).tls_roots(pem).tls_identity(pem, pem);
        for lacking in
            [nats("barley"), user("sesame").tls_roots(pem), user("sesame").tls_identity(pem, pem)]
        {
            assert_error(server.listen(lacking).await.err(), ErrorKind::Connection, "to NATS");
        }
        server.listen(nats("sesame")).await?;
        let link = Link::connect(&here(), nats("sesame"), patient()).await?;
        exercise(&link.import("service").await?).await
    })
}

#[test]
#[ignore = "needs nats-server"]
fn an_unanswered_request_is_made_again_and_a_gap_ends_the_connection() -> Outcome {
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
