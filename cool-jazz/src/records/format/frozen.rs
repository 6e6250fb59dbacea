//! The bytes of every record of version 1. Add a line for a new tag, and never change one.

use std::collections::HashMap;
use std::time::Duration;

use sched_policies::Time;

use super::snapshot::Line;
use super::wire::{Field, In, Out};
use super::{Class, Frame, Kind, Lateness, Rank, Readiness, Resource, Rest, ThreadNo, Vacancy};

const RANK: Rank = Rank { band: 1, level: -2, key: 3 };

fn at(nanos: u64) -> Time {
    Time::from_nanos(nanos)
}

fn ns(nanos: u64) -> Duration {
    Duration::from_nanos(nanos)
}

fn unhex(text: &str) -> Vec<u8> {
    let byte = |pair| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap();
    text.split_whitespace().flat_map(|field| field.as_bytes().chunks(2)).map(byte).collect()
}

/// Checks that each record is written as those bytes and read from them, and that none is left out.
macro_rules! frozen {
    ($name:ident: $($tag:literal $variant:ident $fields:tt $hex:literal)*) => {
        let threads: &HashMap<_, _> = &(0..16).map(|slot| (slot, slot)).collect();
        for (tag, record, hex) in [$(($tag, $name::$variant $fields, $hex)),*] {
            let (bytes, mut written) = (&unhex(hex)[..], Vec::new());
            Out::append(&mut written, record.tag(), |out| record.put(out));
            assert_eq!(written, [&[tag, bytes.len() as u8, 0], bytes].concat(), "{record:?}");
            assert_eq!($name::take(tag, &mut In { bytes, threads }), Some(record));
            if let [bytes @ .., _] = bytes {
                assert_eq!($name::take(tag, &mut In { bytes, threads }), None);
            }
        }
        assert_eq!(Vec::from_iter((0..=u8::MAX).filter(|&tag| $name::has_tag(tag))), [$($tag),*]);
    };
}

#[test]
fn frames() {
    frozen! { Frame:
        1 About { policy: "p", is_simulated: true } "0170 01"
        2 Block { lost: 1 } "0100000000000000"
        3 Clock { now: at(1) } "0100000000000000"
        4 Processors { count: 1 } "01000000"
        5 Thread {
            slot: 1, generation: 2, priority: -3, affinity: 4, is_preemptible: true,
            name: Some("n"),
        } "01000000 02000000 fdffffff 0400000000000000 01 01016e"
        6 Seat { processor: 1, thread: ThreadNo(2), rank: RANK, message: Some(4) }
            "0100 02000000 01feffffff0300000000000000 010400000000000000"
        7 Close { lost: 1 } "0100000000000000"
        8 Profile {
            thread: ThreadNo(1), weight: 2, capacity: Some(3), is_by_urgency: true,
            late: Lateness::Expire, class: Some(Class::System), budget: ns(4), period: ns(5),
        } "01000000 02000000 0103000000 01 02 0101 0400000000000000 0500000000000000"
        9 Machine { cpus: 1, idle: ns(2), process: ns(3), runtime: ns(4) }
            "01000000 0200000000000000 0300000000000000 0400000000000000"
        10 Task {
            thread: ThreadNo(1), priority: 2, fixed: 3, class: Class::RealTime, budget: ns(4),
            period: ns(5),
        } "01000000 02000000 03000000 02 0400000000000000 0500000000000000"
    }
}

