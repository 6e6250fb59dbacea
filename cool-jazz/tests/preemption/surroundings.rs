//! What is around a runtime: a library's kernel threads, filters, inherited policies, masks and
//! children. No handler computes at a real-time priority.

use std::fs;
use std::io::{Read, Write};
use std::panic::catch_unwind;
use std::process::{Command, Stdio};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Barrier, mpsc};
use std::time::Duration;

use cool_jazz::{Grant, Runtime, background, blocking, time};

use self::kernel::policy_of;
use crate::child::in_child;
use crate::hog::*;
use crate::mocks::{self, KERNEL_THREADS_LEFT};
use crate::support::*;
use crate::system::{self, Tid};

/// The calls that change the surroundings, under the invariants of [`system`].
#[allow(unsafe_code)]
pub(crate) mod kernel {
    use std::ffi::{c_int, c_long};
    use std::os::unix::process::CommandExt;
    use std::process::Command;

    use crate::system::Tid;

    /// With its real-time priority.
    pub(super) fn policy_of(tid: Tid) -> (c_int, c_int) {
        let mut priority = 0;
        // SAFETY: S1.
        let policy = unsafe {
            libc::syscall(libc::SYS_sched_getparam, tid, &mut priority);
            libc::syscall(libc::SYS_sched_getscheduler, tid)
        };
        (policy as c_int & !libc::SCHED_RESET_ON_FORK, priority)
    }

    pub(super) fn try_to_set_policy(policy: c_int, priority: c_int) -> bool {
        // SAFETY: S1.
        unsafe { libc::syscall(libc::SYS_sched_setscheduler, 0, policy, &priority) == 0 }
    }

    /// Does nothing if `tid` has ended.
    pub(super) fn set_cpus(tid: Tid, cpus: &[usize]) {
        // SAFETY: S1 and S2; `CPU_SET` checks the index.
        unsafe {
            let mut set: libc::cpu_set_t = std::mem::zeroed();
            cpus.iter().for_each(|&cpu| libc::CPU_SET(cpu, &mut set));
            libc::sched_setaffinity(tid, size_of_val(&set), &set);
        }
    }

    /// Answers `calls` with `action`, in the caller and whatever it starts.
    pub(crate) fn filter(calls: &[c_long], action: u32) {
        let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
        let mut steps = vec![step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0)];
        for &call in calls {
            steps.push(step(libc::BPF_JMP | libc::BPF_JEQ, 1, call as u32));
            steps.push(step(libc::BPF_RET, 0, action));
        }
        steps.push(step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW));
        let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
        let mode = libc::SECCOMP_MODE_FILTER as usize;
        // SAFETY: S1.
        unsafe {
            assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1usize, 0usize, 0usize, 0usize), 0);
            assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, mode, &program), 0);
        }
    }

    /// Of any kind, ended or not.
    pub(super) fn has_children() -> bool {
        // SAFETY: S1.
        unsafe { libc::waitpid(-1, &mut 0, libc::WNOHANG | libc::__WALL) >= 0 }
    }

    pub(super) fn die_with_parent(command: &mut Command) {
        // SAFETY: S1 and S3.
        unsafe {
            command.pre_exec(|| {
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as usize);
                Ok(())
            })
        };
    }
}

/// Those of systemd's `@resources` that concern scheduling.
const RESOURCES: [libc::c_long; 5] = [
    libc::SYS_sched_setaffinity,
    libc::SYS_sched_setattr,
    libc::SYS_sched_setparam,
    libc::SYS_sched_setscheduler,
    libc::SYS_setpriority,
];

#[track_caller]
fn assert_refused(grant: Grant, cause: &str) {
    assert!(matches!(&grant, Grant::Refused(why) if why.contains(cause)), "{grant}");
}

/// The kernel thread called `name`, once it has started and sleeps.
fn helper(name: &str) -> Tid {
    let is_it = |&tid: &Tid| {
        let comm = fs::read_to_string(format!("/proc/self/task/{tid}/comm"));
        comm.is_ok_and(|it| it.trim() == name) && system::is_asleep(tid)
    };
    let mut found = None;
    wait_until(|| {
        found = system::kernel_threads().into_iter().find(is_it);
        found.is_some()
    });
    found.unwrap()
}

