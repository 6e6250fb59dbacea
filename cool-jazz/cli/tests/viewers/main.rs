//! `jazz why`, `timeline`, `export` and `top`, from outside, on programs that the tests run.

mod causes;
mod critical_path;
mod export;
mod files;
mod kernel;
mod misses;
mod timeline;
mod top;
mod what_if;

use std::fs;
use std::path::Path;
use std::process::{Command, Output};
use std::sync::Arc;
use std::time::Duration;

use cool_jazz::sync::Mutex;
use cool_jazz::thread::ThreadBuilder;
use cool_jazz::time::{self, Time};
use cool_jazz::trace::Recorder;
use cool_jazz::{Builder, Flow, Handle, Port, Result, Runtime, Simulation};
use serde_json::Value;
use tempfile::TempDir;

/// It would do harm in a page, in JSON or on a terminal, were it not kept as text.
const HOSTILE: &str = "</script><img src=x onerror=alert(1)>\"\\\u{1b}[2J";

/// A folder in which commands run. Its trace is the file `trace`.
struct Case(TempDir);

impl Case {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn simulate(scene: impl FnOnce(&Simulation) -> Result<()>) -> Self {
        Self::simulate_with(Runtime::builder().policy(cool_jazz::policy::PriorityEdf::new()), scene)
    }

    /// It runs for 1 s in all, unless `scene` runs it for longer.
    fn simulate_with(builder: Builder, scene: impl FnOnce(&Simulation) -> Result<()>) -> Self {
        let simulation = builder.simulate(0).unwrap();
        Self::record(&simulation, || {
            scene(&simulation)?;
            Ok(simulation.run_until(at(1000))?)
        })
    }

    fn record(runtime: &Handle, scene: impl FnOnce() -> Result<()>) -> Self {
        let case = Self::new();
        let recording = Recorder::to_file(case.0.path().join("trace")).start(runtime).unwrap();
        scene().unwrap();
        recording.finish().unwrap();
        case
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).unwrap()
    }

    fn write(&self, name: &str, bytes: &[u8]) {
        fs::write(self.0.path().join(name), bytes).unwrap();
    }

    fn jazz(&self, words: &str) -> Output {
        let mut jazz = Command::new(env!("CARGO_BIN_EXE_jazz"));
        jazz.args(words.split(' ')).current_dir(self.0.path()).output().unwrap()
    }

    #[track_caller]
    fn run(&self, words: &str) -> String {
        stdout(self.jazz(words))
    }

    #[track_caller]
    fn refusal(&self, words: &str) -> String {
        let Output { status, stdout, stderr } = self.jazz(words);
        assert!(matches!(status.code(), Some(1 | 2)) && stdout.is_empty(), "{words}: {status}");
        String::from_utf8(stderr).unwrap()
    }

    /// Runs a script that is beside this file, and gives the JSON that it prints.
    #[track_caller]
    fn node(&self, script: &str, arguments: &[&str]) -> Value {
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/viewers").join(script);
        let mut node = Command::new("node");
        let output = node.arg(script).args(arguments).current_dir(self.0.path()).output().unwrap();
        serde_json::from_str(&stdout(output)).unwrap()
    }

    /// The explanation as JSON, once it has been found to add up.
    #[track_caller]
    fn why(&self, words: &str) -> Value {
        let why: Value = serde_json::from_str(&self.run(&format!("why --json {words}"))).unwrap();
        let hops = why["hops"].as_array().unwrap().iter().map(|hop| sum(&hop["parts"]));
        let totals = why["totals_ns"].as_object().unwrap().values().flat_map(Value::as_u64);
        assert_eq!([hops.sum::<u64>(), totals.sum()], [why["whole_ns"].as_u64().unwrap(); 2]);
        why
    }
}

#[track_caller]
fn stdout(Output { status, stdout, stderr }: Output) -> String {
    assert!(status.success(), "{}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

fn sum(parts: &Value) -> u64 {
    let each = parts.as_array().unwrap().iter().map(|part| {
        let nanos = part["ns"].as_u64().unwrap();
        assert!([0, nanos].contains(&sum(&part["meanwhile"])), "{part}");
        nanos
    });
    each.sum()
}

/// In milliseconds, as `hop: 3 part (2 meanwhile, 1 meanwhile), 1 part; hop: ...`.
fn outline(why: &Value) -> String {
    fn list(parts: &Value) -> String {
        let each = parts.as_array().unwrap().iter().map(|part| {
            let (millis, text) =
                (part["ns"].as_f64().unwrap() / 1e6, part["text"].as_str().unwrap());
            match list(&part["meanwhile"]) {
                only if only.is_empty() || only == format!("{millis} running") => {
                    format!("{millis} {text}")
                }
                meanwhile => format!("{millis} {text} ({meanwhile})"),
            }
        });
        each.collect::<Vec<_>>().join(", ")
    }
    let hops = why["hops"].as_array().unwrap().iter();
    let hops =
        hops.map(|hop| format!("{}: {}", hop["thread"].as_str().unwrap(), list(&hop["parts"])));
    hops.collect::<Vec<_>>().join("; ").replace('"', "")
}

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn at(millis: u64) -> Time {
    Time::ZERO + ms(millis)
}

/// A thread that computes for as many milliseconds as each message says, and then passes it on.
fn stage(thread: ThreadBuilder<u64>, next: Option<Port<u64>>) -> Result<Port<u64>> {
    let thread = thread.spawn_fn(next, async |next, cost, _| {
        time::work(ms(cost)).await;
        if let Some(next) = next {
            next.send(cost).await?;
        }
        Ok(Flow::Continue)
    });
    Ok(thread?.port())
}

async fn hold(lock: Arc<Mutex<()>>, work: impl Future<Output = ()>) {
    let _guard = lock.lock().await;
    work.await;
}

/// A message with the label and a thread with the name `text` miss by 3 ms, behind a lock and a rival.
fn troubled(text: &'static str) -> Case {
    Case::simulate(|sim| {
        let lock = Arc::new(Mutex::new(()).named("table"));
        sim.task("logger").spawn(hold(lock.clone(), time::work(ms(5))))?;
        let show = sim.thread(text).spawn_fn(lock, async |lock, _: u64, _| {
            hold(lock.clone(), time::work(ms(1))).await;
            Ok(Flow::Continue)
        })?;
        let decode = stage(sim.thread("decode"), Some(show.port()))?;
        decode.send(2).release(at(1)).deadline(at(7)).label(text).try_now()?;
        sim.run_until(at(2))?;
        sim.task("audio").priority(1).spawn(time::work(ms(2)))?;
        Ok(())
    })
}
