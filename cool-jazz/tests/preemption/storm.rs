//! Preemption every 200 µs, over handlers that do whatever is dangerous to interrupt.
//!
//! Each storm lasts until enough preemptions have happened. `STORM_SECONDS` sets a least length.

use std::cell::RefCell;
use std::hint::{black_box, spin_loop};
use std::io::{BufRead, BufReader};
use std::panic::{self, AssertUnwindSafe};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cool_jazz::{Flow, Port, Result, Runtime, blocking};

use crate::child::{child, has_passed};
use crate::support::*;

const PERIOD: Duration = Duration::from_micros(200);
const LAX_HANDLERS: u64 = 3;

#[test]
fn handlers_that_allocate_print_lock_spin_panic_and_use_thread_locals_survive() {
    let seconds = std::env::var("STORM_SECONDS").map_or(2, |text| {
        text.parse().unwrap_or_else(|_| panic!("STORM_SECONDS is {text:?}, not a whole number"))
    });
    let chores: &[Chore] = &[allocate, print, lock, spin, unwind, use_thread_local, compute, send];
    let length = Duration::from_secs(seconds) / 2;
    check(&[1, 2].map(|processors| Storm { processors, chores, preemptions: 500, length }));
}

#[test]
fn an_urgent_handler_allocates_and_prints_while_a_parked_one_does() {
    check(&[allocating_and_printing(1_000)]);
}

#[test]
#[ignore = "takes minutes"]
fn a_hundred_thousand_preemptions_inside_the_allocator_and_standard_output_never_deadlock() {
    check(&[allocating_and_printing(100_000)]);
}

fn allocating_and_printing(preemptions: u64) -> Storm {
    Storm { processors: 1, chores: &[allocate, print], preemptions, length: Duration::ZERO }
}

/// Runs `storms` in a child, where printing is real and all kernel threads share one arena of the
/// allocator, and checks what they print.
fn check(storms: &[Storm]) {
    let mut command = child(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !panic.payload().is::<Planned>() {
                report(panic);
                std::process::abort();
            }
        }));
        storms.iter().try_for_each(Storm::run)
    });
    let mut child = command.env("MALLOC_ARENA_MAX", "1").stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    let (mut printed, mut torn) = (0, None);
    // The test harness remarks on a test that takes long.
    let lines = lines.filter(|line| !line.contains("has been running for over"));
    for line in lines.skip_while(|line| !line.starts_with("number")) {
        printed += 1;
        let words: Vec<_> = line.split(' ').collect();
        if !matches!(words[..], ["number", first, "is", second] if first == second) {
            torn = Some(line);
        }
    }
    let status = child.wait().unwrap();
    assert!(has_passed(status), "{status}");
    assert_eq!(torn, None);
    assert!(printed > 0);
}

struct Storm {
    processors: usize,
    chores: &'static [Chore],
    /// It lasts for at least this many, and at least this long.
    preemptions: u64,
    length: Duration,
}

type Chore = fn(&World, u64);

/// What the handlers fight over.
struct World {
    chores: &'static [Chore],
    is_over: AtomicBool,
    /// For the lax handlers, and then the urgent one.
    chores_done: [AtomicU64; LAX_HANDLERS as usize + 1],
    block: Mutex<Vec<u8>>,
    under_std_lock: Mutex<u64>,
    under_parking_lot: parking_lot::Mutex<u64>,
    locks_taken: AtomicU64,
    spin_lock: AtomicBool,
    under_spin_lock: AtomicU64,
    spin_locks_taken: AtomicU64,
    adder: Port<u64>,
    sum_sent: AtomicU64,
}

impl Storm {
    fn run(&self) -> Outcome {
        let mut _watchdog = watchdog();
        let runtime = Runtime::builder().processors(self.processors).build()?;
        let adder = runtime.thread("adder").priority(1).spawn_fn(0, async |sum, number, _| {
            *sum += number;
            Ok(Flow::Continue)
        })?;
        let world = Arc::new(World::new(self.chores, adder.port()));
        let lax = (0..LAX_HANDLERS).map(|index| {
            let world = world.clone();
            runtime.task("lax").spawn(async move {
                while !world.is_over.load(SeqCst) {
                    world.do_next_chore(index);
                }
            })
        });
        let lax = lax.collect::<Result<Vec<_>, _>>()?;
        let urgent = runtime.thread("urgent").priority(2);
        let urgent = urgent.spawn_fn(world.clone(), async |world, (), _| {
            world.do_next_chore(LAX_HANDLERS);
            Ok(Flow::Continue)
        })?;
        urgent.port().every(PERIOD, |_| ()).start()?;

        let start = Instant::now();
        while runtime.status().preemptions < self.preemptions || start.elapsed() < self.length {
            let preemptions = runtime.status().preemptions;
            let doomed = runtime.task("doomed").priority(1).spawn(fail(preemptions))?;
            let payload = doomed.blocking().unwrap_err().into_panic()?;
            assert_eq!(payload.downcast_ref(), Some(&Planned(preemptions)));
            // The watchdog is renewed only while preemptions go on and no handler is stuck.
            let before = world.chores_done.each_ref().map(|done| done.load(SeqCst));
            let is_stuck = |(done, before): (&AtomicU64, u64)| done.load(SeqCst) == before;
            while world.chores_done.iter().zip(before).any(is_stuck)
                || runtime.status().preemptions == preemptions
            {
                std::thread::sleep(ms(20));
            }
            _watchdog = watchdog();
        }

        world.is_over.store(true, SeqCst);
        urgent.join().blocking()?;
        lax.into_iter().try_for_each(|task| task.blocking())?;
        world.adder.close();
        assert_eq!(adder.join().blocking()?, world.sum_sent.load(SeqCst));
        assert_eq!(*world.under_std_lock.lock().unwrap(), world.locks_taken.load(SeqCst));
        assert_eq!(*world.under_parking_lot.lock(), world.locks_taken.load(SeqCst));
        assert_eq!(world.under_spin_lock.load(SeqCst), world.spin_locks_taken.load(SeqCst));
        let (status, processors) = (runtime.status(), self.processors);
        eprintln!(
            "{processors} processor(s), {:.1?}: {} preemptions, {} undeclared blocks, chores {:?}",
            start.elapsed(),
            status.preemptions,
            status.undeclared_blocks,
            world.chores_done
        );
        Ok(())
    }
}

