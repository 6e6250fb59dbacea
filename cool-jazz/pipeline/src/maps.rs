//! Adjacent maps and filters, which share one thread.
//!
//! A track's type shows only what the last of them gives. So the chain is built with its input hidden,
//! and the thread with its output hidden.

use std::any::Any;
use std::marker::PhantomData;
use std::time::Duration;

use cool_jazz::Result;
use futures::future::BoxFuture;

use crate::clock::Epoch;
use crate::graph::Ticket;
use crate::intake::InHand;
use crate::item::Item;
use crate::link::Content;
use crate::output::Output;
use crate::runner::Body;

/// It is given an `Option` of the first map's input.
pub(crate) struct Chain<T>(Box<Convert<T>>);

type Convert<T> = dyn FnMut(&mut dyn Any) -> Option<T> + Send;

pub(crate) trait AnyChain: Send {
    fn item(&mut self, time: Duration, input: &mut dyn Any) -> BoxFuture<'_, ()>;
    fn mark(&mut self, gap: Option<Duration>) -> BoxFuture<'_, ()>;
    fn begin(&mut self, epoch: Epoch);
}

pub(crate) struct Maps<A>(Box<dyn AnyChain>, PhantomData<fn(A)>);

impl<T: Send + 'static> Chain<T> {
    pub(crate) fn new<A: 'static>(
        mut first: impl FnMut(A) -> Option<T> + Send + 'static,
    ) -> Chain<T> {
        Chain(Box::new(move |input| first(input.downcast_mut::<Option<A>>()?.take()?)))
    }

    pub(crate) fn then<U>(
        mut self,
        mut next: impl FnMut(T) -> Option<U> + Send + 'static,
    ) -> Chain<U> {
        Chain(Box::new(move |input| next(self.0(input)?)))
    }

    pub(crate) fn sending_to(self, out: Output<T>) -> Box<dyn AnyChain> {
        Box::new((self, out))
    }
}

impl<T: Send + 'static> AnyChain for (Chain<T>, Output<T>) {
    fn item(&mut self, time: Duration, input: &mut dyn Any) -> BoxFuture<'_, ()> {
        let item = self.0.0(input).map(|value| Content::Item(Item::new(time, value)));
        Box::pin(self.1.pass(item.unwrap_or(Content::Gap(time))))
    }

    fn mark(&mut self, gap: Option<Duration>) -> BoxFuture<'_, ()> {
        Box::pin(self.1.pass(gap.map_or(Content::End, Content::Gap)))
    }

    fn begin(&mut self, epoch: Epoch) {
        self.1.begin(epoch);
    }
}

impl<A> Maps<A> {
    pub(crate) fn new(chain: Box<dyn AnyChain>) -> Maps<A> {
        Maps(chain, PhantomData)
    }
}

impl<A: Send + 'static> Body for Maps<A> {
    type In = A;

    async fn item(
        &mut self,
        item: Item<A>,
        _: &mut Option<(InHand, Option<Ticket>)>,
    ) -> Result<()> {
        let send = self.0.item(item.time, &mut Some(item.value));
        send.await;
        Ok(())
    }

    fn gap(&mut self, time: Duration) -> impl Future<Output = ()> + Send {
        self.0.mark(Some(time))
    }

    async fn end(&mut self) -> Result<()> {
        self.0.mark(None).await;
        Ok(())
    }

    fn begin(&mut self, epoch: Epoch, _: bool) {
        self.0.begin(epoch);
    }

    async fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}
