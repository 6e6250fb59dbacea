//! From what a run found to what would improve it. No advice is given without its evidence.

use cool_jazz::Grant;
use serde::Serialize;

use super::Evidence;
use super::load::Load;
use super::trial::Trial;

const COMPETING_PERCENT: f64 = 5.0;
const STEAL_PERCENT: f64 = 1.0;
const DEEP_SLEEP_US: u64 = 50;
/// One load is slower than another if it takes this many times as long, and this much longer.
const SLOWER: (f64, f64) = (2.0, 50.0);

#[derive(Serialize)]
pub(super) struct Advice {
    pub(super) cause: &'static str,
    pub(super) evidence: String,
    pub(super) remedy: &'static str,
}

/// The causes that can cost most come first.
pub(super) fn from(evidence: &Evidence) -> Vec<Advice> {
    let mut advice = Vec::from_iter(preemption(&evidence.loads));
    advice.extend(competition(evidence));
    // A disturbance that comes and goes would pass for a difference between the loads.
    let is_undisturbed = advice.is_empty();
    advice.extend(takeover(&evidence.loads).or_else(|| perf_events(&evidence.loads)));
    advice.extend(resources(evidence));
    if is_undisturbed {
        advice.extend(differences(evidence));
    }
    advice
}

fn preemption(loads: &[Trial]) -> Option<Advice> {
    loads.iter().find_map(|trial| match &trial.preemption {
        Grant::Off => Some(Advice {
            cause: "preemption-off",
            evidence: "Preemption was off.".to_owned(),
            remedy: "Leave it on, or urgent work waits for a running handler's next await.",
        }),
        Grant::Refused(why) => Some(Advice {
            cause: "preemption-refused",
            evidence: format!("The system refused preemption ({why})."),
            remedy: "Raise `ulimit -i`, which limits timers, or let the sandbox allow \
                     timer_create and sigaltstack. If a library has taken the signal, choose \
                     another with `Builder::signal`.",
        }),
        _ => None,
    })
}

fn takeover(loads: &[Trial]) -> Option<Advice> {
    loads.iter().find_map(|trial| match &trial.takeover {
        Grant::Refused(why) => Some(Advice {
            cause: "takeover-refused",
            evidence: format!(
                "Running handlers were signalled, which can interrupt their system calls: {why}."
            ),
            remedy: "Use Linux 6.12 or later and let the sandbox allow sched_setattr and \
                     sched_setaffinity, or put calls that wait inside `blocking`.",
        }),
        _ => None,
    })
}

fn perf_events(loads: &[Trial]) -> Option<Advice> {
    loads.iter().find_map(|trial| match &trial.perf_events {
        Grant::Refused(why) => Some(Advice {
            cause: "perf-events-refused",
            evidence: format!(
                "A preempted handler that makes system calls can run on until the kernel's next \
                 tick, as perf events were refused: {why}."
            ),
            remedy: "Set kernel.perf_event_paranoid to 2 or less, and use no system-call filter.",
        }),
        _ => None,
    })
}

/// Whatever kept the processors off the CPUs.
fn competition(Evidence { processors, machine, .. }: &Evidence) -> impl Iterator<Item = Advice> {
    let cpus = machine.cpus;
    let others = machine.other_programs_percent.filter(|&share| share >= COMPETING_PERCENT);
    [
        machine.throttled_periods.filter(|&periods| periods > 0).map(|periods| Advice {
            cause: "throttled",
            evidence: format!("A cgroup's CPU quota ran out in {periods} of its periods."),
            remedy: "Raise the quota, use fewer processors, or limit the cgroup by cpuset instead.",
        }),
        (*processors > cpus).then(|| Advice {
            cause: "too-many-processors",
            evidence: format!("There were more processors ({processors}) than CPUs ({cpus})."),
            remedy: "Use at most one processor for each CPU.",
        }),
        others.map(|share| Advice {
            cause: "other-programs",
            evidence: format!("Other programs took {share:.0}% of these CPUs."),
            remedy: if machine.kernel_priority_allowed {
                "Move them to other CPUs, or run ahead of them with `Builder::kernel_priority`, \
                 which is allowed here."
            } else {
                "Move them to other CPUs. `Builder::kernel_priority` would run ahead of them, but \
                 is refused here: it needs `ulimit -r` or CAP_SYS_NICE, and real-time budget in \
                 the cgroup."
            },
        }),
        machine.steal_percent.filter(|&share| share >= STEAL_PERCENT).map(|share| Advice {
            cause: "steal",
            evidence: format!("The hypervisor withheld these CPUs for {share:.1}% of the time."),
            remedy: "Use a virtual machine with dedicated CPUs. No setting inside this one helps.",
        }),
    ]
    .into_iter()
    .flatten()
}

