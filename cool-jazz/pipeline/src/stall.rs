//! Finds out whether a wait can end by itself. Where it cannot, a pool or a queue has to grow.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::graph::Node;

/// How soon to look again, at first and at the most.
const FIRST_CHECK: Duration = Duration::from_millis(1);
const LONGEST_CHECK: Duration = Duration::from_millis(64);

/// Whether no stage before `join` can do anything until that takes more.
pub(crate) fn is_starved(join: &Node) -> bool {
    is_stalled(join, join.upstream(), true)
}

/// Whether the stages after `node` will keep what they have until they are sent more.
pub(crate) fn is_all_held(node: &Node) -> bool {
    is_stalled(node, descendants(node), false)
}

pub(crate) fn descendants(node: &Node) -> Vec<Arc<Node>> {
    let (mut seen, mut found, mut next) = (HashSet::new(), Vec::new(), node.downstream());
    while let Some(node) = next.pop() {
        if seen.insert(node.id) {
            next.extend(node.downstream());
            found.push(node);
        }
    }
    found
}

pub(crate) fn next_check(last: Duration) -> Duration {
    (2 * last).clamp(FIRST_CHECK, LONGEST_CHECK)
}

/// The stages run on meanwhile, so two searches must agree that nothing has moved.
fn is_stalled(waiter: &Node, awaited: Vec<Arc<Node>>, follows_inputs: bool) -> bool {
    let search = || work_done_if_stalled(waiter, awaited.clone(), follows_inputs);
    search().is_some_and(|work| search() == Some(work))
}

/// Follows each stage to those that it waits for. `None` if one of them has something to do.
fn work_done_if_stalled(
    waiter: &Node,
    mut next: Vec<Arc<Node>>,
    follows_inputs: bool,
) -> Option<u64> {
    let (mut seen, mut work) = (HashSet::from([waiter.id]), 0);
    while let Some(node) = next.pop() {
        if !seen.insert(node.id) {
            continue;
        }
        let full = node.outputs.lock().iter().find(|it| it.is_awaited() && it.is_full()).cloned();
        let inputs = node.inputs.lock().clone();
        let is_busy = node.is_producing.load(SeqCst) || inputs.iter().any(|it| it.pending() > 0);
        work += node.meter.items.get() + inputs.iter().map(|queue| queue.handled()).sum::<u64>();
        match full {
            Some(queue) => next.extend(queue.to.upgrade()),
            None if is_busy => return None,
            None if follows_inputs => next.extend(node.upstream()),
            None => {}
        }
    }
    Some(work)
}
