//! tokio and its libraries as guests, on real kernel threads and loopback, by handshakes.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::{Path, State};
use axum::routing::get;
use cool_jazz::policy::FixedPriority;
use cool_jazz::{Result, Runtime, task, time};
use cool_jazz_tokio::{CompatExt, Guest, Schedule};
use sqlx::sqlite::{SqlitePool, SqlitePoolOptions};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Endpoint, Server};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(60);
const MOMENT: Duration = Duration::from_millis(1);

/// Only urgency takes its one processor away.
fn strict() -> Result<Runtime> {
    Ok(Runtime::builder().processors(1).policy(FixedPriority::new()).build()?)
}

/// Computes until `flag` is set, and tells whether it was.
fn spin(flag: &AtomicBool) -> bool {
    let start = Instant::now();
    while !flag.load(SeqCst) && start.elapsed() < PATIENCE {}
    flag.load(SeqCst)
}

/// Tells when it is dropped.
struct Farewell(mpsc::Sender<()>);

impl Drop for Farewell {
    fn drop(&mut self) {
        let _ = self.0.send(());
    }
}

#[test]
fn a_guest_is_preempted_even_after_one_of_our_awaits_has_yielded_to_tokio() -> Result<()> {
    let runtime = strict()?;
    let (guest, flag) = (Guest::start(&runtime)?, Arc::new(AtomicBool::new(false)));
    let port =
        runtime.thread("urgent").priority(1).spawn_fn(flag.clone(), async |flag, (), _| {
            flag.store(true, SeqCst);
            Ok(cool_jazz::Flow::Continue)
        })?;
    let port = port.port();
    let task = guest.spawn(async move {
        port.send(()).await.unwrap();
        spin(&flag)
    });
    assert!(guest.block_on(task)?);
    assert_eq!(runtime.status().undeclared_blocks, 0);
    Ok(())
}

#[test]
fn an_idle_guest_leaves_its_processor_and_takes_it_back_for_a_timer() -> Result<()> {
    let runtime = strict()?;
    let guest = Guest::start_as(runtime.task("web").priority(1))?;
    let ((began, has_begun), flag) =
        (tokio::sync::oneshot::channel(), Arc::new(AtomicBool::new(false)));
    let seen = flag.clone();
    guest.spawn(async move {
        has_begun.await.unwrap();
        tokio::time::sleep(MOMENT).await;
        flag.store(true, SeqCst);
    });
    assert!(runtime.spawn(async move { began.send(()).is_ok() && spin(&seen) })?.blocking()?);
    Ok(())
}

#[test]
fn a_lax_guest_waits_for_urgent_work() -> Result<()> {
    let runtime = strict()?;
    let guest = Guest::start_as(runtime.task("uploads").priority(-1))?;
    guest.block_on(guest.spawn(async {}))?;
    let (count, tokio) = (Arc::new(AtomicU32::new(0)), guest.clone());
    let urgent = runtime.spawn(async move {
        let counted = count.clone();
        // A loan may let it run for a moment, so it needs far more than loans give.
        tokio.spawn(async move {
            time::work(1000 * MOMENT).await;
            counted.fetch_add(1, SeqCst);
        });
        time::work(1500 * MOMENT).await;
        count.load(SeqCst)
    })?;
    assert_eq!(urgent.blocking()?, 0);
    Ok(())
}

#[test]
fn its_tasks_are_dropped_however_it_ends() -> Result<()> {
    for (end, has_begun) in
        ["guest", "drop", "shutdown"].into_iter().flat_map(|it| [(it, false), (it, true)])
    {
        let (runtime, (dropped, was_dropped)) = (strict()?, mpsc::channel());
        let (guest, farewell) = (Guest::start(&runtime)?, Farewell(dropped));
        guest.spawn(async move {
            let _farewell = farewell;
            std::future::pending::<()>().await
        });
        if has_begun {
            guest.block_on(guest.spawn(async {}))?;
        }
        match end {
            "guest" => drop(guest),
            "drop" => drop(runtime),
            _ => runtime.shutdown(PATIENCE)?,
        }
        was_dropped.recv_timeout(PATIENCE).map_err(|_| format!("{end}, {has_begun}"))?;
    }
    Ok(())
}

#[test]
fn many_awaits_of_ours_work_in_a_guest() -> Result<()> {
    let runtime = strict()?;
    let (guest, total) = (Guest::start(&runtime)?, Arc::new(cool_jazz::sync::Mutex::new(0)));
    let tasks = [(); 100].map(|()| {
        let total = total.clone();
        guest.spawn(async move {
            for _ in 0..100 {
                let mut total = total.lock().await;
                *total += cool_jazz::spawn(async { 1 }).unwrap().await.unwrap();
            }
            time::sleep(MOMENT).await;
        })
    });
    for task in tasks {
        guest.block_on(task)?;
    }
    assert_eq!(*runtime.block_on(total.lock()), 10_000);
    Ok(())
}

