//! What a trace holds, and how it stands up to being cut.

use std::sync::Arc;

use cool_jazz::sync::Mutex;
use cool_jazz::time;
use cool_jazz::trace::Recorder;
use cool_jazz::trace::format::{Entry, FormatError, Kind, Reader, ThreadNo};

use crate::support::{at, millis, ms, sim};
use crate::{entries, scratch};

/// "low" holds a lock that "high" wants, while "middle" is ready.
fn inversion() -> Vec<u8> {
    let ((_folder, path), sim) = (scratch(), sim());
    let recording = Recorder::to_file(&path).start(&sim).unwrap();
    let lock = Arc::new(Mutex::new(()).named("table"));
    let hold = |cost| {
        let lock = lock.clone();
        async move {
            let _guard = lock.lock().await;
            time::work(ms(cost)).await;
        }
    };
    sim.task("low").spawn(hold(3)).unwrap();
    sim.run_to(1);
    sim.task("middle").priority(1).spawn(time::work(ms(1))).unwrap();
    sim.task("high").priority(2).deadline(at(3)).label("urgent").spawn(hold(1)).unwrap();
    sim.run();
    recording.finish().unwrap();
    std::fs::read(path).unwrap()
}

#[test]
fn a_trace_holds_each_decision_and_its_reason() {
    let bytes = inversion();
    let mut reader = Reader::new(&bytes).unwrap();
    let all: Vec<_> = reader.by_ref().collect();
    let name = |thread: ThreadNo| reader.threads[thread.0 as usize].name.unwrap();
    let or_none = |thread: Option<ThreadNo>| thread.map_or("none", name);
    let lines = all.iter().filter_map(|&(now, entry)| {
        let Entry::Event(thread, kind) = entry else { return None };
        let what = match kind {
            Kind::Dispatch { reason, passed_over, .. } => {
                format!("runs ({}) ahead of {}", reason.word(), or_none(passed_over))
            }
            Kind::Ready { reason, rank } => format!("{} at {}", reason.word(), rank.level),
            Kind::Send { deadline: Some(due), label: Some(label), .. } => {
                format!("gets {label} by {}", millis(due))
            }
            Kind::Wait { name: Some(name), holder, .. } => {
                format!("waits for {name} of {}", or_none(holder))
            }
            Kind::Inherit { from, .. } => format!("inherits from {}", or_none(from)),
            Kind::Miss { label: Some(label), .. } => format!("misses {label}"),
            Kind::End {} => "ends".to_owned(),
            _ => return None,
        };
        Some(format!("{} {} {what}", millis(now), name(thread)))
    });
    let expected = [
        "0 low woken at 0",
        "0 low runs (idle) ahead of none",
        "1 middle woken at 1",
        "1 high gets urgent by 3",
        "1 high woken at 2",
        "1 low preempted at 0",
        "1 high runs (preemption) ahead of middle",
        "1 high waits for mutex \"table\" of low",
        "1 low inherits from high",
        "1 low changed at 2",
        "1 low runs (vacated) ahead of middle",
        "3 low inherits from none",
        "3 high woken at 2",
        "3 low ends",
        "3 high runs (vacated) ahead of middle",
        "4 high misses urgent",
        "4 high ends",
        "4 middle runs (vacated) ahead of none",
        "5 middle ends",
    ];
    assert_eq!(lines.collect::<Vec<_>>(), expected);
    assert_eq!((reader.policy, reader.is_simulated, reader.is_whole), ("priority-edf", true, true));
}

#[test]
fn a_trace_cut_anywhere_opens_up_to_the_cut() {
    let bytes = inversion();
    let (all, mut most) = (entries(&bytes).0, 0);
    for length in 0..bytes.len() {
        if let Err(error) = Reader::new(&bytes[..length]) {
            assert_eq!((error, most), (FormatError::Empty, 0), "at {length}");
            continue;
        }
        let (some, is_whole) = entries(&bytes[..length]);
        assert!(all.starts_with(&some) && some.len() >= most && !is_whole, "at {length}");
        most = some.len();
    }
    assert_eq!(most, all.len());
}

#[test]
fn other_versions_and_other_files_are_refused() {
    let mut bytes = inversion();
    bytes[8] = 2;
    assert_eq!(Reader::new(&bytes).unwrap_err(), FormatError::Version(2));
    assert_eq!(Reader::new(b"{}").unwrap_err().to_string(), "this is not a cool-jazz trace");
}

/// These bytes are version 1 for good. They include a record and a field that it does not know.
#[test]
fn version_1_is_read_and_what_is_newer_is_passed_over() {
    let bytes = [
        &b"JAZZTRAC\x01\0"[..],
        b"\x01\x05\0\x03edf\0",
        b"\x03\x08\0\x07\0\0\0\0\0\0\0",
        b"\x05\x18\0\x02\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x01\x01\x01a",
        b"\xf0\x02\0??",
        b"\x19\x0d\0\x02\0\0\0\x09\0\0\0\0\0\0\0?",
        b"\x07\x08\0\0\0\0\0\0\0\0\0",
    ]
    .concat();
    let take = Entry::Event(ThreadNo(0), Kind::Take { message: 9 });
    assert_eq!(entries(&bytes), (vec![(time::Time::from_nanos(7), take)], true));
}