/// In a trace, the thread comes before these fields.
#[test]
fn events() {
    frozen! { Kind:
        16 Start {} ""
        17 End {} ""
        18 Ready { reason: Readiness::Preempted, rank: RANK } "01 01feffffff0300000000000000"
        19 Dispatch {
            processor: 1, reason: Vacancy::Vacated, rank: RANK, waiting: 4,
            passed_over: Some(ThreadNo(5)),
        } "0100 01 01feffffff0300000000000000 04000000 0105000000"
        20 Pause { reason: Rest::Awaiting } "01"
        21 Block { is_declared: true } "01"
        22 Rerank { rank: RANK } "01feffffff0300000000000000"
        23 Send {
            message: 1, sender: Some(ThreadNo(2)), parent: Some(3), deadline: Some(at(4)),
            release: Some(at(5)), priority: Some(-6), cost: Some(ns(7)), label: Some("l"),
        }
            "0100000000000000 0102000000 010300000000000000 010400000000000000 \
            010500000000000000 01faffffff 010700000000000000 01016c"
        24 Release { message: 1, due: at(2) } "0100000000000000 0200000000000000"
        25 Take { message: 1 } "0100000000000000"
        26 Finish { message: Some(1) } "010100000000000000"
        27 Miss { message: 1, deadline: at(2), label: Some("l") }
            "0100000000000000 0200000000000000 01016c"
        28 Drop { message: Some(1), count: 2, reason: "r" }
            "010100000000000000 0200000000000000 0172"
        29 Forward { message: 1 } "0100000000000000"
        30 Save { message: 1 } "0100000000000000"
        31 Alarm { due: at(1) } "0100000000000000"
        32 Wait { on: Resource::Call, resource: 2, holder: Some(ThreadNo(3)), name: Some("n") }
            "01 02000000 0103000000 01016e"
        33 WaitEnded { on: Resource::Call, resource: 2 } "01 02000000"
        34 Inherit { from: Some(ThreadNo(1)), rank: RANK } "0101000000 01feffffff0300000000000000"
        35 Stall { since: at(1), ran: ns(2), lost: ns(3), asleep: ns(4), lost_aside: ns(5) }
            "0100000000000000 0200000000000000 0300000000000000 0400000000000000 \
            0500000000000000"
        36 Delay { since: at(1), lost: ns(2) } "0100000000000000 0200000000000000"
        37 Withdraw { message: 1 } "0100000000000000"
        38 Hold { resource: 1 } "01000000"
        39 LetGo { resource: 1 } "01000000"
        40 Enter { message: 1 } "0100000000000000"
        41 By { thread: ThreadNo(1) } "01000000"
        42 Tick { period: ns(1), catches_up: true } "0100000000000000 01"
        43 Futex {} ""
    }
}

#[test]
fn lines_of_a_snapshot() {
    frozen! { Line:
        1 Runtime {
            now: at(1), process: 2, processors: 3, handled: 4, missed: 5, dropped: 6, policy: "p",
        }
            "0100000000000000 02000000 03000000 0400000000000000 0500000000000000 \
            0600000000000000 0170"
        2 Thread {
            slot: 1, generation: 2, rank: RANK, queued: 4, capacity: 5, cpu_time: ns(6),
            handled: 7, missed: 8, dropped: 9, wait_p99: ns(10), response_p99: ns(11), state: "s",
            name: Some("n"),
        }
            "01000000 02000000 01feffffff0300000000000000 0400000000000000 0500000000000000 \
            0600000000000000 0700000000000000 0800000000000000 0900000000000000 \
            0a00000000000000 0b00000000000000 0173 01016e"
        3 Wait { on: Resource::Call, holder: Some(2), name: Some("n") } "01 0102000000 01016e"
        4 Close {} ""
    }
}

#[test]
fn words_and_absence() {
    /// Each value that one byte can stand for, after that byte.
    fn all<T: for<'a> Field<'a> + std::fmt::Debug>() -> String {
        let take = |code| T::take(&mut In { bytes: &[code], threads: &HashMap::new() });
        let known = (0..=u8::MAX).filter_map(|code| Some(format!("{code} {:?}", take(code)?)));
        known.collect::<Vec<_>>().join(" ")
    }
    assert_eq!(all::<Readiness>(), "0 Woken 1 Preempted 2 SliceEnded 3 Yielded 4 Changed");
    assert_eq!(all::<Vacancy>(), "0 Idle 1 Vacated 2 Preemption 3 Slice 4 Turn 5 Continued");
    assert_eq!(all::<Rest>(), "0 Idle 1 Awaiting 2 Held 3 Suspended");
    assert_eq!(all::<Resource>(), "0 Lock 1 Call 2 Room 3 Join 4 Home");
    assert_eq!(all::<Lateness>(), "0 Keep 1 Demote 2 Expire 3 Terminate");
    assert_eq!(all::<Class>(), "0 TimeSharing 1 System 2 RealTime");
    assert_eq!(all::<bool>(), "0 false 1 true");
    assert_eq!(all::<Option<u8>>(), "0 None");
}
