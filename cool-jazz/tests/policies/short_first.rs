//! `short-first`, which is the default.

use std::time::Duration;

use cool_jazz::policy::{PriorityEdf, ShortFirst};
use cool_jazz::task::TaskBuilder;
use cool_jazz::time::{self, Time};
use cool_jazz::{Handle, JoinHandle, Result, Runtime, Simulation, yield_now};

use crate::support::*;
use crate::{Hog, under};

const SHORT: Duration = Duration::from_micros(50);
const LONG: Duration = Duration::from_millis(50);
const QUANTUM: Duration = Duration::from_micros(500);

fn sim(processors: usize) -> Rig<Simulation> {
    under(ShortFirst::new(), processors)
}

/// It gives how long it took from now.
fn request(task: TaskBuilder, now: Time, cost: Duration) -> JoinHandle<Duration> {
    let work = async move {
        time::work(cost).await;
        time::now() - now
    };
    task.spawn(work).unwrap()
}

/// Runs a short request every millisecond for a second, and gives their times in order.
fn probe(sim: &Simulation, task: impl Fn() -> TaskBuilder) -> Result<Vec<Duration>> {
    let (start, mut requests) = (sim.now(), Vec::new());
    for count in 1..=1000 {
        sim.run_until(start + ms(count))?;
        requests.push(request(task(), sim.now(), SHORT));
    }
    let mut times =
        requests.into_iter().map(|it| Ok(sim.block_on(it)??)).collect::<Result<Vec<_>>>()?;
    times.sort();
    Ok(times)
}

#[test]
fn it_is_the_default() -> Outcome {
    assert_eq!(Runtime::builder().simulate(0)?.policy_name(), "short-first");
    Ok(())
}

#[test]
fn short_work_preempts_long_work_but_not_a_higher_priority() -> Outcome {
    for (priority, expected) in [(0, "short@6 long@51"), (1, "long@50 short@51")] {
        let sim = sim(1);
        sim.task("long").priority(priority).spawn(sim.job("long", 50))?;
        sim.run_to(5);
        sim.spawn(sim.job("short", 1))?;
        assert_eq!(sim.run(), expected);
    }
    Ok(())
}

#[test]
fn awaiting_often_is_no_escape() -> Outcome {
    for pause in [None, Some(Duration::from_micros(1))] {
        let sim = sim(1);
        for _ in 0..20 {
            sim.spawn(async move {
                loop {
                    time::work(QUANTUM / 2).await;
                    match pause {
                        Some(pause) => time::sleep(pause).await,
                        None => yield_now().await,
                    }
                }
            })?;
        }
        sim.run_to(100);
        let times = probe(&sim, || sim.task("short"))?;
        assert!(times[999] <= SHORT + QUANTUM, "{pause:?}: {:?}", times[999]);
    }
    Ok(())
}

#[test]
fn a_thread_rises_again_as_it_sleeps() -> Outcome {
    let sim = sim(1);
    let _hogs = [Hog::start(sim.task("hog"))?, Hog::start(sim.task("hog"))?];
    let reformed = sim.spawn(async {
        time::work(ms(20)).await;
        let due = time::now() + ms(5);
        time::sleep(due).await;
        time::now() - due
    })?;
    assert_eq!(sim.block_on(reformed)??, Duration::ZERO);
    Ok(())
}

/// The loop that starts the requests computes too, and must not sink among the long ones.
#[test]
fn a_burst_of_long_requests_holds_up_few_short_ones() -> Outcome {
    for (processors, crowd) in [(1, 1000), (2, 1000), (1, 10_000)] {
        let sim = sim(processors);
        let server = sim.spawn(async move {
            let (runtime, mut requests) = (Handle::current().unwrap(), Vec::new());
            for _ in 0..crowd {
                time::work(Duration::from_micros(5)).await;
                request(runtime.task("long"), time::now(), LONG);
            }
            let start = time::now();
            for count in 1..=crowd * 2 {
                time::sleep(start + ms(count)).await;
                requests.push(request(runtime.task("short"), start + ms(count), SHORT));
            }
            requests
        })?;
        let requests = sim.block_on(server)??;
        let mut late = 0;
        for request in requests {
            late += u64::from(sim.block_on(request)?? > SHORT + QUANTUM);
        }
        assert!(late <= crowd * 2 / 100, "{late} are late beside {crowd} on {processors}");
    }
    Ok(())
}

#[test]
fn long_work_is_not_starved_by_short_work_or_by_deadlines() -> Outcome {
    for deadline in [None, Some(ms(1)), Some(ms(60_000))] {
        let sim = sim(1);
        let hog = Hog::start(sim.task("hog"))?;
        sim.run_to(100);
        hog.take();
        // Twice as much as the processor can do.
        for count in 1..=20_000 {
            sim.run_until(Time::ZERO + ms(100) + 2 * SHORT * count)?;
            let due = deadline.map_or(Time::NEVER, |it| sim.now() + it);
            request(sim.task("short").deadline(due), sim.now(), 4 * SHORT);
        }
        let share = hog.take();
        assert!((40..400).contains(&share), "{deadline:?}: {share} of 2,000 ms");
    }
    Ok(())
}

