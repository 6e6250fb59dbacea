use sched_policies::{ThreadId, Time, Urgency};

use super::propagation::MAX_DEPTH;
use super::*;

fn level(level: u64) -> Option<Urgency> {
    Some(Urgency::level(level as i32))
}

/// Locks, since only they stay while they have no link. Threads are what counts towards a depth.
fn lock(graph: &mut WaitGraph, own: Option<Urgency>) -> NodeId {
    graph.add(NodeKind::Lock { name: "".into(), is_any_enough: false }, own, 1)
}

/// A thread that a lock of its own keeps in the graph.
fn thread(graph: &mut WaitGraph, own: Option<Urgency>) -> NodeId {
    let id = graph.add(NodeKind::Thread(ThreadId::new(0, 0)), own, 1);
    let held = lock(graph, None);
    graph.set_own_weight(held, 0);
    link(graph, held, id, WaitKind::Lock);
    id
}

fn link(graph: &mut WaitGraph, from: NodeId, to: NodeId, kind: WaitKind) -> LinkId {
    let serial = graph.tick();
    graph.link(from, to, NewLink { kind, queue: 0, serial, wait: None })
}

/// Gives the number of steps.
fn settle(graph: &mut WaitGraph) -> usize {
    let steps = std::iter::from_fn(|| graph.spread().then_some(())).count();
    while graph.next_change().is_some() {}
    steps
}

#[test]
fn worklists_that_are_left_and_taken_up_in_any_order_agree_with_a_plain_search() {
    const NODES: usize = 12;
    let mut seed = 1u64;
    let mut below = move |limit: usize| {
        seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (seed >> 33) as usize % limit
    };
    let (mut graph, mut own) = (WaitGraph::default(), [0; NODES]);
    let nodes = own.map(|own| thread(&mut graph, level(own)));
    let (mut links, mut jobs) = (Vec::new(), Vec::new());
    for round in 0..3_000 {
        for _ in 0..below(6) {
            match (below(3), below(NODES), below(NODES)) {
                (0, node, _) => {
                    own[node] = below(5) as u64;
                    graph.set_own(nodes[node], level(own[node]));
                }
                (_, from, to) if below(2 * NODES + round % 9) >= links.len() => {
                    let id = link(&mut graph, nodes[from], nodes[to], WaitKind::Call);
                    links.push((id, from, to));
                }
                _ => graph.unlink(links.swap_remove(below(links.len())).0),
            }
            (0..below(4)).for_each(|_| _ = graph.spread());
            jobs.extend(graph.take_work());
        }
        while !jobs.is_empty() {
            graph.resume(jobs.swap_remove(below(jobs.len())));
            if (0..3).all(|_| graph.spread()) {
                jobs.extend(graph.take_work());
            }
            settle(&mut graph);
        }
        let now = Time::ZERO + REPORT_AFTER * round as u32;
        while !matches!(graph.check_cycles(now, false), CycleCheck::RoundOver) {}
        settle(&mut graph);

        let mut expected = own;
        while let Some(&(_, from, to)) = links.iter().find(|it| expected[it.1] > expected[it.2]) {
            expected[to] = expected[from];
        }
        assert_eq!(nodes.map(|it| graph.urgency(it)), expected.map(level), "in round {round}");
    }
    links.into_iter().for_each(|(id, ..)| graph.unlink(id));
    settle(&mut graph);
    assert!(nodes.iter().all(|&it| graph.nodes[it].lent_weight == 0 && !graph.has_heirs(it)));
    assert!(!graph.may_have_cycles() && !graph.has_unreported_suspects());
}

#[test]
fn an_urgency_leaves_a_cycle_in_a_few_steps() {
    let mut graph = WaitGraph::default();
    let [a, b, urgent] = [0, 0, 9].map(|own| thread(&mut graph, level(own)));
    let links =
        [(a, b), (b, a), (urgent, a)].map(|it| link(&mut graph, it.0, it.1, WaitKind::Call));
    settle(&mut graph);
    assert_eq!(graph.urgency(b), level(9));
    graph.unlink(links[2]);
    assert!(settle(&mut graph) < 20);
    assert_eq!([a, b].map(|it| graph.urgency(it)), [level(0); 2]);
}

#[test]
fn an_urgency_goes_as_deep_as_is_promised() {
    let mut graph = WaitGraph::default();
    let chain = Vec::from_iter((0..MAX_DEPTH + 2).map(|_| thread(&mut graph, level(0))));
    chain.windows(2).for_each(|pair| _ = link(&mut graph, pair[0], pair[1], WaitKind::Join));
    graph.set_own(chain[0], level(9));
    settle(&mut graph);
    let boosted = chain[1..].iter().filter(|&&it| graph.urgency(it) == level(9));
    assert_eq!(boosted.count(), usize::from(MAX_DEPTH));
}

#[test]
fn a_dormant_edge_donates_once_another_has_gone() {
    let mut graph = WaitGraph::default();
    let waiter = thread(&mut graph, level(5));
    let mut others = Vec::from_iter((0..3 * MAX_DONEES).map(|_| {
        let other = thread(&mut graph, level(0));
        (other, link(&mut graph, waiter, other, WaitKind::Join))
    }));
    let count = |graph: &WaitGraph, others: &[(NodeId, LinkId)], at| {
        others.iter().filter(|it| graph.urgency(it.0) == level(at)).count()
    };
    settle(&mut graph);
    assert_eq!(count(&graph, &others, 5), others.len());
    graph.set_own(waiter, level(9));
    settle(&mut graph);
    assert_eq!(count(&graph, &others, 5), 0);
    while let Some(index) = others.iter().position(|it| graph.urgency(it.0) == level(9)) {
        assert_eq!(count(&graph, &others, 9), others.len().min(MAX_DONEES));
        graph.unlink(others.remove(index).1);
        settle(&mut graph);
    }
    assert!(others.is_empty());
}
