//! Circles among sibling modules. What a module's children import, it imports.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::source::{Crate, Import};

/// From each module to its siblings, with one import for each edge.
type Graph<'a> = BTreeMap<&'a [String], BTreeMap<&'a [String], &'a Import>>;

/// The shortest circle through each module that is on one and in no earlier, with its imports.
pub(crate) fn circles(library: &Crate) -> Vec<String> {
    let (imports, mut graph) = (library.imports(), Graph::new());
    for import @ Import { from, to, .. } in &imports {
        if let Some(fork) = from.iter().zip(to).position(|(from, to)| from != to) {
            graph.entry(&from[..=fork]).or_default().entry(&to[..=fork]).or_insert(import);
        }
    }
    let (mut named, mut circles) = (BTreeSet::new(), Vec::new());
    for &start in graph.keys() {
        let Some(circle) = shortest_circle(&graph, start).filter(|_| !named.contains(start)) else {
            continue;
        };
        let names: Vec<_> = circle.iter().map(|module| module.join("::")).collect();
        let edges = circle.windows(2).map(|edge| format!("\n    {}", graph[edge[0]][edge[1]]));
        circles.push(names.join(" -> ") + &edges.collect::<String>());
        named.extend(circle);
    }
    circles
}

fn shortest_circle<'a>(graph: &Graph<'a>, start: &'a [String]) -> Option<Vec<&'a [String]>> {
    let (mut walks, mut seen) = (VecDeque::from([vec![start]]), BTreeSet::new());
    while let Some(walk) = walks.pop_front() {
        for &next in graph.get(walk.last()?).into_iter().flat_map(BTreeMap::keys) {
            let walk = [&walk[..], &[next]].concat();
            if next == start {
                return Some(walk);
            } else if seen.insert(next) {
                walks.push_back(walk);
            }
        }
    }
    None
}
