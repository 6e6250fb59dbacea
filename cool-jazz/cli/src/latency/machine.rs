//! What `/proc` and `/sys` tell of the machine. Whatever they do not tell is `None`.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use serde::Serialize;

/// CPU time is counted in ticks of 10 ms, and a share of fewer than this many is mostly rounding.
const MIN_TICKS: u64 = 100;

/// The CPUs that this process may use, and what befell them during the run.
#[derive(Debug, Default, PartialEq, Serialize)]
pub(super) struct Machine {
    pub(super) cpus: usize,
    pub(super) kernel_priority_allowed: bool,
    /// For how much of each second the kernel would stop busy processors that had one.
    pub(super) real_time_throttle_us: Option<u64>,
    pub(super) other_programs_percent: Option<f64>,
    pub(super) steal_percent: Option<f64>,
    pub(super) throttled_periods: Option<u64>,
    pub(super) major_faults: Option<u64>,
    pub(super) governors: BTreeSet<String>,
    /// How long the deepest enabled sleep state takes to leave.
    pub(super) wake_from_sleep_us: Option<u64>,
}

impl Machine {
    /// Covers the time since `before` was read. `root` is where `proc` and `sys` are.
    pub(super) fn survey(
        root: &Path,
        cpus: &[usize],
        before: &Counters,
        kernel_priority_allowed: bool,
    ) -> Self {
        let after = Counters::read(root, cpus);
        let growth = |of: fn(&Counters) -> Option<u64>| of(&after)?.checked_sub(of(before)?);
        let all = growth(|it| it.all_ticks).filter(|&ticks| ticks >= MIN_TICKS);
        let percent = |ticks: Option<u64>| Some(100.0 * ticks? as f64 / all? as f64);
        let busy_and_own = growth(|it| it.busy_ticks).zip(growth(|it| it.own_ticks));
        let folders = cpus.iter().map(|cpu| root.join(format!("sys/devices/system/cpu/cpu{cpu}")));
        let governor = |cpu: &Path| read(&cpu.join("cpufreq/scaling_governor"));
        Self {
            cpus: cpus.len(),
            kernel_priority_allowed,
            real_time_throttle_us: None,
            other_programs_percent: percent(busy_and_own.map(|(all, own)| all.saturating_sub(own))),
            steal_percent: percent(growth(|it| it.stolen_ticks)),
            throttled_periods: growth(|it| it.throttled_periods),
            major_faults: growth(|it| it.major_faults),
            governors: folders.clone().filter_map(|cpu| governor(&cpu)).collect(),
            wake_from_sleep_us: folders.filter_map(|cpu| slowest_wake(&cpu)).max(),
        }
    }
}

/// Running totals at one moment.
pub(super) struct Counters {
    all_ticks: Option<u64>,
    busy_ticks: Option<u64>,
    stolen_ticks: Option<u64>,
    own_ticks: Option<u64>,
    major_faults: Option<u64>,
    throttled_periods: Option<u64>,
}

impl Counters {
    pub(super) fn read(root: &Path, cpus: &[usize]) -> Self {
        let system = read(&root.join("proc/stat")).unwrap_or_default();
        let ticks = |columns: &[usize]| {
            let line = |cpu| after_key(&system, &format!("cpu{cpu}"));
            cpus.iter().map(|cpu| sum_of(line(cpu)?, columns)).sum()
        };
        let process = read(&root.join("proc/self/stat")).unwrap_or_default();
        // The columns follow the name, which is in parentheses and may contain them.
        let own = |columns: &[usize]| sum_of(process.rsplit_once(')')?.1, columns);
        Self {
            // user, nice, system, idle, iowait, irq, softirq, steal
            all_ticks: ticks(&[0, 1, 2, 3, 4, 5, 6, 7]),
            busy_ticks: ticks(&[0, 1, 2]),
            stolen_ticks: ticks(&[7]),
            own_ticks: own(&[11, 12]),
            major_faults: own(&[9]),
            throttled_periods: throttled_periods(root),
        }
    }
}

/// Adds up this process's cgroup and those above it, as any of them may have the quota.
fn throttled_periods(root: &Path) -> Option<u64> {
    let memberships = read(&root.join("proc/self/cgroup"))?;
    let of_hierarchy = |line: &str| {
        // Version 2 names no controllers, and is mounted at the top.
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let mount = root.join("sys/fs/cgroup").join(controllers);
        let counts = Path::new(group).ancestors().filter_map(|group| {
            sum_of(after_key(&read(&mount.join(group).join("cpu.stat"))?, "nr_throttled")?, &[0])
        });
        counts.reduce(u64::saturating_add)
    };
    memberships.lines().find_map(of_hierarchy)
}