/// Has a timer's task displace a handler that computes.
fn preempt(runtime: &Runtime) -> Outcome {
    until_preempted(runtime, || {
        let hog = Hog::at(runtime, 0);
        runtime.task("urgent").priority(1).spawn(async { time::sleep(ms(2)).await })?.blocking()?;
        hog.finish()
    })
}

#[test]
fn what_starts_in_the_background_is_idle_without_privilege_and_the_caller_is_not() {
    in_child(|| {
        system::forbid(libc::RLIMIT_NICE);
        let (before, mut seen) = (policy_of(0), Vec::new());
        let pool = background(|| {
            seen.push(policy_of(0));
            std::thread::spawn(|| std::thread::spawn(|| policy_of(0)).join().unwrap())
        })?;
        seen.push(pool.join().unwrap());
        assert_eq!(seen, [(libc::SCHED_IDLE, 0); 2]);
        assert_eq!(policy_of(0), before);
        Ok(())
    });
}

#[test]
fn a_panic_in_the_background_goes_on_in_the_caller() {
    let panic = catch_unwind(|| background(|| std::panic::panic_any(7_u8))).unwrap_err();
    assert_eq!(panic.downcast_ref(), Some(&7_u8));
}

#[test]
fn a_refused_background_kernel_thread_is_an_error() {
    in_child(|| {
        KERNEL_THREADS_LEFT.store(0, SeqCst);
        let error = background(|| ()).unwrap_err().to_string();
        assert!(error.starts_with("cannot start a background kernel thread: "), "{error}");
        Ok(())
    });
}

#[test]
fn a_handler_that_waits_for_the_background_passes_its_processor_on_and_keeps_its_pin_to_itself()
-> Outcome {
    let runtime = start(strict(1).preemption(false).pin([system::cpus()[0]]));
    let task = runtime.task("opener").priority(1).spawn(async {
        let (tell, told) = mpsc::channel();
        let _lax = cool_jazz::spawn(async move { tell.send(()) });
        background(move || told.recv().map(|()| system::cpus()))
    })?;
    assert_eq!(task.blocking()???, system::cpus());
    assert_eq!(runtime.status().undeclared_blocks, 0);
    Ok(())
}

fn run_under_a_deadly_filter(action: u32) -> Outcome {
    // A filter that comes after the first runtime is noticed too.
    drop(strict(1).build()?);
    system::count_signals(libc::SIGCHLD);
    kernel::filter(&RESOURCES, action);
    let cooperative = start(strict(2).preemption(false).pin([0]).kernel_priority(1));
    cooperative.spawn(async { blocking(|| ()) })?.blocking()?;
    let status = cooperative.status();
    assert_eq!(status.takeover, Grant::Off);
    assert_refused(status.pinning, "os error");
    assert_refused(status.kernel_priority, "os error");

    let runtime = start(strict(1));
    assert_eq!(runtime.status().preemption, Grant::Granted);
    assert_refused(runtime.status().takeover, "filter");
    preempt(&runtime)?;
    assert_eq!(background(|| policy_of(0))?, policy_of(0));
    assert_eq!((system::SIGNALS.load(SeqCst), kernel::has_children()), (0, false));
    Ok(())
}

#[test]
fn a_filter_that_kills_for_scheduling_calls_is_survived_and_reported() {
    in_child(|| run_under_a_deadly_filter(libc::SECCOMP_RET_KILL_PROCESS));
}

#[test]
fn a_filter_that_traps_scheduling_calls_is_survived_and_reported() {
    in_child(|| run_under_a_deadly_filter(libc::SECCOMP_RET_TRAP));
}

#[test]
fn the_background_survives_a_filter_before_any_runtime() {
    in_child(|| {
        kernel::filter(&RESOURCES, libc::SECCOMP_RET_KILL_PROCESS);
        Ok(background(|| ())?)
    });
}

