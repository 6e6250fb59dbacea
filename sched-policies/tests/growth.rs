//! No call of a built-in policy does work in proportion to the number of threads.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use cool_jazz_collections::count;
use sched_policies::host::{self, Record};
use sched_policies::{Policy, Profile, Reservation, ThreadId, Time, Why};

const THREADS: u32 = 20_000;
/// Accesses to collections, for one thread.
const MAX_STEPS: u64 = 600;

/// A policy, and the threads that it has admitted. All are confined to processor 0 of two.
struct Host {
    policy: Box<dyn Policy>,
    threads: Vec<Record>,
    now: Time,
    alarm: Time,
}

impl Host {
    fn with_ready_threads(name: &str) -> Host {
        let policy = sched_policies::by_name(name).unwrap();
        let mut host = Host { policy, threads: Vec::new(), now: Time::ZERO, alarm: Time::NEVER };
        for index in 0..THREADS {
            let mut profile = Profile::DEFAULT;
            profile.set_weight(1 + index % 7);
            let budget = Duration::from_nanos((1 + index).into());
            profile.set_custom(Arc::new(Reservation::new(budget, Duration::from_secs(1))));
            let mut record = Record::new(ThreadId::new(index, 0), profile);
            (record.affinity, record.is_ready) = (1, true);
            let cx = &mut host::cx(host.now, &mut host.alarm);
            bounded(name, 1, || host.policy.admit(record.view(), &host::spawn(None, 2), cx))
                .unwrap();
            bounded(name, 1, || host.policy.enqueue(record.view(), Why::Woken, cx));
            host.threads.push(record);
        }
        host
    }

    /// Runs a thread for 1 ms by the policy's account, and gives its index.
    fn run(&mut self, processor: usize) -> Option<usize> {
        let (name, asked) = (&self.policy.name().to_owned(), Cell::new(0));
        let suits = |_| {
            asked.set(asked.get() + 1);
            processor == 0
        };
        let offer = host::offer(processor, 2, Some(&suits));
        let cx = &mut host::cx(self.now, &mut self.alarm);
        let pick = bounded(name, 1, || self.policy.pick(&offer, cx));
        assert!(asked.get() < 10, "{name} asked about {asked:?} threads");
        let (index, run) = (pick?.thread.index(), host::run(Duration::from_millis(1), true));
        if self.policy.is_timed() {
            bounded(name, 1, || self.policy.ran(self.threads[index].view(), &run, cx));
        }
        Some(index)
    }
}

#[track_caller]
fn bounded<T>(name: &str, threads: u64, call: impl FnOnce() -> T) -> T {
    let mut result = None;
    let steps = count::measure(|| result = Some(call())).total;
    assert!(steps <= threads * MAX_STEPS, "{name} took {steps} steps");
    result.unwrap()
}

#[test]
fn threads_that_are_confined_elsewhere_cost_an_offer_nothing() {
    for name in sched_policies::names() {
        let mut host = Host::with_ready_threads(name);
        for _ in 0..THREADS {
            assert_eq!(host.run(1), None);
            let (index, cx) = (host.run(0).unwrap(), &mut host::cx(host.now, &mut host.alarm));
            bounded(name, 1, || host.policy.exited(host.threads[index].view(), cx));
        }
        assert_eq!(host.run(0), None);
    }
}

#[test]
fn an_alarm_for_very_many_threads_is_dealt_with_in_pieces() {
    for name in ["cbs", "classes"] {
        let mut host = Host::with_ready_threads(name);
        let spent: Vec<_> = std::iter::from_fn(|| host.run(0)).collect();
        for index in spent {
            let cx = &mut host::cx(host.now, &mut host.alarm);
            host.policy.enqueue(host.threads[index].view(), Why::SliceEnded, cx);
        }
        let (start, mut alarms) = (host.alarm, 0);
        while host.alarm < start + Duration::from_millis(50) {
            assert!(host.alarm > host.now, "an alarm that stays due lets no thread begin");
            host.now = host.alarm;
            bounded(name, 64, || host.policy.alarm(&mut host::cx(host.now, &mut host.alarm)));
            alarms += 1;
        }
        assert_eq!(alarms, THREADS.div_ceil(64), "{name}");
    }
}