fn slowest_wake(cpu: &Path) -> Option<u64> {
    let states = fs::read_dir(cpu.join("cpuidle")).ok()?.flatten().map(|state| state.path());
    let enabled = states.filter(|state| read(&state.join("disable")).as_deref() != Some("1"));
    enabled.filter_map(|state| read(&state.join("latency"))?.parse().ok()).max()
}

fn read(file: &Path) -> Option<String> {
    Some(String::from_utf8_lossy(&fs::read(file).ok()?).trim().to_owned())
}

fn after_key<'a>(lines: &'a str, key: &str) -> Option<&'a str> {
    lines.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(' '))
}

fn sum_of(line: &str, columns: &[usize]) -> Option<u64> {
    columns.iter().map(|&column| line.split_whitespace().nth(column)?.parse::<u64>().ok()).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Surveys CPUs 1 and 2 over a change of these files, each given as path, before and after.
    fn survey(files: &[[&str; 3]]) -> Machine {
        let root = tempfile::tempdir().unwrap();
        let write_all = |version: usize| {
            for file in files {
                let path = root.path().join(file[0]);
                fs::create_dir_all(path.parent().unwrap()).unwrap();
                fs::write(path, file[version]).unwrap();
            }
        };
        write_all(1);
        let before = Counters::read(root.path(), &[1, 2]);
        write_all(2);
        Machine::survey(root.path(), &[1, 2], &before, false)
    }

    const START: &str = "cpu10 1 1 1 1 1 1 1 1\ncpu1 5 0 0 0 0 0 0 0\ncpu2 0 0 0 7 0 0 0 0\n";

    #[test]
    fn what_is_missing_or_garbled_is_unknown() {
        let unknown = Machine { cpus: 2, ..Machine::default() };
        assert_eq!(survey(&[]), unknown);
        let garbled = ["proc/stat", "proc/self/stat", "proc/self/cgroup"];
        assert_eq!(survey(&garbled.map(|path| [path, "cpu1 x", ") :"])), unknown);
    }

    #[test]
    fn other_programs_are_what_is_left_of_our_cpus_busy_time() {
        let end = "cpu10 999 1 1 1 1 1 1 1\ncpu1 65 20 10 0 0 0 0 10\ncpu2 30 0 0 67 4 3 3 0\n";
        let own =
            ["9 (a) b) R 1 2 3 4 -1 0 50 0 1 0 3 2 9", "9 (a) b) R 1 2 3 4 -1 0 90 0 5 0 63 12 9"];
        let it = survey(&[["proc/stat", START, end], ["proc/self/stat", own[0], own[1]]]);
        assert_eq!((it.other_programs_percent, it.steal_percent), (Some(25.0), Some(5.0)));
        assert_eq!(it.major_faults, Some(4));
    }

    #[test]
    fn a_short_run_gives_no_shares() {
        let end = "cpu1 15 0 0 0 0 0 0 9\ncpu2 0 0 0 27 0 0 0 0\n";
        assert_eq!(survey(&[["proc/stat", START, end]]).steal_percent, None);
    }

    #[test]
    fn throttling_is_found_above_our_cgroup_in_both_versions() {
        for (groups, stat) in [
            ("0::/pod/app", "sys/fs/cgroup/pod/cpu.stat"),
            ("4:memory:/a\n2:cpu,cpuacct:/docker/a\n0::/", "sys/fs/cgroup/cpu,cpuacct/cpu.stat"),
        ] {
            let counts = [stat, "nr_periods 9\nnr_throttled 2", "nr_periods 99\nnr_throttled 14"];
            let it = survey(&[["proc/self/cgroup", groups, groups], counts]);
            assert_eq!(it.throttled_periods, Some(12), "{groups}");
        }
    }

    #[test]
    fn only_our_cpus_governors_and_enabled_sleep_states_count() {
        let files = [
            ("cpu0/cpufreq/scaling_governor", "ondemand\n"),
            ("cpu1/cpufreq/scaling_governor", "powersave\n"),
            ("cpu1/cpuidle/state0/latency", "2\n"),
            ("cpu2/cpuidle/state1/latency", "170\n"),
            ("cpu2/cpuidle/state2/latency", "900\n"),
            ("cpu2/cpuidle/state2/disable", "1\n"),
        ]
        .map(|(path, text)| (format!("sys/devices/system/cpu/{path}"), text));
        let it = survey(&files.each_ref().map(|(path, text)| [path.as_str(), text, text]));
        assert_eq!((it.governors, it.wake_from_sleep_us), (["powersave".into()].into(), Some(170)));
    }
}
