//! The state of a task: the whole scheduler behind a lock, with processors that step a real body
//! while others wake, terminate and join it.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker};

use loom::sync::atomic::AtomicBool;
use loom::sync::{Condvar, Mutex, MutexGuard};
use sched_policies::ThreadId;

use super::spawn;
use crate::scheduler::{Deferred, Eligible, Scheduler, Wake};
use crate::task::body;

struct Machine {
    scheduler: Mutex<Scheduler>,
    /// Notified whenever a processor may have work.
    has_work: Condvar,
    task: ThreadId,
    events: Arc<[AtomicBool; 2]>,
    drops: Arc<AtomicU32>,
}

struct Counted(Arc<AtomicU32>);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_add(1, Relaxed);
    }
}

/// The waker of a joiner outside the runtime.
#[derive(Default)]
struct Joiner(loom::sync::Notify);

impl std::task::Wake for Joiner {
    fn wake(self: Arc<Self>) {
        self.0.notify();
    }
}

/// The model runs on a thread of its own, as loom's first has too small a stack for the scheduler.
fn outcomes<T: Ord + Send + 'static>(preemptions: Option<usize>, model: fn() -> T) -> Vec<T> {
    super::outcomes(preemptions, move || spawn(&Arc::new(()), move |()| model()).join().unwrap())
}

fn create(scheduler: &mut Scheduler) -> ThreadId {
    scheduler.create_section(None, &"task".into()).unwrap().0
}

impl Machine {
    /// Its one task ends once the first `needed` events have happened.
    fn new(processors: usize, needed: usize) -> Arc<Machine> {
        let mut scheduler = Scheduler::new(None, processors, true, true);
        let task = create(&mut scheduler);
        let (events, drops) = (Arc::<[AtomicBool; 2]>::default(), Arc::<AtomicU32>::default());
        let (seen, counted) = (events.clone(), Counted(drops.clone()));
        let future = poll_fn(move |_| {
            let _owned = &counted;
            let is_done = seen[..needed].iter().all(|event| event.load(Relaxed));
            if is_done { Poll::Ready(()) } else { Poll::Pending }
        });
        scheduler.start(task, body::of_future(future), None);
        let scheduler = Mutex::new(scheduler);
        Arc::new(Machine { scheduler, has_work: Condvar::new(), task, events, drops })
    }

    fn lock(&self) -> MutexGuard<'_, Scheduler> {
        self.scheduler.lock().unwrap()
    }

    fn unlock(&self, mut locked: MutexGuard<'_, Scheduler>) {
        let mut deferred = crate::scheduler::DeferredList::new();
        locked.swap_deferred(&mut deferred);
        drop(locked);
        self.has_work.notify_all();
        for item in deferred {
            if let Deferred::Wake(waker) = item {
                waker.wake();
            }
        }
    }

    fn tell(&self, event: impl FnOnce(&mut Scheduler, ThreadId)) {
        let mut locked = self.lock();
        event(&mut locked, self.task);
        self.unlock(locked);
    }

    fn cause(&self, event: usize) {
        self.events[event].store(true, Relaxed);
        self.tell(Scheduler::wake);
    }

    /// Runs until the task has ended, and tells how many steps that took. A wake that is lost
    /// leaves it asleep, which loom reports.
    fn process(&self, p: usize) -> u32 {
        let (mut locked, mut steps) = (self.lock(), 0);
        while locked.is_alive(self.task) {
            let Some(thread) = locked.choose(p, Eligible::All) else {
                locked = self.has_work.wait(locked).unwrap();
                continue;
            };
            let mut body = locked.begin_step(p, thread).body;
            drop(locked);
            let step = body.as_mut().step(Waker::noop());
            (locked, steps) = (self.lock(), steps + 1);
            locked.end_step(thread, body, step, true);
        }
        self.unlock(locked);
        steps
    }

    /// True if the task has finished its work.
    fn join(&self) -> bool {
        let joiner = Arc::new(Joiner::default());
        loop {
            let wake = Wake::Foreign(joiner.clone().into());
            let poll = self.lock().poll_join(self.task, None, wake);
            match poll {
                Poll::Ready(joined) => {
                    assert_eq!(self.drops.load(Relaxed), 1, "the future goes before the join ends");
                    return joined.body.unwrap().failure().is_none();
                }
                Poll::Pending => joiner.0.wait(),
            }
        }
    }
}

#[test]
fn no_wake_is_lost_and_no_two_processors_step_one_task() {
    let steps = outcomes(Some(2), || {
        let machine = Machine::new(2, 2);
        let processors = [0, 1].map(|p| spawn(&machine, move |it| it.process(p)));
        (0..2).for_each(|event| machine.cause(event));
        processors.into_iter().map(|it| it.join().unwrap()).sum::<u32>()
    });
    assert_eq!(steps, [1, 2, 3]);
}

#[test]
fn a_termination_is_never_lost() {
    let steps = outcomes(None, || {
        let machine = Machine::new(1, 1);
        spawn(&machine, |it| it.tell(Scheduler::terminate));
        let steps = machine.process(0);
        assert!(!machine.join());
        steps
    });
    assert_eq!(steps, [1, 2]);
}

#[test]
fn a_join_sees_one_end_when_a_wake_and_a_termination_race() {
    let has_finished = outcomes(Some(2), || {
        let machine = Machine::new(1, 1);
        spawn(&machine, |it| it.process(0));
        spawn(&machine, |it| it.cause(0));
        spawn(&machine, |it| it.tell(Scheduler::terminate));
        machine.join()
    });
    assert_eq!(has_finished, [false, true]);
}

#[test]
fn a_task_that_is_detached_as_it_ends_gives_up_its_slot_once_and_old_ids_miss_it() {
    let reuses = outcomes(Some(3), || {
        let machine = Machine::new(1, 1);
        let processor = spawn(&machine, |it| it.process(0));
        let cause = spawn(&machine, |it| it.cause(0));
        machine.tell(Scheduler::detach);
        let create = || create(&mut machine.lock());
        let early = create();
        processor.join().unwrap();
        cause.join().unwrap();
        let heirs = [early, create(), create()];
        machine.tell(Scheduler::terminate);
        assert!(heirs.iter().all(|&heir| !machine.lock().is_told_to_stop(heir)));
        assert_eq!(machine.drops.load(Relaxed), 1);
        heirs.map(|heir| heir.index() == machine.task.index())
    });
    assert_eq!(reuses, [[false, true, false], [true, false, false]]);
}