impl World {
    fn new(chores: &'static [Chore], adder: Port<u64>) -> World {
        World {
            chores,
            is_over: false.into(),
            chores_done: Default::default(),
            block: Mutex::default(),
            under_std_lock: 0.into(),
            under_parking_lot: 0.into(),
            locks_taken: 0.into(),
            spin_lock: false.into(),
            under_spin_lock: 0.into(),
            spin_locks_taken: 0.into(),
            adder,
            sum_sent: 0.into(),
        }
    }

    fn do_next_chore(&self, handler: u64) {
        let done = self.chores_done[handler as usize].fetch_add(1, SeqCst) as usize;
        let round = (done / self.chores.len()) as u64;
        self.chores[done % self.chores.len()](self, round * (LAX_HANDLERS + 1) + handler);
    }
}

/// The payload of a panic that is part of the storm.
#[derive(Debug, PartialEq)]
struct Planned(u64);

async fn fail(number: u64) {
    let _slow_to_unwind = on_drop(|| dawdle(20_000));
    panic::panic_any(Planned(number));
}

fn dawdle(laps: u32) {
    (0..laps).for_each(|lap| _ = black_box(lap));
}

/// The blocks are too big for the allocator's per-thread cache, and one is freed by another handler.
fn allocate(world: &World, number: u64) {
    let block =
        |index: u64| vec![number as u8; 1_100 + (number * 97 + index * 331) as usize % 4_000];
    let mut blocks: Vec<_> = (0..16).map(block).collect();
    let other = std::mem::replace(&mut *world.block.lock().unwrap(), blocks.pop().unwrap());
    assert_eq!(other.first(), other.last());
    assert!(blocks.iter().all(|block| block[block.len() / 2] == number as u8));
}

fn print(_: &World, number: u64) {
    println!("number {number} is {number}");
}

fn lock(world: &World, _: u64) {
    let add_slowly = |count: &mut u64| {
        let seen = black_box(*count);
        dawdle(50);
        *count = seen + 1;
    };
    add_slowly(&mut world.under_std_lock.lock().unwrap());
    add_slowly(&mut world.under_parking_lot.lock());
    world.locks_taken.fetch_add(1, SeqCst);
}

fn spin(world: &World, _: u64) {
    while world.spin_lock.swap(true, SeqCst) {
        spin_loop();
    }
    let seen = world.under_spin_lock.load(SeqCst);
    dawdle(20);
    world.under_spin_lock.store(seen + 1, SeqCst);
    world.spin_lock.store(false, SeqCst);
    world.spin_locks_taken.fetch_add(1, SeqCst);
}

fn unwind(_: &World, number: u64) {
    assert!(!std::thread::panicking());
    let caught = panic::catch_unwind(AssertUnwindSafe(|| {
        let _witness = on_drop(|| assert!(std::thread::panicking()));
        panic::panic_any(Planned(number))
    }));
    assert_eq!(caught.unwrap_err().downcast_ref(), Some(&Planned(number)));
}

fn use_thread_local(_: &World, number: u64) {
    thread_local!(static OWN: RefCell<u64> = const { RefCell::new(0) });
    let kernel_thread = std::thread::current().id();
    OWN.with_borrow_mut(|own| {
        *own = number;
        dawdle(300);
    });
    assert_eq!((OWN.take(), std::thread::current().id()), (number, kernel_thread));
}

fn compute(_: &World, number: u64) {
    let sum = (1..=500).fold(number as f64, |sum, term| black_box(sum + f64::from(term)));
    assert_eq!(sum, (number + 125_250) as f64);
}

/// Goes through the scheduler's lock, and now and then gives up the processor.
fn send(world: &World, number: u64) {
    if number.is_multiple_of(61) {
        assert_eq!(blocking(|| number), number);
    }
    if number.is_multiple_of(7) && world.adder.send(number).try_now().is_ok() {
        world.sum_sent.fetch_add(number, SeqCst);
    }
}
