//! Starting actix and its actors.

use actix::{Actor, Addr, Arbiter, ArbiterHandle, Context, Message, System};

use super::CAPACITY;

/// A message with no reply.
pub(crate) struct Number(pub(crate) u64);

impl Message for Number {
    type Result = ();
}

/// Starts a system, and runs `driver` as a task on its first arbiter.
pub(crate) fn drive<T: 'static>(driver: impl Future<Output = T> + 'static) -> T {
    System::new().block_on(async { actix::spawn(driver).await.unwrap() })
}

/// An arbiter for each processor, the current one first.
pub(crate) fn arbiters(processors: usize) -> Vec<ArbiterHandle> {
    let further = (1..processors).map(|_| Arbiter::new().handle());
    [Arbiter::current()].into_iter().chain(further).collect()
}

pub(crate) fn start<A>(arbiter: &ArbiterHandle, actor: A) -> Addr<A>
where
    A: Actor<Context = Context<A>> + Send,
{
    A::start_in_arbiter(arbiter, |cx| {
        cx.set_mailbox_capacity(CAPACITY);
        actor
    })
}
