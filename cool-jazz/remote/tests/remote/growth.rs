//! Many imports on one link.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use cool_jazz::time;
use futures::FutureExt;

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
