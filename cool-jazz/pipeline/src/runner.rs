//! The handler that feeds a stage from its queue.

use std::time::Duration;

use cool_jazz::sync::SemaphorePermit;
use cool_jazz::{Context, Flow, Handler, Result};

use crate::clock::Epoch;
use crate::error::catching;
use crate::graph::Ticket;
use crate::group::Member;
use crate::intake::{Arrival, InHand, Intake};
use crate::item::Item;
use crate::link::{Content, Loss, Message};
use crate::output::Output;
use crate::stage::Stage;

/// A stage together with its output.
pub(crate) trait Body: Send + 'static {
    type In: Send + 'static;

    /// It may take `work`, if it finishes the item later.
    fn item(
        &mut self,
        item: Item<Self::In>,
        work: &mut Option<(InHand, Option<Ticket>)>,
    ) -> impl Future<Output = Result<()>> + Send;
    fn gap(&mut self, time: Duration) -> impl Future<Output = ()> + Send;
    fn end(&mut self) -> impl Future<Output = Result<()>> + Send;
    fn begin(&mut self, epoch: Epoch, is_seek: bool);
    fn finish(&mut self) -> impl Future<Output = Result<()>> + Send;
}

pub(crate) struct Runner<B> {
    body: B,
    intake: Intake,
    /// How many items its queue had dropped when it last looked.
    dropped: u64,
    running: Option<SemaphorePermit>,
    /// It is dropped last, so that the stage has cleaned up by the time that the pipeline is over.
    member: Member,
}

impl<B: Body> Runner<B> {
    pub(crate) fn new(mut body: B, member: Member, loss: Loss) -> Runner<B> {
        let intake = Intake::new(&member.node, member.clock(), loss);
        body.begin(intake.epoch, false);
        Runner { body, intake, dropped: 0, running: None, member }
    }

    async fn take(&mut self, message: Message<B::In>) -> Result<Flow> {
        let Runner { body, intake, member, .. } = self;
        if let Content::Close = message.content {
            return body.finish().await.map(|()| Flow::Stop);
        }
        match intake.classify(message.epoch) {
            Arrival::Stale => return Ok(Flow::Continue),
            Arrival::AfterSeek => body.begin(message.epoch, true),
            Arrival::Next => {}
        }
        match message.content {
            Content::Item(Item { time, .. }) if intake.drops(time) => body.gap(time).await,
            Content::Item(item) => {
                let dropped = member.node.meter.dropped.get();
                if std::mem::replace(&mut self.dropped, dropped) != dropped && !item.time.is_zero()
                {
                    body.gap(item.time - Duration::from_nanos(1)).await;
                }
                if !intake.is_paced() || intake.pace(item.time).await {
                    let mut work = Some((intake.begin(item.time), message.ticket));
                    body.item(item, &mut work).await?;
                    work.into_iter().for_each(|(it, _)| it.finish(&member.node, member.clock()));
                }
            }
            Content::Gap(time) => body.gap(time).await,
            Content::End | Content::Close => {
                intake.has_ended = true;
                body.end().await?;
                member.note_end(message.epoch);
            }
        }
        Ok(Flow::Continue)
    }
}

impl<B: Body> Handler for Runner<B> {
    type Message = Message<B::In>;

    async fn start(&mut self, _: &mut Context<Self::Message>) -> Result<()> {
        self.running = Some(self.member.node.running.acquire().await);
        Ok(())
    }

    async fn handle(
        &mut self,
        message: Self::Message,
        _: &mut Context<Self::Message>,
    ) -> Result<Flow> {
        let outcome = catching(self.take(message)).await;
        Ok(outcome.map_err(|cause| self.member.fail(cause)).unwrap_or(Flow::Stop))
    }
}

pub(crate) struct Single<S: Stage> {
    stage: S,
    out: Output<S::Out>,
    /// It has answered its last item, and so holds nothing that a gap could overtake.
    is_up_to_date: bool,
}

impl<S: Stage> Single<S> {
    pub(crate) fn new(stage: S, out: Output<S::Out>) -> Single<S> {
        Single { stage, out, is_up_to_date: true }
    }
}

impl<S: Stage> Body for Single<S> {
    type In = S::In;

    async fn item(
        &mut self,
        item: Item<S::In>,
        _: &mut Option<(InHand, Option<Ticket>)>,
    ) -> Result<()> {
        let time = item.time;
        self.stage.process(item, &mut self.out).await?;
        self.is_up_to_date = self.out.last_time() == Some(time);
        Ok(())
    }

    async fn gap(&mut self, time: Duration) {
        if self.is_up_to_date {
            self.out.gap(time).await;
        }
    }

    async fn end(&mut self) -> Result<()> {
        self.stage.drain(&mut self.out).await?;
        self.out.pass(Content::End).await;
        Ok(())
    }

    fn begin(&mut self, epoch: Epoch, is_seek: bool) {
        self.out.begin(epoch);
        self.is_up_to_date = true;
        if is_seek {
            self.stage.reset();
        }
    }

    fn finish(&mut self) -> impl Future<Output = Result<()>> + Send {
        self.stage.finish()
    }
}
