//! A tower layer that makes each request a task.

use std::ops::RangeInclusive;
use std::panic::resume_unwind;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use cool_jazz::Handle;
use cool_jazz::task::JoinSet;
use cool_jazz::time::Time;
use http::{Request, Response, StatusCode};
use tokio::sync::Semaphore;
use tower_layer::Layer;
use tower_service::Service;

use crate::body::ScheduledBody;
use crate::context::InTokio;
use crate::grpc;

/// A layer that runs each request as a task, which the policy orders and preempts.
///
/// The task can use the timers, the sockets and the `spawn` of the tokio runtime that serves the connection.
/// It ends at its next await once the server has dropped the request, as when the client has gone. A response's
/// body is streamed by the connection, outside the task.
///
/// Where one of these is inside another, as on a route of a router, what it does not set comes from the outer one.
/// A request reaches it at the outer one's urgency, so it cannot be the more urgent. Its requests would then panic, and say so.
#[derive(Clone, Debug)]
#[must_use]
pub struct Schedule {
    runtime: Handle,
    priority: Option<i32>,
    deadline: Option<Duration>,
    grpc_timeout: Option<RangeInclusive<Duration>>,
    limit: Option<Arc<Semaphore>>,
}

/// The service that a [`Schedule`] makes.
#[derive(Clone, Debug)]
pub struct Scheduled<S> {
    inner: S,
    schedule: Schedule,
}

/// What a request has been given so far. It travels in the request's extensions.
#[derive(Clone, Copy)]
struct Given {
    arrival: Time,
    priority: i32,
    deadline: Time,
    /// The latest that its deadline could have been, whatever the client asks.
    latest: Time,
}

impl Schedule {
    /// Runs requests on `runtime`, at priority 0 and with no deadline.
    pub fn new(runtime: &Handle) -> Schedule {
        let (priority, deadline, grpc_timeout, limit) = Default::default();
        Schedule { runtime: runtime.clone(), priority, deadline, grpc_timeout, limit }
    }

    /// Sets their priority. Higher is more urgent.
    pub fn priority(self, priority: i32) -> Schedule {
        Schedule { priority: Some(priority), ..self }
    }

    /// Makes each due so long after it has come. That orders them, and ends none.
    pub fn deadline(self, after: Duration) -> Schedule {
        Schedule { deadline: Some(after), ..self }
    }

    /// Takes the deadline from the header `grpc-timeout`, where that is valid. It is kept within `bounds`, so
    /// that no client can put itself first.
    ///
    /// # Panics
    /// If `bounds` is empty.
    #[track_caller]
    pub fn grpc_timeout(self, bounds: RangeInclusive<Duration>) -> Schedule {
        assert!(
            !bounds.is_empty(),
            "the bounds {bounds:?} for grpc-timeout are the wrong way round"
        );
        Schedule { grpc_timeout: Some(bounds), ..self }
    }

    /// Answers 503 at once while so many `requests` are under way. Its clones share the count.
    pub fn limit(self, requests: usize) -> Schedule {
        let permits = Semaphore::new(requests.min(Semaphore::MAX_PERMITS));
        Schedule { limit: Some(Arc::new(permits)), ..self }
    }

    fn give<B>(&self, request: &mut Request<B>) -> Given {
        let outer = request.extensions().get::<Given>().copied();
        let Given { arrival, priority, deadline, latest } = outer.unwrap_or_else(|| Given {
            arrival: self.runtime.now(),
            priority: 0,
            deadline: Time::NEVER,
            latest: Time::NEVER,
        });
        let bounds =
            self.grpc_timeout.as_ref().map(|it| (arrival + *it.start(), arrival + *it.end()));
        let asked = bounds.and_then(|(least, most)| {
            Some((arrival + grpc::timeout(request.headers())?).clamp(least, most))
        });
        let own = self.deadline.map(|it| arrival + it);
        let given = Given {
            arrival,
            priority: self.priority.unwrap_or(priority),
            deadline: asked.or(own).unwrap_or(deadline),
            latest: own.unwrap_or(latest).max(bounds.map_or(Time::ZERO, |(_, most)| most)),
        };
        // It goes by the settings alone, so that it fails for the first request or for none.
        let earliest =
            own.unwrap_or(Time::NEVER).min(bounds.map_or(Time::NEVER, |(least, _)| least));
        assert!(
            outer.is_none() || (given.priority, latest) <= (priority, earliest),
            "a Schedule is inside a less urgent one, behind which its requests would wait: add its route after that layer"
        );
        request.extensions_mut().insert(given);
        given
    }
}

impl<S> Layer<S> for Schedule {
    type Service = Scheduled<S>;

    fn layer(&self, inner: S) -> Scheduled<S> {
        Scheduled { inner, schedule: self.clone() }
    }
}

impl<S, In, Out> Service<Request<In>> for Scheduled<S>
where
    S: Service<Request<In>, Response = Response<Out>, Future: Send, Error: Send>
        + Clone
        + Send
        + 'static,
    In: Send + 'static,
    Out: Send + 'static,
{
    type Response = Response<ScheduledBody<Out>>;
    type Error = S::Error;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, S::Error>> + Send>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    /// The answer is 503 if the request is over the limit, the policy refuses it, or the runtime shuts down.
    fn call(&mut self, mut request: Request<In>) -> Self::Future {
        // The one that is ready takes the request, and a clone need not be.
        let clone = self.inner.clone();
        let mut inner = std::mem::replace(&mut self.inner, clone);
        let Schedule { runtime, limit, .. } = &self.schedule;
        let Ok(permit) = limit.clone().map(Semaphore::try_acquire_owned).transpose() else {
            return Box::pin(async { Ok(unavailable()) });
        };
        let Given { priority, deadline, .. } = self.schedule.give(&mut request);
        let task = runtime.task("request").label(request.uri().path());
        let started = task.priority(priority).deadline(deadline).spawn(InTokio::new(async move {
            // One that has been given up still counts while it computes.
            let _permit = permit;
            inner.call(request).await
        }));
        let mut tasks = JoinSet::new();
        started.into_iter().for_each(|task| tasks.insert(task));
        Box::pin(async move {
            match tasks.join_next().await.map(|it| it.map_err(|error| error.into_panic())) {
                Some(Ok(outcome)) => Ok(outcome?.map(|body| ScheduledBody(Some(body)))),
                // The layers above see it as they would without this one.
                Some(Err(Ok(panic))) => resume_unwind(panic),
                Some(Err(Err(_))) | None => Ok(unavailable()),
            }
        })
    }
}

fn unavailable<B: Default>() -> Response<B> {
    let mut response = Response::default();
    *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
    response
}
