//! The tickets in a lottery, laid end to end.

/// Eight sums fill a cache line.
const FAN: usize = 8;

/// A count for each index. Setting one, and finding whose the nth ticket is, cost O(log n).
#[derive(Debug)]
pub(super) struct Tickets {
    /// The counts, then the sums of each `FAN` of those, and so on up to one total.
    levels: Vec<Vec<u64>>,
}

impl Tickets {
    pub(super) fn new() -> Tickets {
        Tickets { levels: vec![vec![0]] }
    }

    pub(super) fn total(&self) -> u64 {
        self.levels[self.levels.len() - 1][0]
    }

    pub(super) fn set(&mut self, mut index: usize, count: u64) {
        while index >= FAN.pow(self.levels.len() as u32 - 1) {
            self.levels.push(vec![self.total()]);
        }
        let old = self.levels[0].get(index).copied().unwrap_or(0);
        for level in &mut self.levels {
            level.resize(level.len().max(index + 1), 0);
            level[index] = level[index] - old + count;
            index /= FAN;
        }
    }

    /// The index that holds `ticket`, which is less than the total.
    pub(super) fn holder(&self, mut ticket: u64) -> usize {
        self.levels.iter().rev().skip(1).fold(0, |parent, level| {
            let mut index = parent * FAN;
            while ticket >= level[index] {
                ticket -= level[index];
                index += 1;
            }
            index
        })
    }

    /// Each index that has tickets, and how many.
    pub(super) fn holders(&self) -> impl Iterator<Item = (usize, u64)> + Clone {
        let mut passed = 0;
        std::iter::from_fn(move || {
            let index = (passed < self.total()).then(|| self.holder(passed))?;
            passed += self.levels[0][index];
            Some((index, self.levels[0][index]))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_ticket_has_its_holder_as_the_tree_grows() {
        let (mut tickets, mut counts) = (Tickets::new(), [0; 700]);
        for step in 0..400 {
            let (index, count) = (step * step % (2 * step + 1).min(700), step as u64 % 4);
            tickets.set(index, count);
            counts[index] = count;
            let expected = (0..700).flat_map(|index| vec![index; counts[index] as usize]);
            assert!((0..tickets.total()).map(|ticket| tickets.holder(ticket)).eq(expected));
        }
        assert!(tickets.holders().eq(counts.into_iter().enumerate().filter(|it| it.1 > 0)));
    }
}
