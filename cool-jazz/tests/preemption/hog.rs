//! Handlers that never await, and telling which of them have processors.

use std::hint::spin_loop;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use cool_jazz::policy::FixedPriority;
use cool_jazz::task::TaskBuilder;
use cool_jazz::{Builder, Flow, Handle, JoinHandle, Port, Result, Runtime};

use crate::support::*;
use crate::system::{self, Tid};

/// A runtime with no slices, so that only urgency takes a processor away.
pub(crate) fn strict(processors: usize) -> Builder {
    Runtime::builder().processors(processors).policy(FixedPriority::new())
}

pub(crate) fn start(builder: Builder) -> Rig<Runtime> {
    Rig::new(builder.build().unwrap())
}

pub(crate) fn wait_until(mut is_done: impl FnMut() -> bool) {
    while !is_done() {
        std::thread::sleep(Duration::from_micros(300));
    }
}

/// Computes for `duration` of the caller's own CPU time.
pub(crate) fn burn(duration: Duration) {
    let tid = system::tid();
    let end = system::cpu_time(tid) + duration;
    while system::cpu_time(tid) < end {}
}

/// As [`burn`], with hardly any system calls.
pub(crate) fn compute(duration: Duration) {
    let tid = system::tid();
    let end = system::cpu_time(tid) + duration;
    while system::cpu_time(tid) < end {
        (0..2_000).for_each(|number| _ = std::hint::black_box(number));
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Flag(pub(crate) Arc<AtomicBool>);

impl Flag {
    /// Two handles to one new flag.
    pub(crate) fn pair() -> (Flag, Flag) {
        let flag = Flag::default();
        (flag.clone(), flag)
    }

    pub(crate) fn set(&self) {
        self.0.store(true, SeqCst);
    }

    pub(crate) fn is_set(&self) -> bool {
        self.0.load(SeqCst)
    }

    pub(crate) fn spin(&self) {
        while !self.is_set() {
            spin_loop();
        }
    }

    pub(crate) fn wait(&self) {
        wait_until(|| self.is_set());
    }
}

/// A thread of priority 5 that sets each flag that it is sent.
pub(crate) fn setter(runtime: &Handle) -> Port<Flag> {
    let setter = runtime.thread("setter").priority(5).spawn_fn((), async |_, flag: Flag, _| {
        flag.set();
        Ok(Flow::Continue)
    });
    setter.unwrap().port()
}

/// Has a thread of `priority` call `on_tick` every 200 µs, while the port is kept.
pub(crate) fn tick(
    runtime: &Handle,
    priority: i32,
    on_tick: impl FnMut() + Send + 'static,
) -> Port<()> {
    let thread = runtime.thread("ticker").priority(priority);
    let thread = thread.spawn_fn(on_tick, async |on_tick, (), _| {
        on_tick();
        Ok(Flow::Continue)
    });
    let port = thread.unwrap().port();
    port.every(Duration::from_micros(200), |_| ()).start().unwrap();
    port
}

/// Repeats `round`, which ends only if a handler is displaced, until a standby has preempted it
/// three times. On a loaded machine the runtime's watchdog may be first, which proves nothing.
pub(crate) fn until_preempted(runtime: &Runtime, mut round: impl FnMut() -> Outcome) -> Outcome {
    let mut rounds = 0;
    while rounds < 3 {
        let before = runtime.status();
        round()?;
        let after = runtime.status();
        let was_preempted = after.undeclared_blocks == before.undeclared_blocks;
        rounds += u32::from(was_preempted && after.preemptions > before.preemptions);
    }
    Ok(())
}

/// A task that computes until this is dropped.
pub(crate) struct Hog {
    pub(crate) tid: Tid,
    stop: Flag,
    task: Option<JoinHandle<()>>,
}

impl Hog {
    pub(crate) fn at(runtime: &Handle, priority: i32) -> Hog {
        Hog::start(runtime.task(format!("hog-{priority}")).priority(priority))
    }

    /// One for each processor, at priority 0.
    pub(crate) fn on_every_processor(runtime: &Handle) -> Vec<Hog> {
        (0..runtime.processors()).map(|_| Hog::at(runtime, 0)).collect()
    }

    pub(crate) fn start(task: TaskBuilder) -> Hog {
        Hog::after(task, || ())
    }

    /// Returns once the task has started, and is about to call `prelude`.
    pub(crate) fn after(task: TaskBuilder, prelude: impl FnOnce() + Send + 'static) -> Hog {
        let ((stop, stopped), (tell, told)) = (Flag::pair(), mpsc::channel());
        let task = task.spawn(async move {
            tell.send(system::tid()).unwrap();
            prelude();
            stopped.spin();
        });
        Hog { task: Some(task.unwrap()), tid: told.recv().unwrap(), stop }
    }

    /// Waits until it has computed for `duration` more.
    pub(crate) fn let_compute(&self, duration: Duration) {
        let end = system::cpu_time(self.tid) + duration;
        wait_until(|| system::cpu_time(self.tid) >= end);
    }

    /// With one it computes on and on, and without one it falls asleep after each short loan,
    /// however loaded the machine is. `None` if it does some of each.
    fn has_processor(&self) -> Option<bool> {
        let sleeps =
            || system::status_of(self.tid, "voluntary_ctxt_switches").parse::<u64>().unwrap();
        let read = || (system::cpu_time(self.tid), sleeps());
        let (before, mut since) = (read(), (Duration::ZERO, 0));
        wait_until(|| {
            let now = read();
            since = (now.0 - before.0, now.1 - before.1);
            since.0 >= ms(25) || since.1 >= 4
        });
        match since {
            (_, 0) => Some(true),
            (computed, _) => (computed < ms(3)).then_some(false),
        }
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        self.stop.set();
        Ok(self.task.take().unwrap().blocking()?)
    }
}

impl Drop for Hog {
    fn drop(&mut self) {
        self.stop.set();
    }
}

/// Asserts that it settles down to `expected`, which tells of each hog whether it has a processor.
#[track_caller]
pub(crate) fn assert_running<const N: usize>(hogs: [&Hog; N], expected: [bool; N]) {
    let mut seen = [None; N];
    let is_settled = |_| {
        seen = hogs.map(Hog::has_processor);
        seen == expected.map(Some)
    };
    assert!((0..10).any(is_settled), "expected {expected:?}, but saw {seen:?}");
}