fn resources(Evidence { machine, loads, .. }: &Evidence) -> impl Iterator<Item = Advice> {
    let failed_starts: u64 = loads.iter().map(|trial| trial.failed_starts).sum();
    let slow_governor = machine.governors.iter().find(|&governor| governor != "performance");
    [
        (failed_starts > 0).then(|| Advice {
            cause: "kernel-threads",
            evidence: format!(
                "The system refused {failed_starts} of the runtime's kernel threads."
            ),
            remedy: "Raise `ulimit -u` or the cgroup's pids.max: each preempted or blocked \
                     handler needs one.",
        }),
        machine.major_faults.filter(|&faults| faults > 0).map(|faults| Advice {
            cause: "paging",
            evidence: format!("The process waited for the disk in {faults} of its page faults."),
            remedy: "Keep the program in memory with `Builder::lock_memory`.",
        }),
        slow_governor.map(|governor| Advice {
            cause: "governor",
            evidence: format!("The CPU frequency governor is {governor}."),
            remedy: "Choose `performance`, so that urgent work does not start on a slowed CPU.",
        }),
    ]
    .into_iter()
    .flatten()
}

/// Where a load fared clearly worse than the computing one.
fn differences(Evidence { machine, loads, .. }: &Evidence) -> impl Iterator<Item = Advice> {
    let slower = |load, name: &str, figure: fn(&Trial) -> f64| {
        let under = |load| loads.iter().find(|trial| trial.load == load).map(figure);
        let (slow, usual) = (under(load)?, under(Load::Computing)?);
        (slow >= SLOWER.0 * usual && slow >= usual + SLOWER.1)
            .then(|| format!("{name} was {slow:.0} µs, against {usual:.0} µs beside computing."))
    };
    let deep_sleep = machine.wake_from_sleep_us.filter(|&wake| wake >= DEEP_SLEEP_US);
    let slow_idle = slower(Load::Idle, "The idle median", |trial| trial.latency.p50_us);
    let p99 = |trial: &Trial| trial.latency.p99_us;
    [
        slow_idle.zip(deep_sleep).map(|(slow, wake)| Advice {
            cause: "sleep-states",
            evidence: format!("{slow} These CPUs take up to {wake} µs to wake."),
            remedy: "Turn off the deep sleep states, as `cpupower idle-set -D 50` does.",
        }),
        slower(Load::Blocking, "The p99 beside blocking", p99).map(|evidence| Advice {
            cause: "undeclared-blocking",
            evidence,
            remedy: "Put calls that block inside `blocking`, which passes the processor on at once.",
        }),
        slower(Load::Allocating, "The p99 beside allocating", p99).map(|evidence| Advice {
            cause: "allocation",
            evidence,
            remedy: "Reuse large buffers: a handler cannot be preempted while the kernel maps or \
                     unmaps its memory.",
        }),
    ]
    .into_iter()
    .flatten()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::latency::distribution::Distribution;
    use crate::latency::machine::Machine;

    /// The advice after `change` to a run that stays just short of every threshold.
    fn after(change: impl FnOnce(&mut Evidence)) -> Vec<Advice> {
        let trial = |load| Trial {
            load,
            latency: Distribution::of(vec![Duration::from_micros(60)]),
            load_steps: 1,
            preemption: Grant::Granted,
            takeover: Grant::Granted,
            perf_events: Grant::Granted,
            preemptions: 1,
            undeclared_blocks: 0,
            shortages: 0,
            failed_starts: 0,
        };
        let machine = Machine {
            cpus: 2,
            kernel_priority_allowed: false,
            real_time_throttle_us: None,
            other_programs_percent: Some(4.9),
            steal_percent: Some(0.9),
            throttled_periods: Some(0),
            major_faults: Some(0),
            governors: ["performance".to_owned()].into(),
            wake_from_sleep_us: Some(400),
        };
        let mut evidence = Evidence { processors: 2, machine, loads: Load::ALL.map(trial).into() };
        change(&mut evidence);
        from(&evidence)
    }

    #[track_caller]
    fn check(change: impl FnOnce(&mut Evidence), expected: &[(&str, &str)]) {
        let advice = after(change);
        let causes: Vec<_> = advice.iter().map(|advice| advice.cause).collect();
        assert_eq!(causes, expected.iter().map(|(cause, _)| *cause).collect::<Vec<_>>());
        for (advice, (_, quoted)) in advice.iter().zip(expected) {
            assert!(advice.evidence.contains(quoted), "{}", advice.evidence);
        }
    }

    #[test]
    fn without_evidence_there_is_no_advice() {
        check(|_| {}, &[]);
        check(|it| it.machine = Machine { cpus: 2, ..Machine::default() }, &[]);
    }

    #[test]
    fn each_finding_gives_its_own_advice_and_is_quoted() {
        check(|it| it.loads[0].preemption = Grant::Off, &[("preemption-off", "off")]);
        let refused = Grant::Refused("no timer".into());
        check(|it| it.loads[2].preemption = refused, &[("preemption-refused", "no timer")]);
        let refused = Grant::Refused("a filter".into());
        check(|it| it.loads[1].takeover = refused, &[("takeover-refused", "a filter")]);
        let refused = Grant::Refused("denied".into());
        check(|it| it.loads[1].perf_events = refused, &[("perf-events-refused", "denied")]);
        check(|it| it.machine.throttled_periods = Some(7), &[("throttled", "7")]);
        check(|it| it.processors = 3, &[("too-many-processors", "(3) than CPUs (2)")]);
        check(|it| it.machine.other_programs_percent = Some(5.0), &[("other-programs", "5%")]);
        check(|it| it.machine.steal_percent = Some(1.0), &[("steal", "1.0%")]);
        check(|it| it.loads[1].failed_starts = 4, &[("kernel-threads", "4")]);
        check(|it| it.machine.major_faults = Some(9), &[("paging", "9")]);
        check(|it| it.machine.governors.extend(["powersave".into()]), &[("governor", "powersave")]);
        check(|it| it.loads[0].latency.p50_us = 120.0, &[("sleep-states", "400 µs")]);
        check(|it| it.loads[2].latency.p99_us = 120.0, &[("undeclared-blocking", "120 µs")]);
        check(|it| it.loads[3].latency.p99_us = 120.0, &[("allocation", "against 60 µs")]);
    }

    #[test]
    fn a_kernel_priority_is_offered_only_where_it_is_allowed() {
        for (is_allowed, said) in [(true, "allowed here"), (false, "refused here")] {
            let advice = after(|it| {
                it.machine.other_programs_percent = Some(40.0);
                it.machine.kernel_priority_allowed = is_allowed;
            });
            assert!(advice[0].remedy.contains(said));
        }
    }

    #[test]
    fn a_small_difference_between_loads_is_no_evidence() {
        check(|it| it.loads[3].latency.p99_us = 119.0, &[]);
        let all_quick = |it: &mut Evidence| {
            it.loads.iter_mut().for_each(|trial| trial.latency.p99_us = 10.0);
            it.loads[3].latency.p99_us = 59.0;
        };
        check(all_quick, &[]);
    }

    #[test]
    fn sleep_states_are_not_blamed_on_cpus_that_wake_quickly() {
        let change = |it: &mut Evidence| {
            (it.loads[0].latency.p50_us, it.machine.wake_from_sleep_us) = (500.0, Some(49));
        };
        check(change, &[]);
    }

    #[test]
    fn loads_are_not_compared_on_a_disturbed_machine() {
        let change = |it: &mut Evidence| {
            (it.loads[3].latency.p99_us, it.machine.steal_percent) = (5000.0, Some(8.0));
            it.machine.major_faults = Some(1);
        };
        check(change, &[("steal", "8.0%"), ("paging", "1")]);
    }
}
