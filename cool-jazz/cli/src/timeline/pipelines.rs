//! Finds pipelines, which the runtime knows nothing of, from who sends to whom.

use std::collections::{BTreeMap, BTreeSet};

use crate::trace::Lanes;

/// A link is rare if another at either of its ends carries over this many times as much.
const RARE: usize = 20;

/// The groups of lanes that sends join, each in the order in which messages flow.
pub(super) fn find(lanes: &Lanes) -> Vec<Vec<usize>> {
    let sends = lanes
        .trace
        .messages
        .iter()
        .filter_map(|it| Some((lanes.lane_of[it.sender?], lanes.lane_of[it.thread])));
    group(lanes.lanes.len(), sends)
}

/// The sends from one lane to another.
struct Link {
    from: usize,
    to: usize,
    count: usize,
}

/// `sends` are pairs of sender and receiver, in order of time.
fn group(lanes: usize, sends: impl Iterator<Item = (usize, usize)>) -> Vec<Vec<usize>> {
    let links = without_rare(lanes, links(sends));
    let mut neighbours = vec![Vec::new(); lanes];
    for link in &links {
        neighbours[link.from].push(link.to);
        neighbours[link.to].push(link.from);
    }
    let (mut groups, mut group_of) = (Vec::new(), vec![None; lanes]);
    for lane in flow_order(lanes, &links) {
        let group = group_of[lane].unwrap_or(groups.len());
        if group == groups.len() {
            groups.push(Vec::new());
            let mut pending = vec![lane];
            while let Some(lane) = pending.pop() {
                if group_of[lane].replace(group).is_none() {
                    pending.extend(&neighbours[lane]);
                }
            }
        }
        groups[group].push(lane);
    }
    groups.sort_by_cached_key(|group| group.iter().min().copied());
    groups
}

/// In the order of their first use.
fn links(sends: impl Iterator<Item = (usize, usize)>) -> Vec<Link> {
    let (mut links, mut indices) = (Vec::new(), BTreeMap::new());
    for (from, to) in sends.filter(|(from, to)| from != to) {
        let index = *indices.entry((from, to)).or_insert_with(|| {
            links.push(Link { from, to, count: 0 });
            links.len() - 1
        });
        links[index].count += 1;
    }
    links
}

/// A thread that starts or stops every pipeline would otherwise make them all one.
fn without_rare(lanes: usize, mut links: Vec<Link>) -> Vec<Link> {
    let (mut busiest, mut peers) = (vec![0; lanes], vec![BTreeSet::new(); lanes]);
    for link in &links {
        for (lane, peer) in [(link.from, link.to), (link.to, link.from)] {
            busiest[lane] = link.count.max(busiest[lane]);
            peers[lane].insert(peer);
        }
    }
    links.retain(|link| {
        let ends = [link.from, link.to];
        ends.iter().all(|&end| link.count * RARE >= busiest[end])
            || ends.iter().any(|&end| peers[end].len() == 1)
    });
    links
}

/// Senders come before their receivers, and a branch stays together. A loop is entered at the
/// lane that sent first.
fn flow_order(lanes: usize, links: &[Link]) -> Vec<usize> {
    let (mut receivers, mut senders_left) = (vec![Vec::new(); lanes], vec![0; lanes]);
    for link in links {
        receivers[link.from].push(link.to);
        senders_left[link.to] += 1;
    }
    let senders = links.iter().map(|link| link.from);
    let sources: Vec<_> = senders.clone().filter(|&lane| senders_left[lane] == 0).collect();
    let (mut order, mut is_placed) = (Vec::new(), vec![false; lanes]);
    for start in sources.into_iter().chain(senders) {
        let mut pending = vec![start];
        while let Some(lane) = pending.pop() {
            if std::mem::replace(&mut is_placed[lane], true) {
                continue;
            }
            order.push(lane);
            for &receiver in receivers[lane].iter().rev() {
                senders_left[receiver] -= 1;
                if senders_left[receiver] == 0 {
                    pending.push(receiver);
                }
            }
        }
    }
    order
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each link is a sender, a receiver and a count.
    #[track_caller]
    fn check(links: &[(usize, usize, usize)], expected: &[&[usize]]) {
        let sends = links.iter().flat_map(|&(from, to, count)| vec![(from, to); count]);
        assert_eq!(group(8, sends), expected);
    }

    #[test]
    fn lanes_follow_the_flow_and_those_that_send_to_no_other_are_left_out() {
        check(&[(4, 2, 1), (5, 3, 1), (2, 0, 1), (3, 1, 1), (6, 6, 1)], &[&[4, 2, 0], &[5, 3, 1]]);
    }

    #[test]
    fn branches_stay_together_and_come_before_their_merge() {
        let links = [(5, 4, 1), (5, 3, 1), (4, 2, 1), (3, 1, 1), (2, 0, 1), (1, 0, 1)];
        check(&links, &[&[5, 4, 2, 3, 1, 0]]);
    }

    #[test]
    fn a_loop_begins_at_its_first_sender() {
        check(&[(2, 1, 1), (1, 2, 1), (1, 0, 1), (0, 1, 1)], &[&[2, 1, 0]]);
    }

    #[test]
    fn rare_sends_do_not_join_pipelines_but_keep_a_lane_with_its_only_peer() {
        let links = [(0, 1, 1), (0, 3, 1), (1, 2, 99), (3, 4, 99), (4, 5, 1), (2, 0, 1)];
        check(&links, &[&[1, 2], &[3, 4, 5]]);
    }
}
