//! Where a pipeline's items come from.

use std::pin::pin;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use cool_jazz::{Context, Flow, Handler, Result, Stop};
use futures::future::{Either, select};
use futures::{Stream, StreamExt};

use crate::clock::Epoch;
use crate::error::catching;
use crate::feed::{Access, Feed};
use crate::item::Item;

/// The first stage of a pipeline. It runs at the deadline of its next item, even while it waits.
///
/// ```
/// use std::time::Duration;
/// use cool_jazz::Result;
/// use cool_jazz_pipeline::{Access, Feed, Source};
///
/// /// A minute of frames, each of which is just its number.
/// struct Film;
///
/// impl Source for Film {
///     type Out = u32;
///
///     fn access(&self) -> Access {
///         Access::Seekable
///     }
///
///     async fn play(&mut self, from: Duration, feed: &mut Feed<u32>) -> Result<()> {
///         for frame in from.as_millis() as u32 / 40..1500 {
///             feed.send(Duration::from_millis(40) * frame, frame).await;
///         }
///         Ok(())
///     }
/// }
/// ```
pub trait Source: Send + 'static {
    /// What it sends.
    type Out: Send + 'static;

    /// How it gets its items. This is asked once.
    fn access(&self) -> Access {
        Access::Sequential
    }

    /// Sends the stream from `from` on, or from the key frame before that, and returns at its end.
    ///
    /// A stop drops the future. So does a seek, unless the source is live, and this is then called again.
    fn play(
        &mut self,
        from: Duration,
        feed: &mut Feed<Self::Out>,
    ) -> impl Future<Output = Result<()>> + Send;
}

/// A source's thread. Its one message gives it urgency until it has its own.
pub(crate) struct FromSource<S: Source>(pub(crate) Option<(S, Access, Feed<S::Out>)>);

impl<S: Source> Handler for FromSource<S> {
    type Message = (Epoch, Duration);

    async fn handle(
        &mut self,
        (epoch, from): Self::Message,
        cx: &mut Context<Self::Message>,
    ) -> Result<Flow> {
        if let Some((source, access, mut feed)) = self.0.take() {
            feed.begin(epoch, from);
            cx.receive().await;
            run(feed, access, (epoch, Some(from)), source).await;
        }
        Ok(Flow::Stop)
    }
}

/// The source is dropped before the feed, whose end is that of the pipeline.
async fn run<S: Source>(
    mut feed: Feed<S::Out>,
    access: Access,
    (mut epoch, mut from): (Epoch, Option<Duration>),
    mut source: S,
) {
    let (signals, clock) = (feed.signals.clone(), feed.clock().clone());
    loop {
        let is_stopped = || signals.is_stopped.load(SeqCst) && !signals.is_sending.load(SeqCst);
        let is_interrupted = || is_stopped() || (access != Access::Live && clock.epoch() != epoch);
        if let Some(from) = from.filter(|_| !is_interrupted()) {
            let play = catching(async {
                source.play(from, &mut feed).await?;
                feed.flush().await;
                Ok(())
            });
            let failure = match select(pin!(play), pin!(signals.until(is_interrupted))).await {
                Either::Left((outcome, _)) => outcome.err(),
                Either::Right(_) => None,
            };
            if let Some(cause) = failure {
                feed.member.fail(cause);
                break;
            }
        }
        if !feed.end().await {
            break;
        }
        epoch = clock.epoch();
        from = (access == Access::Seekable).then(|| clock.start());
        feed.begin(epoch, clock.start());
    }
}

pub(crate) struct FromStream<S>(pub(crate) Option<S>, pub(crate) Access);

impl<T: Send + 'static, S: Stream<Item = Item<T>> + Send + 'static> Source for FromStream<S> {
    type Out = T;

    fn access(&self) -> Access {
        self.1
    }

    async fn play(&mut self, _: Duration, feed: &mut Feed<T>) -> Result<()> {
        let Some(stream) = self.0.take() else { return Ok(()) };
        let mut stream = pin!(stream);
        while let Some(item) = stream.next().await {
            feed.send(item.time, item.value).await;
        }
        Ok(())
    }
}

pub(crate) struct FromPort<T>(pub(crate) Feed<T>);

impl<T: Send + 'static> Handler for FromPort<T> {
    /// The first is `None`, and gives it urgency until it has its own.
    type Message = Option<Item<T>>;

    async fn start(&mut self, _: &mut Context<Self::Message>) -> Result<()> {
        self.0.begin(self.0.clock().epoch(), self.0.clock().position());
        Ok(())
    }

    async fn handle(
        &mut self,
        item: Self::Message,
        _: &mut Context<Self::Message>,
    ) -> Result<Flow> {
        if let Some(item) = item {
            self.0.push(0, item).await;
        }
        Ok(Flow::Continue)
    }

    async fn stop(&mut self, _: Stop, cx: &mut Context<Self::Message>) -> Result<()> {
        if let Some(failure) = cx.upstream_failure() {
            self.0.member.fail(failure);
            return Ok(());
        }
        self.0.flush().await;
        while self.0.end().await {
            self.0.begin(self.0.clock().epoch(), Duration::ZERO);
        }
        Ok(())
    }
}