#[test]
fn a_task_with_no_deadline_gets_in_ahead_of_far_deadlines() -> Outcome {
    let sim = sim(1);
    let slow = [(); 20].map(|()| request(sim.task("slow").deadline(ms(3000)), sim.now(), 2 * LONG));
    let times = probe(&sim, || sim.task("connection"))?;
    assert!(times[999] <= SHORT + QUANTUM, "{:?}", times[999]);
    // They still go one after another.
    assert!(sim.block_on(slow.into_iter().next().unwrap())?? < ms(110));
    Ok(())
}

#[test]
fn short_work_takes_only_a_share_from_a_far_deadline_and_none_from_a_near_one() -> Outcome {
    for (deadline, at_most) in [(ms(45), ms(40)), (ms(1000), ms(58))] {
        let sim = sim(1);
        let job = request(sim.task("job").deadline(deadline), sim.now(), ms(40));
        for _ in 0..10_000 {
            request(sim.task("short"), sim.now(), SHORT);
        }
        let took = sim.block_on(job)??;
        assert!(took <= at_most, "{took:?} for a deadline of {deadline:?}");
    }
    Ok(())
}

#[test]
fn overdue_long_requests_do_not_make_short_ones_late() -> Outcome {
    let sim = sim(1);
    for _ in 0..100 {
        request(sim.task("slow").deadline(ms(100)), sim.now(), LONG);
    }
    sim.run_to(101);
    let times = probe(&sim, || sim.task("fast").deadline(ms(2)))?;
    assert!(times[999] <= ms(2), "{:?}", times[999]);
    Ok(())
}

#[test]
fn deadlines_that_can_be_met_go_as_under_priority_edf() -> Outcome {
    let schedules = [sim(1), under(PriorityEdf::new(), 1)].map(|sim| {
        let jobs = [
            ("a", 0, 30, 200),
            ("b", 2, 12, 60),
            ("c", 3, 1, 150),
            ("d", 9, 25, 45),
            ("e", 20, 3, 200),
        ];
        for (name, at, cost, due) in jobs {
            sim.run_to(at);
            sim.task(name).deadline(Time::ZERO + ms(due)).spawn(sim.job(name, cost)).unwrap();
        }
        sim.run()
    });
    assert_eq!(schedules, ["d@34 b@39 c@40 a@68 e@71"; 2]);
    Ok(())
}

#[test]
fn long_jobs_share_equally() -> Outcome {
    let sim = sim(2);
    let hogs = [(); 5].map(|()| Hog::start(sim.task("hog")).unwrap());
    sim.run_to(5000);
    crate::assert_near(hogs.each_ref().map(Hog::take), [2000; 5], 100);
    Ok(())
}

#[test]
fn a_near_deadline_goes_first_after_an_idle_time() -> Outcome {
    let sim = sim(1);
    sim.run_to(100);
    sim.spawn(sim.job("plain", 1))?;
    sim.task("due").deadline(ms(1)).spawn(sim.job("due", 1))?;
    assert_eq!(sim.run(), "due@101 plain@102");
    Ok(())
}

#[test]
fn an_overdue_thread_that_spawns_does_not_starve_later_deadlines() -> Outcome {
    let sim = sim(1);
    sim.task("spawner").deadline(ms(1)).spawn(async {
        loop {
            time::work(6 * SHORT).await;
            cool_jazz::spawn(async {}).unwrap();
        }
    })?;
    sim.task("job").deadline(ms(40)).spawn(sim.job("job", 1))?;
    assert!(sim.run_to(40).starts_with("job@"));
    Ok(())
}

#[test]
fn neither_its_own_yields_nor_a_higher_priority_take_its_turns_from_long_work() -> Outcome {
    let (sim, steps) = (sim(1), std::sync::Arc::new(std::sync::atomic::AtomicU32::new(0)));
    let counted = steps.clone();
    sim.spawn(async move {
        loop {
            time::work(SHORT).await;
            counted.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
            yield_now().await;
        }
    })?;
    sim.run_to(100);
    for count in 1..=10_000 {
        sim.run_until(Time::ZERO + ms(100) + 2 * SHORT * count)?;
        request(sim.task("short"), sim.now(), 4 * SHORT);
        if count % 20 == 0 {
            sim.task("urgent").priority(1).spawn(async {})?;
            sim.task("urgent").priority(1).deadline(ms(1)).spawn(async {})?;
        }
    }
    let share = SHORT * steps.load(std::sync::atomic::Ordering::Relaxed) - ms(100);
    assert!((ms(70)..ms(150)).contains(&share), "{share:?} of a second");
    Ok(())
}