#[test]
fn our_sockets_have_tokios_traits() -> Result<()> {
    let runtime = strict()?;
    runtime.block_on(async {
        let listener = cool_jazz::net::TcpListener::bind("127.0.0.1:0").await?;
        let mut client = cool_jazz::net::TcpStream::connect(listener.local_addr()?).await?.compat();
        let mut server = listener.accept().await?.0.compat();
        client.write_u32(7).await?;
        assert_eq!(server.read_u32().await?, 7);
        Ok(())
    })
}

/// The pool's and the client's own tasks run in the guest, while a request with no annotations computes.
#[test]
fn axum_calls_sqlx_and_reqwest_beside_a_long_request() -> Result<()> {
    async fn name(State(pool): State<SqlitePool>, Path(id): Path<i64>) -> String {
        let query = sqlx::query_scalar("SELECT name FROM tracks WHERE id = ?").bind(id);
        query.fetch_one(&pool).await.unwrap()
    }

    let runtime = Runtime::builder().processors(1).build()?;
    let (flag, (began, has_begun)) = (Arc::new(AtomicBool::new(false)), mpsc::channel());
    Guest::start(&runtime)?.block_on(async {
        let pool = SqlitePoolOptions::new().max_connections(1).connect("sqlite::memory:").await?;
        let schema =
            "CREATE TABLE tracks (id, name); INSERT INTO tracks VALUES (1, 'bass'), (2, 'drums')";
        sqlx::raw_sql(schema).execute(&pool).await?;
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let (base, client) =
            (listener.local_addr()?, reqwest::Client::builder().no_proxy().build()?);
        let fetch = move |path: String| {
            let response = client.get(format!("http://{base}{path}")).timeout(PATIENCE).send();
            async { response.await.unwrap().error_for_status().unwrap().text().await.unwrap() }
        };
        let (inner, seen) = (fetch.clone(), flag.clone());
        let relay = move |Path(id): Path<i64>| inner(format!("/name/{id}"));
        let hold = move || async move { (began.send(()).is_ok() && spin(&seen)).to_string() };
        let app = Router::new()
            .route("/name/{id}", get(name))
            .route("/relay/{id}", get(relay))
            .route("/hold", get(hold))
            .layer(Schedule::new(&runtime))
            .with_state(pool);
        tokio::spawn(axum::serve(listener, app).into_future());

        let held = tokio::spawn(fetch("/hold".into()));
        has_begun.recv_timeout(PATIENCE)?;
        let relayed = (0..50).map(|count| tokio::spawn(fetch(format!("/relay/{}", 1 + count % 2))));
        for (count, answer) in relayed.collect::<Vec<_>>().into_iter().enumerate() {
            assert_eq!(answer.await?, ["bass", "drums"][count % 2]);
        }
        flag.store(true, SeqCst);
        assert_eq!(held.await?, "true");
        Ok(())
    })
}

#[test]
fn tonic_passes_its_timeout_on_and_is_shed_past_the_limit() -> Result<()> {
    let runtime = Runtime::builder().processors(1).build()?;
    Guest::start(&runtime)?.block_on(async {
        for limit in [1, 0] {
            let (noted, deadlines) = mpsc::channel();
            let note = tonic::service::InterceptorLayer::new(move |request| {
                noted.send(task::constraint().deadline().map(|it| it - time::now())).unwrap();
                Ok(request)
            });
            let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into())?;
            let endpoint = Endpoint::from_shared(format!("http://{}", incoming.local_addr()?))?;
            let schedule =
                Schedule::new(&runtime).grpc_timeout(MOMENT..=100 * PATIENCE).limit(limit);
            let (_reporter, health) = tonic_health::server::health_reporter();
            let server = Server::builder().layer(schedule).layer(note).add_service(health);
            tokio::spawn(server.serve_with_incoming(incoming));

            let mut request = tonic::Request::new(HealthCheckRequest::default());
            request.set_timeout(10 * PATIENCE);
            let answer = HealthClient::new(endpoint.connect().await?).check(request).await;
            if limit == 0 {
                assert_eq!(answer.unwrap_err().code(), tonic::Code::Unavailable);
            } else {
                assert_eq!(answer?.into_inner().status(), ServingStatus::Serving);
                let left = deadlines.try_recv()?.ok_or("it has no deadline")?;
                assert!((9 * PATIENCE..=10 * PATIENCE).contains(&left), "{left:?}");
            }
        }
        Ok(())
    })
}

#[tokio::test]
async fn a_refusal_is_an_error_even_inside_tokio() -> Result<()> {
    let ended = strict()?.handle();
    assert!(Guest::start(&ended).unwrap_err().to_string().contains("shut down"));
    Ok(())
}