#[test]
fn a_filter_of_other_calls_takes_nothing_away() {
    in_child(|| {
        let takeover = start(strict(1)).status().takeover;
        kernel::filter(&[libc::SYS_swapon], libc::SECCOMP_RET_KILL_PROCESS);
        let status = start(strict(1).pin([system::cpus()[0]])).status();
        assert_eq!((status.takeover, status.pinning), (takeover, Grant::Granted));
        assert_eq!(background(|| policy_of(0))?, (libc::SCHED_IDLE, 0));
        Ok(())
    });
}

#[test]
fn short_slices_that_are_ignored_are_reported() {
    in_child(|| {
        // The call succeeds, and does nothing.
        kernel::filter(&[libc::SYS_sched_setattr], libc::SECCOMP_RET_ERRNO);
        let runtime = start(strict(1));
        assert_refused(runtime.status().takeover, "short slices");
        preempt(&runtime)
    });
}

/// The policies of a handler and of the watchdog.
fn policies(runtime: &Runtime) -> cool_jazz::Result<[(i32, i32); 2]> {
    assert_eq!(policy_of(helper("jazz-spawner")), policy_of(helper("jazz-watchdog")));
    Ok([runtime.spawn(async { policy_of(0) })?.blocking()?, policy_of(helper("jazz-watchdog"))])
}

#[test]
fn an_inherited_real_time_policy_is_a_kernel_priority_with_room_above_it() {
    in_child(|| {
        for (inherited, expected) in [(2, 2), (99, 98)] {
            if !system::may_take_kernel_priority(expected + 1) {
                continue;
            }
            assert!(kernel::try_to_set_policy(libc::SCHED_FIFO, inherited));
            let runtime = strict(1).build()?;
            assert!(kernel::try_to_set_policy(libc::SCHED_OTHER, 0));
            let status = runtime.status();
            assert_eq!([status.kernel_priority, status.takeover], [Grant::Granted, Grant::Granted]);
            assert_eq!(
                policies(&runtime)?,
                [expected, expected + 1].map(|it| (libc::SCHED_RR, it))
            );
        }
        Ok(())
    });
}

#[test]
fn an_inherited_policy_with_no_right_to_ask_for_one_is_left_to_the_helper_threads() {
    in_child(|| {
        if !kernel::try_to_set_policy(libc::SCHED_FIFO, 2) {
            return Ok(());
        }
        system::forbid(libc::RLIMIT_RTPRIO);
        let runtime = strict(1).build()?;
        assert!(kernel::try_to_set_policy(libc::SCHED_OTHER, 0));
        assert_refused(runtime.status().kernel_priority, "ulimit -r 3");
        assert_eq!(policies(&runtime)?, [(libc::SCHED_OTHER, 0), (libc::SCHED_FIFO, 2)]);
        Ok(())
    });
}

#[test]
fn the_real_time_throttle_is_reported_only_with_a_kernel_priority() {
    in_child(|| {
        let folder = tempfile::tempdir()?;
        mocks::throttle_real_time(&folder);
        let (plain, real_time) = (start(strict(1)), start(strict(1).kernel_priority(1)));
        let is_granted = real_time.status().kernel_priority == Grant::Granted;
        for (allowed, stopped) in [("1900000\n", Some(ms(50))), ("2000000\n", None), ("-1\n", None)]
        {
            fs::write(folder.path().join("runtime"), allowed)?;
            assert_eq!(real_time.status().real_time_throttle, stopped.filter(|_| is_granted));
            assert_eq!(plain.status().real_time_throttle, None::<Duration>);
        }
        Ok(())
    });
}

#[test]
fn a_handler_that_a_library_puts_on_the_signal_later_is_reported() {
    in_child(|| {
        let runtime = start(strict(1));
        assert_eq!(runtime.status().preemption, Grant::Granted);
        system::count_signals(libc::SIGURG);
        assert_refused(runtime.status().preemption, "another library");
        Ok(())
    });
}

fn cpu_list(tid: Tid) -> String {
    system::status_of(tid, "Cpus_allowed_list")
}

