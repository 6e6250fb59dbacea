//! Keeps stacks from using up the mappings that the kernel allows a process.
//!
//! At that limit the allocator fails, which aborts the process, so a reserve is left free. The only
//! way to learn how many mappings are in use is to list them, which takes milliseconds once there
//! are thousands. So one count gives credit for many stacks, but never for more than half of the
//! reserve, since the rest of the process may map more meanwhile.
//!
//! It takes no lock, so that whoever counts can be preempted.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::UNIX_EPOCH;

/// The guard and the usable part.
const MAPPINGS_PER_STACK: usize = 2;
/// The kernel's default, assumed where `/proc` cannot be read.
const DEFAULT_LIMIT: usize = 65_530;
/// How long a count that found no room is believed, so that a burst of refusals is quick.
const SHORTAGE_MILLIS: u64 = 500;

static LIMIT: AtomicUsize = AtomicUsize::new(DEFAULT_LIMIT);
static STACKS: AtomicUsize = AtomicUsize::new(0);
/// How many more stacks may be mapped before counting again.
static CREDIT: AtomicUsize = AtomicUsize::new(0);
/// When a count last found no room, by [`millis`], or zero if a stack has gone since.
static SHORT_SINCE: AtomicU64 = AtomicU64::new(0);

/// Permission to keep one stack mapped.
pub(super) struct MappingPermit(());

impl MappingPermit {
    pub(super) fn take() -> io::Result<MappingPermit> {
        while CREDIT.fetch_update(Relaxed, Relaxed, |credit| credit.checked_sub(1)).is_err() {
            if millis().abs_diff(SHORT_SINCE.load(Relaxed)) <= SHORTAGE_MILLIS {
                return Err(shortage());
            }
            recount()?;
        }
        STACKS.fetch_add(1, Relaxed);
        Ok(MappingPermit(()))
    }
}

impl Drop for MappingPermit {
    fn drop(&mut self) {
        STACKS.fetch_sub(1, Relaxed);
        let _ = CREDIT.fetch_update(Relaxed, Relaxed, |it| (it < max_credit()).then_some(it + 1));
        SHORT_SINCE.store(0, Relaxed);
    }
}

/// Counts the mappings now, and fails if there is no room for another stack.
pub(super) fn recount() -> io::Result<()> {
    read_limit().inspect(|&limit| LIMIT.store(limit, Relaxed));
    let stacks = STACKS.load(Relaxed);
    let counted = count_mappings().unwrap_or(stacks * MAPPINGS_PER_STACK);
    // Others may have mapped stacks that the count has missed.
    let used = counted + STACKS.load(Relaxed).saturating_sub(stacks) * MAPPINGS_PER_STACK;
    let room = LIMIT.load(Relaxed).saturating_sub(used + reserve()) / MAPPINGS_PER_STACK;
    let credit = room.min(max_credit());
    CREDIT.store(credit, Relaxed);
    SHORT_SINCE.store(if credit == 0 { millis() } else { 0 }, Relaxed);
    if credit == 0 { Err(shortage()) } else { Ok(()) }
}

fn shortage() -> io::Error {
    let [limit, stacks] = [&LIMIT, &STACKS].map(|it| it.load(Relaxed));
    let message = format!(
        "cannot map another stack: the process is near its limit of {limit} memory mappings, \
         and each of its {stacks} stacks takes {MAPPINGS_PER_STACK}; raise vm.max_map_count"
    );
    io::Error::new(ErrorKind::OutOfMemory, message)
}

fn reserve() -> usize {
    LIMIT.load(Relaxed) / 16
}

fn max_credit() -> usize {
    reserve() / 2 / MAPPINGS_PER_STACK
}

/// The time of day, which fits in an atomic and is never near zero. A step in it only costs a count.
fn millis() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64 + 2 * SHORTAGE_MILLIS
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
