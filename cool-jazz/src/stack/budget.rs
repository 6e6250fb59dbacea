//! Keeps stacks from using up the mappings that the kernel allows a process.
//!
//! At that limit the allocator fails, which aborts the process, so a reserve is left free. The only
//! way to learn how many mappings are in use is to list them, which takes milliseconds once there
//! are thousands. So one count gives credit for many stacks, but never for more than half of the
//! reserve, since the rest of the process may map more meanwhile.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// The guard and the usable part.
const MAPPINGS_PER_STACK: usize = 2;
/// The kernel's default, assumed where `/proc` cannot be read.
const DEFAULT_LIMIT: usize = 65_530;
/// How long a count that found no room is believed, so that a burst of refusals is quick.
const SHORTAGE_LASTS: Duration = Duration::from_millis(500);

static BUDGET: Mutex<MappingBudget> =
    Mutex::new(MappingBudget { limit: DEFAULT_LIMIT, stacks: 0, credit: 0, short_since: None });

struct MappingBudget {
    limit: usize,
    stacks: usize,
    /// How many more stacks may be mapped before counting again.
    credit: usize,
    short_since: Option<Instant>,
}

/// Permission to keep one stack mapped.
pub(super) struct MappingPermit(());

impl MappingPermit {
    pub(super) fn take() -> io::Result<MappingPermit> {
        let mut budget = lock();
        if budget.credit == 0 && budget.short_since.is_none_or(|at| at.elapsed() > SHORTAGE_LASTS) {
            budget.recount();
        }
        budget.check()?;
        budget.credit -= 1;
        budget.stacks += 1;
        Ok(MappingPermit(()))
    }
}

impl Drop for MappingPermit {
    fn drop(&mut self) {
        let mut budget = lock();
        budget.stacks -= 1;
        budget.credit = budget.max_credit().min(budget.credit + 1);
        budget.short_since = None;
    }
}

/// Counts the mappings now, and fails if there is no room for another stack.
pub(super) fn recount() -> io::Result<()> {
    let mut budget = lock();
    budget.recount();
    budget.check()
}

impl MappingBudget {
    fn recount(&mut self) {
        self.limit = read_limit().unwrap_or(self.limit);
        let used = count_mappings().unwrap_or(self.stacks * MAPPINGS_PER_STACK);
        let room = self.limit.saturating_sub(used + self.reserve()) / MAPPINGS_PER_STACK;
        self.credit = room.min(self.max_credit());
        self.short_since = (self.credit == 0).then(Instant::now);
    }

    fn check(&self) -> io::Result<()> {
        if self.credit > 0 {
            return Ok(());
        }
        let MappingBudget { limit, stacks, .. } = self;
        let message = format!(
            "cannot map another stack: the process is near its limit of {limit} memory mappings, \
             and each of its {stacks} stacks takes {MAPPINGS_PER_STACK}; raise vm.max_map_count"
        );
        Err(io::Error::new(ErrorKind::OutOfMemory, message))
    }

    fn reserve(&self) -> usize {
        self.limit / 16
    }

    fn max_credit(&self) -> usize {
        self.reserve() / 2 / MAPPINGS_PER_STACK
    }
}

fn lock() -> MutexGuard<'static, MappingBudget> {
    BUDGET.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) fn read_limit() -> Option<usize> {
    fs::read_to_string("/proc/sys/vm/max_map_count").ok()?.trim().parse().ok()
}

/// Reads through a small buffer, as a large one would itself need a mapping.
pub(super) fn count_mappings() -> io::Result<usize> {
    let mut maps = BufReader::new(File::open("/proc/self/maps")?);
    let mut count = 0;
    while maps.skip_until(b'\n')? > 0 {
        count += 1;
    }
    Ok(count)
}
