//! Many imports on one link.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use cool_jazz::policy::{Cx, Offer, Pick, Policy, PriorityEdf, Thread, ThreadId, Urgency, Why};
use cool_jazz::{Constraint, Runtime, time};
use cool_jazz_remote::transport::Memory;
use futures::FutureExt;
use serde_bytes::ByteBuf;

use crate::support::*;

#[test]
fn an_import_is_not_woken_for_the_others() -> TestResult {
    const IMPORTS: usize = 1000;
    simulation().block_on(async {
        let (pair, polls) = (Arc::new(Pair::new().await?), Arc::new(AtomicUsize::new(0)));
        let import = |_| {
            let (pair, polls) = (pair.clone(), polls.clone());
            // They outrank the readers, and so would run at each wake.
            current_runtime().task("import").priority(1).spawn(async move {
                let mut import = Box::pin(pair.link.import::<Request>("service"));
                let counted = std::future::poll_fn(|cx| {
                    polls.fetch_add(1, SeqCst);
                    import.poll_unpin(cx)
                });
                counted.await
            })
        };
        let mut ports = Vec::new();
        for task in (0..IMPORTS).map(import).collect::<Result<Vec<_>, _>>()? {
            ports.push(task.await??);
        }
        assert!(polls.load(SeqCst) <= 2 * IMPORTS, "{polls:?} polls");
        time::timeout(ms(1), pair.link.ready()).await?;
        check_calls(&ports[IMPORTS - 1]).await
    })?
}

/// A weight, which the policy ignores.
const MARK: u32 = 7;

/// Counts how often a thread with that weight is woken.
struct CountWakes(PriorityEdf, Arc<AtomicUsize>);

impl Policy for CountWakes {
    fn rank(&self, thread: Thread<'_>, constraint: &Constraint) -> Urgency {
        self.0.rank(thread, constraint)
    }

    fn enqueue(&mut self, thread: Thread<'_>, why: Why, cx: &mut Cx<'_>) {
        self.1
            .fetch_add(usize::from(why == Why::Woken && thread.profile().weight() == MARK), SeqCst);
        self.0.enqueue(thread, why, cx);
    }

    fn remove(&mut self, thread: Thread<'_>, cx: &mut Cx<'_>) {
        self.0.remove(thread, cx);
    }

    fn pick(&mut self, offer: &Offer<'_>, cx: &mut Cx<'_>) -> Option<Pick> {
        self.0.pick(offer, cx)
    }

    fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        self.0.peek(offer)
    }
}

#[test]
fn room_at_a_full_server_wakes_only_the_senders_that_get_it_and_the_most_urgent_first() -> TestResult
{
    const IMPORTS: usize = 200;
    let (_watchdog, wakes) = (watchdog(), Arc::new(AtomicUsize::new(0)));
    let policy = CountWakes(PriorityEdf::new(), wakes.clone());
    Runtime::builder().processors(1).policy(policy).simulate(1)?.block_on(async {
        let config = config().max_message(1 << 20).max_memory(8 << 20);
        let pair = Pair::over(Memory::new(), config).await?;
        let slow = current_runtime().thread("slow").capacity(1);
        let (log, port) = Log::<(usize, ByteBuf)>::of(slow, ms(1))?;
        pair.server.export("slow", port)?;
        let mut ports = Vec::new();
        for _ in 0..IMPORTS {
            ports.push(
                pair.link
                    .import_with("slow", current_runtime().thread("sender").weight(MARK))
                    .await?,
            );
        }
        let message = |number| (number, ByteBuf::from(vec![0; 200_000]));
        for (number, port) in ports.iter().enumerate().skip(1) {
            port.send(message(number)).await?;
        }
        time::sleep(ms(5)).await;
        ports[0].send(message(0)).priority(1).await?;
        let start = time::now();
        let position = log.take(IMPORTS).await.iter().position(|(number, _)| *number == 0);
        assert!(wakes.load(SeqCst) <= 6 * IMPORTS, "{wakes:?} wakes");
        assert!(position < Some(30), "{position:?}");
        assert!(time::now() - start <= ms(IMPORTS as u64), "{:?}", time::now() - start);
        Ok(())
    })?
}
