//! The causes that take a kernel. Each is planted so large that a loaded machine only adds to it.

use std::thread;

use cool_jazz::{Builder, Runtime};
use serde_json::Value;

use crate::{Case, ms};

fn explain(builder: Builder, work: impl Future<Output = ()> + Send + 'static) -> Value {
    let runtime = builder.processors(1).build().unwrap();
    let victim = || Ok(runtime.task("victim").deadline(ms(50)).spawn(work)?.blocking()?);
    Case::record(&runtime, victim).why("trace")
}

fn millis(why: &Value, cause: &str) -> u64 {
    why["totals_ns"][cause].as_u64().unwrap_or(0) / 1_000_000
}

#[test]
fn a_declared_blocking_call() {
    let why = explain(Runtime::builder(), async { cool_jazz::blocking(|| thread::sleep(ms(500))) });
    assert!(millis(&why, "kernel") >= 500 && why["cause"] == "kernel", "{why}");
    assert_eq!(why["hops"][0]["parts"][0]["text"], "blocked in the kernel");
}

#[test]
fn an_undeclared_one_whether_or_not_the_runtime_notices() {
    for notices in [true, false] {
        let why = explain(Runtime::builder().preemption(notices), async { thread::sleep(ms(500)) });
        assert!(millis(&why, "kernel") >= 400 && why["cause"] == "kernel", "{why}");
        assert_eq!(why["hops"][0]["parts"][0]["text"], "blocked in the kernel, undeclared");
    }
}

#[test]
fn the_worst_sample_of_jazz_latency() {
    let case = Case::new();
    let report =
        case.run("latency --seconds 0.4 --cooperative --processors 1 --json --trace trace");
    let report: Value = serde_json::from_str(&report).unwrap();
    let maxima = report["loads"].as_array().unwrap().iter().flat_map(|it| it["max_us"].as_f64());
    let (worst, why) = (maxima.fold(0.0, f64::max), case.why("trace"));
    assert!(why["whole_ns"].as_f64().unwrap() / 1e3 >= worst.floor(), "{worst} {why}");
    assert_eq!(why["label"], "sample");
    assert!(case.refusal("latency --trace no/where").contains("cannot write no/where"));
}
