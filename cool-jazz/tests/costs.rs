//! What a hop and an idle runtime cost. These look at the whole process, so they have their own.
//!
//! A1. The allocator passes every call on to the system's, unchanged.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, PoisonError, mpsc};
use std::time::Duration;

use cool_jazz::mailbox::Late;
use cool_jazz::port::Sending;
use cool_jazz::thread::ThreadBuilder;
use cool_jazz::{Flow, Result, Runtime, policy, time};

const PATIENCE: Duration = Duration::from_secs(60);

static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

thread_local! {
    /// Handlers set it, so that the test harness's own allocations do not count.
    static IS_COUNTED: Cell<bool> = const { Cell::new(false) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: A1.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(IS_COUNTED.get().into(), SeqCst);
        // SAFETY: A1.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: A1.
        unsafe { System.dealloc(pointer, layout) }
    }
}

type Configure = fn(ThreadBuilder<u32>) -> ThreadBuilder<u32>;
type Options = for<'a> fn(Sending<'a, u32>) -> Sending<'a, u32>;

/// The allocations in hops 20 to 60 of a ping-pong, whose first message has the `first` options and
/// whose others have the `each` options.
fn allocations(policy: &str, configure: Configure, first: Options, each: Options) -> Result<u64> {
    let runtime = Runtime::builder().processors(1).policy(policy::by_name(policy)?).build()?;
    let (ping, pong) = (configure(runtime.thread("ping")), configure(runtime.thread("pong")));
    let threads = [ping.prepare()?, pong.prepare()?];
    let peers = [threads[1].port(), threads[0].port().input(|hop| hop).open()?];
    first(threads[0].port().send(0)).try_now()?;
    let (report, counts) = mpsc::channel();
    for (thread, peer) in threads.into_iter().zip(peers) {
        thread.spawn_fn((peer, each, report.clone(), 0), async |state, hop, _| {
            let (peer, each, report, before) = state;
            IS_COUNTED.set(true);
            match hop {
                20 => *before = ALLOCATIONS.load(SeqCst),
                60 => report.send(ALLOCATIONS.load(SeqCst) - *before)?,
                _ => {}
            }
            if hop < 60 {
                each(peer.send(hop + 1)).await?;
            }
            Ok(Flow::Continue)
        });
    }
    Ok(counts.recv_timeout(PATIENCE)?)
}

#[test]
fn a_steady_hop_allocates_nothing() -> Result<()> {
    let _alone = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
    let plain: Options = |send| send;
    let labelled: Options = |send| send.label("frame").custom(7).deadline(PATIENCE);
    let urgent: Options = |send| send.deadline(PATIENCE).priority(1).cost(PATIENCE);
    let cases: [(&str, Configure, Options, Options); 5] = [
        ("plain", |thread| thread, plain, plain),
        ("an inherited label", |thread| thread, labelled, plain),
        ("fresh deadlines", |thread| thread, labelled, urgent),
        ("by urgency", |thread| thread.by_urgency().late(Late::Expire), plain, urgent),
        ("delayed", |thread| thread, plain, |send| send.release(Duration::from_micros(1))),
    ];
    for policy in policy::names() {
        for (case, configure, first, each) in cases {
            // On a loaded machine a slice may end among those hops, and a queue then grows once.
            let mut counts = (0..10).map(|_| allocations(policy, configure, first, each).unwrap());
            assert!(counts.any(|count| count == 0), "{case}, under {policy}");
        }
    }
    let boxed: Options = |send| send.custom(Box::new(7));
    assert!(allocations("edf", |thread| thread, plain, boxed)? >= 40, "nothing is counted");
    Ok(())
}

/// The state and the counts of context switches of each of the runtime's kernel threads.
fn kernel_threads() -> Result<Vec<String>> {
    let mut lines = Vec::new();
    for task in std::fs::read_dir("/proc/self/task")? {
        // A kernel thread may end at any time.
        let status = std::fs::read_to_string(task?.path().join("status")).unwrap_or_default();
        if status.starts_with("Name:\tjazz") {
            let is_wanted = |line: &&str| line.starts_with("State") || line.contains("ctxt");
            lines.extend(status.lines().filter(is_wanted).map(str::to_owned));
        }
    }
    Ok(lines)
}

#[test]
fn an_idle_runtime_falls_asleep_and_stays_so() -> Result<()> {
    let _alone = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
    let runtime = Runtime::builder().processors(3).build()?;
    let _distant_timer = runtime.spawn(time::sleep(100 * PATIENCE))?;
    let thread = runtime.thread("t").spawn_fn((), async |_, (), _| Ok(Flow::Continue))?;
    let port = thread.port();
    let sender = runtime.spawn(async move {
        for _ in 0..1000 {
            port.send(()).await.unwrap();
        }
    })?;
    sender.blocking()?;

    let (give_up, mut before) = (time::now() + PATIENCE, Vec::new());
    loop {
        let after = kernel_threads()?;
        if !after.is_empty() && after == before && !after.concat().contains("running") {
            return Ok(());
        }
        assert!(time::now() < give_up, "it keeps waking: {before:?}, then {after:?}");
        before = after;
        std::thread::sleep(Duration::from_millis(200));
    }
}
