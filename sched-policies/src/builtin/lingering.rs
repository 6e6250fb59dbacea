//! The bandwidth of threads that ended ahead of their share, by when that has evened out.

use cool_jazz_collections::pooled::Box;

use crate::Time;

/// A radix tree of times, with the sum below each node. No operation visits more than 65 nodes.
#[derive(Default)]
pub(super) struct Lingering(Option<Node>);

struct Node {
    /// Any time below it, in nanoseconds.
    time: u64,
    /// The times below it differ only in so many low bits. The highest of those chooses the child.
    bits: u32,
    sum: u128,
    children: Option<Box<[Node; 2]>>,
}

impl Lingering {
    pub(super) fn add(&mut self, until: Time, bandwidth: u128) {
        let leaf = Node::leaf(until.as_nanos(), bandwidth);
        match &mut self.0 {
            Some(root) => root.add(leaf),
            None => self.0 = Some(leaf),
        }
    }

    /// Forgets the earliest entry, if its time has come.
    pub(super) fn forget_one(&mut self, now: Time) {
        if let Some(root) = &mut self.0 {
            match root.children {
                Some(_) => drop(root.remove_first(now.as_nanos())),
                None => drop(self.0.take_if(|leaf| leaf.time <= now.as_nanos())),
            }
        }
    }

    /// The first time from which no more than `room` lingers.
    pub(super) fn fits_from(&self, mut room: u128) -> Time {
        let Some(mut node) = self.0.as_ref().filter(|root| root.sum > room) else {
            return Time::ZERO;
        };
        while let Some([earlier, later]) = node.children.as_deref() {
            (node, room) =
                room.checked_sub(later.sum).map_or((later, room), |left| (earlier, left));
        }
        Time::from_nanos(node.time)
    }
}

impl Node {
    fn leaf(time: u64, sum: u128) -> Node {
        Node { time, bits: 0, sum, children: None }
    }

    fn add(&mut self, leaf: Node) {
        let (bits, sum) =
            (u64::BITS - (self.time ^ leaf.time).leading_zeros(), self.sum + leaf.sum);
        if bits > self.bits {
            let branch = Node { bits, ..Node::leaf(leaf.time, 0) };
            let old = std::mem::replace(self, branch);
            self.children =
                Some(Box::new(if old.time < leaf.time { [old, leaf] } else { [leaf, old] }));
        } else if let Some(children) = &mut self.children {
            children[(leaf.time >> (self.bits - 1) & 1) as usize].add(leaf);
        }
        self.sum = sum;
    }

    /// Removes the first leaf below it, if that is no later than `now`, and gives its bandwidth.
    fn remove_first(&mut self, now: u64) -> Option<u128> {
        let first = &mut self.children.as_mut()?[0];
        if first.children.is_none() && first.time <= now {
            let [first, rest] = self.children.take()?.into_inner();
            *self = rest;
            return Some(first.sum);
        }
        first.remove_first(now).inspect(|removed| self.sum -= removed)
    }
}

impl std::fmt::Debug for Lingering {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Lingering").field(&self.0.as_ref().map_or(0, |root| root.sum)).finish()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn agrees_with_a_plain_search() {
        let (mut lingering, mut model) = (Lingering::default(), BTreeMap::<u64, u128>::new());
        for step in 0..3000u64 {
            let random = step.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40;
            if step < 1000 && step % 3 > 0 {
                let until = if step % 100 == 1 { u64::MAX - step } else { step + random % 500 };
                lingering.add(Time::from_nanos(until), u128::from(random % 9));
                *model.entry(until).or_default() += u128::from(random % 9);
            } else {
                lingering.forget_one(Time::from_nanos(step));
                model.first_entry().filter(|it| *it.key() <= step).map(|it| it.remove());
            }
            let (room, mut sum) = (u128::from(random) % (model.values().sum::<u128>() + 2), 0);
            let in_the_way = model.iter().rev().find(|(_, bandwidth)| {
                sum += *bandwidth;
                sum > room
            });
            assert_eq!(lingering.fits_from(room).as_nanos(), in_the_way.map_or(0, |it| *it.0));
        }
    }
}
