//! A handler that does what its messages say, and logs its life.

use cool_jazz::thread::ThreadBuilder;
use cool_jazz::{Context, Flow, Handler, Port, Result, Stop, time};

use crate::support::*;

pub(crate) type Order = &'static str;

/// It computes for `cost` milliseconds a message.
#[derive(Debug)]
pub(crate) struct Stage {
    pub(crate) log: Log,
    pub(crate) cost: u64,
}

impl Handler for Stage {
    type Message = Order;

    async fn handle(&mut self, order: Order, cx: &mut Context<Order>) -> Result<Flow> {
        time::work(ms(self.cost)).await;
        match order {
            "panic" => std::panic::resume_unwind(Box::new("on order")),
            "fail" => return Err("on order".into()),
            "quit" => return Ok(Flow::Stop),
            "save" => cx.save("later", "saved"),
            _ => self.log.stamp(order),
        }
        Ok(Flow::Continue)
    }

    async fn stop(&mut self, reason: Stop, _: &mut Context<Order>) -> Result<()> {
        self.log.note(format!("{reason:?}"));
        Ok(())
    }

    fn abort(&mut self) {
        self.log.note("abort");
    }
}

impl<R> Rig<R> {
    pub(crate) fn stage(&self, cost: u64) -> Stage {
        Stage { log: self.log.clone(), cost }
    }

    pub(crate) fn stages(&self, cost: u64) -> impl Fn() -> Result<Stage> + use<R> {
        let log = self.log.clone();
        move || Ok(Stage { log: log.clone(), cost })
    }

    /// Has `thread` log what it does not deliver.
    pub(crate) fn logging(&self, thread: ThreadBuilder<Order>) -> ThreadBuilder<Order> {
        let log = self.log.clone();
        thread.on_undelivered(move |order, why| log.note(format!("{order}:{why:?}")))
    }
}

pub(crate) fn send_all(port: &Port<Order>, orders: &[Order]) {
    orders.iter().for_each(|order| port.send(order).try_now().unwrap());
}
