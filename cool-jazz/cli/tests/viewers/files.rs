//! Traces that are cut, damaged or incomplete, and files that are no traces.

use cool_jazz::trace::Recorder;
use cool_jazz::{Runtime, time};

use crate::{Case, ms, troubled};

const VIEWERS: [&str; 3] = ["why bad", "timeline bad -o out", "export bad -o out"];

#[test]
fn what_is_no_trace_is_refused_with_its_cause_and_nothing_is_written() {
    let case = Case::new();
    case.write("out", b"precious");
    VIEWERS.iter().for_each(|it| assert!(case.refusal(it).contains("bad: No such file")));
    for (bytes, cause) in [
        (&b""[..], "it is empty"),
        (b"{\"traceEvents\": []}", "not a cool-jazz trace"),
        (b"JAZZTRAC\x09\0", "version 9"),
    ] {
        case.write("bad", bytes);
        VIEWERS.iter().for_each(|it| assert!(case.refusal(it).contains(cause), "{it}: {cause}"));
    }
    assert_eq!(case.read("out"), b"precious");
}

#[test]
fn a_bad_output_or_window_is_refused() {
    let case = troubled("show");
    for (words, cause) in [
        ("timeline trace -o ./trace", "would overwrite the input"),
        ("export trace -o no/where", "cannot write no/where"),
        ("export trace -o out --from 2", "after the end at 1 s"),
        ("export trace -o out --to -1", "negative"),
    ] {
        assert!(case.refusal(words).contains(cause), "{words}");
    }
    case.why("trace");
}

#[test]
fn a_cut_trace_is_explained_up_to_the_cut() {
    let case = troubled("show");
    let bytes = case.read("trace");
    case.write("bad", &bytes[..bytes.len() - 20]);
    let why = case.why("bad");
    assert_eq!(why["hops"], case.why("trace")["hops"]);
    assert_eq!(why["caveats"][0], "The trace is cut short, and has been read up to 10 ms.");
}

#[test]
fn no_damage_makes_a_viewer_panic() {
    let case = troubled("show");
    let bytes = case.read("trace");
    for place in (10..bytes.len()).step_by(7) {
        let mut damaged = bytes.clone();
        damaged[place] ^= [0x01, 0x80, 0xff, 0x02][place % 4];
        case.write("bad", &damaged);
        // The timeline holds an explanation.
        let output = case.jazz(VIEWERS[1 + usize::from(place % 5 == 0)]);
        assert!(matches!(output.status.code(), Some(0 | 1)), "at {place}: {output:?}");
    }
}

#[test]
fn a_miss_that_began_before_the_last_moments_is_explained_as_far_as_they_go() {
    let (case, sim) = (Case::new(), Runtime::builder().simulate(0).unwrap());
    let recorder = Recorder::on_miss(case.0.path().join("trace")).capacity(0);
    let recording = recorder.start(&sim).unwrap();
    let task = sim.task("long").deadline(ms(1)).label("epic").spawn(async {
        for _ in 0..10_000 {
            time::work(ms(1)).await;
            cool_jazz::yield_now().await;
        }
    });
    sim.block_on(task.unwrap()).unwrap().unwrap();
    recording.finish().unwrap();
    let why = case.why("trace epic");
    assert_eq!((&why["late_ns"], &why["cause"]), (&9_999_000_000_u64.into(), &"running".into()));
    assert!(case.run("why trace").contains("Its sending is not in the trace"));
}
