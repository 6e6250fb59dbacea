use std::marker::PhantomData;
use std::pin::Pin;

use cool_jazz::Result;
use futures::{Sink, SinkExt};

use crate::error::catching;
use crate::item::Item;
use crate::output::Output;

/// One step of a pipeline. A sink is a stage whose output goes nowhere.
///
/// It may compute for as long as it likes, since it is preempted. A call that waits belongs inside
/// [`cool_jazz::blocking`]. An error or a panic ends the pipeline, and becomes its result.
///
/// ```
/// use cool_jazz::Result;
/// use cool_jazz_pipeline::{Item, Output, Stage};
///
/// /// Sends the sum of each two items, with the timestamp of the first.
/// struct Pairs(Option<Item<u32>>);
///
/// impl Stage for Pairs {
///     type In = u32;
///     type Out = u32;
///
///     async fn process(&mut self, item: Item<u32>, out: &mut Output<u32>) -> Result<()> {
///         match self.0.take() {
///             Some(first) => out.send(first.time, first.value + item.value).await,
///             None => self.0 = Some(item),
///         }
///         Ok(())
///     }
///
///     async fn drain(&mut self, out: &mut Output<u32>) -> Result<()> {
///         if let Some(last) = self.0.take() {
///             out.send(last.time, last.value).await;
///         }
///         Ok(())
///     }
///
///     fn reset(&mut self) {
///         self.0 = None;
///     }
/// }
/// ```
pub trait Stage: Send + 'static {
    /// What it takes.
    type In: Send + 'static;
    /// What it sends, which is `()` for a sink.
    type Out: Send + 'static;

    /// Takes one item, and sends any number.
    fn process(
        &mut self,
        item: Item<Self::In>,
        out: &mut Output<Self::Out>,
    ) -> impl Future<Output = Result<()>> + Send;

    /// Sends what it has held back, at the end of its stream. A seek may still bring more items.
    fn drain(&mut self, _out: &mut Output<Self::Out>) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }

    /// Forgets what it has held back. It is called before the first item after a seek.
    fn reset(&mut self) {}

    /// Completes its work, as by writing a file's index, once every stage has reached the end of its
    /// stream. After a failure or an abort the stage is dropped without this.
    fn finish(&mut self) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }
}

/// A stage that sends what `convert` makes of each item, with the same timestamp.
pub fn from_fn<A, B, F>(convert: F) -> impl Stage<In = A, Out = B>
where
    A: Send + 'static,
    B: Send + 'static,
    F: FnMut(Item<A>) -> Result<B> + Send + 'static,
{
    FromFn(convert, PhantomData)
}

/// A stage that is replaced by a new one from `make` when it fails or panics on an item, up to `times`
/// times. That item counts as dropped, and a gap is sent in its place.
pub fn restarting<S: Stage>(
    times: usize,
    mut make: impl FnMut() -> S + Send + 'static,
) -> impl Stage<In = S::In, Out = S::Out> {
    Restarting { stage: make(), make, times }
}

struct FromFn<F, A>(F, PhantomData<fn(A)>);

impl<A, B, F> Stage for FromFn<F, A>
where
    A: Send + 'static,
    B: Send + 'static,
    F: FnMut(Item<A>) -> Result<B> + Send + 'static,
{
    type In = A;
    type Out = B;

    async fn process(&mut self, item: Item<A>, out: &mut Output<B>) -> Result<()> {
        let (time, value) = (item.time, self.0(item)?);
        out.send(time, value).await;
        Ok(())
    }
}

struct Restarting<S, F> {
    stage: S,
    make: F,
    times: usize,
}

impl<S: Stage, F: FnMut() -> S + Send + 'static> Stage for Restarting<S, F> {
    type In = S::In;
    type Out = S::Out;

    async fn process(&mut self, item: Item<S::In>, out: &mut Output<S::Out>) -> Result<()> {
        let time = item.time;
        match catching(async { self.stage.process(item, out).await }).await {
            Err(error) if self.times > 0 => {
                tracing::warn!("stage {:?} is restarted: {error}", out.node().name);
                (self.stage, self.times) = ((self.make)(), self.times - 1);
                out.node().meter.dropped.add(1);
                out.gap(time).await;
                Ok(())
            }
            outcome => outcome,
        }
    }

    fn drain(&mut self, out: &mut Output<S::Out>) -> impl Future<Output = Result<()>> + Send {
        self.stage.drain(out)
    }

    fn reset(&mut self) {
        self.stage.reset();
    }

    fn finish(&mut self) -> impl Future<Output = Result<()>> + Send {
        self.stage.finish()
    }
}

pub(crate) struct Forward<S, T>(Pin<Box<S>>, PhantomData<fn(T)>);

impl<S, T> Forward<S, T> {
    pub(crate) fn new(sink: S) -> Forward<S, T> {
        Forward(Box::pin(sink), PhantomData)
    }
}

impl<S, T> Stage for Forward<S, T>
where
    S: Sink<Item<T>, Error: Into<cool_jazz::Error>> + Send + 'static,
    T: Send + 'static,
{
    type In = T;
    type Out = ();

    async fn process(&mut self, item: Item<T>, _: &mut Output<()>) -> Result<()> {
        self.0.send(item).await.map_err(Into::into)
    }

    async fn finish(&mut self) -> Result<()> {
        self.0.close().await.map_err(Into::into)
    }
}