#[test]
fn a_mask_that_is_set_on_every_kernel_thread_under_constant_preemption_lasts() {
    in_child(|| {
        let (runtime, all) = (start(strict(1)), system::cpus());
        helper("jazz-watchdog");
        let (hog, (tell, told)) = (Hog::at(&runtime, 0), mpsc::channel());
        let _ticker = tick(&runtime, 1, move || _ = tell.send(system::cpus()));
        let ticks = |count| {
            told.try_iter().for_each(drop);
            told.iter().nth(count).is_some()
        };
        for &cpu in all.iter().cycle().take(6) {
            for cpus in [&all[..], &[cpu]] {
                // As `taskset -a -p` does on a busy machine.
                for tid in system::kernel_threads() {
                    kernel::set_cpus(tid, cpus);
                    assert!(ticks(2));
                }
                while told.recv()? != cpus {}
            }
            let is_confined = |tid| cpu_list(tid) == cpu.to_string();
            wait_until(|| system::kernel_threads().into_iter().all(is_confined));
            assert!(ticks(50) && system::kernel_threads().into_iter().all(is_confined));
        }
        hog.finish()
    });
}

#[test]
fn handlers_follow_a_cpuset_that_grows() {
    in_child(|| {
        let (all, list) = (system::cpus(), cpu_list(system::tid()));
        system::confine_to(all[0]);
        let runtime = start(strict(1));
        let hog = Hog::at(&runtime, 0);
        // The kernel widens only the masks of kernel threads that have never asked for one.
        kernel::set_cpus(helper("jazz-watchdog"), &all);
        let (tell, told) = mpsc::channel();
        let _ticker = tick(&runtime, 1, move || _ = tell.send(system::cpus()));
        while told.recv()? != all {}
        wait_until(|| cpu_list(hog.tid) == list);
        hog.finish()
    });
}

#[test]
fn a_running_handler_that_a_change_of_masks_has_missed_follows_once_work_waits() {
    in_child(|| {
        let (runtime, all) = (start(strict(1).preemption(false)), system::cpus());
        let (hog, list) = (Hog::at(&runtime, 0), cpu_list(system::tid()));
        let waiting = runtime.spawn(async {})?;
        for (cpus, list) in [(&all[..1], all[0].to_string()), (&all[..], list)] {
            kernel::set_cpus(helper("jazz-watchdog"), cpus);
            wait_until(|| cpu_list(hog.tid) == list);
        }
        hog.finish()?;
        Ok(waiting.blocking()?)
    });
}

#[test]
fn a_child_has_the_usual_timer_slack() -> Outcome {
    let slack = || Command::new("cat").arg("/proc/self/timerslack_ns").output().unwrap().stdout;
    let (runtime, usual) = (start(strict(2)), slack());
    assert!(!usual.is_empty());
    for _ in 0..10 {
        let task = runtime.spawn(async move {
            time::sleep(ms(1)).await;
            [slack(), blocking(slack)]
        })?;
        assert_eq!(task.blocking()?, [&usual[..]; 2]);
    }
    Ok(())
}

#[test]
fn an_activation_with_a_child_does_not_retire() {
    in_child(|| {
        let (runtime, barrier) = (start(strict(1)), Arc::new(Barrier::new(16)));
        let (release, released) = Flag::pair();
        let start = |is_parent: bool| {
            let (barrier, released) = (barrier.clone(), released.clone());
            let call = move || {
                let mut command = Command::new("cat");
                kernel::die_with_parent(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
                barrier.wait();
                wait_until(|| is_parent || released.is_set());
                (system::tid(), is_parent.then(|| command.spawn().unwrap()))
            };
            runtime.spawn(async move { blocking(call) }).unwrap()
        };
        let (parents, others) = ([true; 8].map(start), [false; 8].map(start));
        // The parents become spares first, and so would be the first to retire.
        let parents = parents.map(|task| task.blocking().unwrap());
        release.set();
        let others = others.map(|task| task.blocking().unwrap().0);
        wait_until(|| {
            system::kernel_threads().iter().filter(|it| others.contains(it)).count() <= 2
        });
        for (tid, child) in parents {
            assert!(system::kernel_threads().contains(&tid));
            let (mut child, mut echo) = (child.unwrap(), String::new());
            child.stdin.take().unwrap().write_all(b"alive")?;
            child.stdout.take().unwrap().read_to_string(&mut echo)?;
            assert_eq!((&*echo, child.wait()?.success()), ("alive", true));
        }
        Ok(())
    });
}
