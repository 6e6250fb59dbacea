//! `jazz top`, on a simulation that stands still.

use std::os::unix::net::UnixListener;
use std::process::Command;
use std::sync::Arc;

use cool_jazz::sync::Mutex;
use cool_jazz::thread::Restart;
use cool_jazz::trace::Monitor;
use cool_jazz::{Context, Flow, Handler, Result, Runtime, Simulation, time};

use crate::{Case, at, hold, ms, stage, stdout};

fn stuck(case: &Case) -> Result<(Simulation, Monitor)> {
    let sim = Runtime::builder().policy(cool_jazz::policy::PriorityEdf::new()).simulate(0)?;
    let monitor = Monitor::start(&sim, case.0.path().join("socket"))?;
    let (lock, worker) =
        (Arc::new(Mutex::new(()).named("table")), stage(sim.thread("worker").capacity(8), None)?);
    worker.send(2).deadline(at(1)).try_now()?;
    sim.task("hold\u{1b}[2J").spawn(hold(lock.clone(), time::work(ms(50))))?;
    sim.run_until(at(3))?;
    sim.task("audio").priority(5).deadline(at(10)).spawn(hold(lock, async {}))?;
    worker.send(1).try_now()?;
    sim.run_until(at(4))?;
    Ok((sim, monitor))
}

#[test]
fn it_shows_states_urgencies_mailboxes_misses_and_waits() -> Result<()> {
    let case = Case::new();
    let _running = stuck(&case)?;
    let text = case.run("top socket --interval 0.05");
    let (summary, table) = text.split_once('\n').unwrap();
    assert!(
        summary.ends_with("priority-edf, 1 processor, 3 threads: 1 handled, 1 missed, 0 dropped")
    );
    let expected = r#"THREAD         STATE    URGENCY                  MAILBOX   CPU  HANDLED  MISSED  DROPPED  WAIT p99  DONE p99  WAITS
worker         ready    priority 0                   1/8  0.0%        1       1        0      0 ns      2 ms
hold\u{1b}[2J  running  priority 5, due in 6 ms        -  0.0%        0       0        0         -         -
audio          waiting  priority 5, due in 6 ms        -  0.0%        0       0        0         -         -  mutex "table", held by "hold\u{1b}[2J"
"#;
    assert_eq!(table, expected);
    Ok(())
}

#[test]
fn a_pool_has_its_capacity_and_its_workers_have_no_limit() -> Result<()> {
    struct Idle;
    impl Handler for Idle {
        type Message = ();
        async fn handle(&mut self, (): (), _: &mut Context<()>) -> Result<Flow> {
            Ok(Flow::Continue)
        }
    }
    let (case, sim) = (Case::new(), Runtime::builder().simulate(0)?);
    let _monitor = Monitor::start(&sim, case.0.path().join("socket"))?;
    let _pool = sim.thread("pool").capacity(8).spawn_pool(2, Restart::times(1), || Ok(Idle))?;
    sim.run_until(at(1))?;
    let text = case.run("top socket --interval 0.05");
    let mailboxes: Vec<_> = text.split_whitespace().filter(|it| it.starts_with("0/")).collect();
    assert_eq!(mailboxes, ["0/∞", "0/∞", "0/8"], "{text}");
    Ok(())
}

#[test]
fn where_no_monitor_answers_it_says_so() {
    let case = Case::new();
    assert!(case.refusal("top socket").contains("socket: no program listens there"));
    let _mute = UnixListener::bind(case.0.path().join("socket")).unwrap();
    assert!(case.refusal("top socket").contains("does not answer"));
    assert!(case.refusal("top socket --interval 0").contains("from 0.05 to 3600"));
}

#[test]
#[ignore = "needs tmux"]
fn on_a_terminal_it_follows_the_program_sorts_and_quits() -> Result<()> {
    let case = Case::new();
    let (sim, monitor) = stuck(&case)?;
    let tmux = |words: &[&str]| {
        let mut tmux = Command::new("tmux");
        stdout(
            tmux.args(["-u", "-S", "tmux"])
                .args(words)
                .current_dir(case.0.path())
                .output()
                .unwrap(),
        )
    };
    let wait_for = |text: &str| {
        let screens = (0..600).map(|_| {
            std::thread::sleep(ms(50));
            tmux(&["capture-pane", "-p"])
        });
        screens.into_iter().find(|screen| screen.contains(text)).expect(text)
    };
    // The session ends by itself, even if the test fails.
    let top = format!(
        "timeout --foreground 60 '{}' top socket --interval 0.05; echo exit $?; sleep 5",
        env!("CARGO_BIN_EXE_jazz")
    );
    tmux(&["new-session", "-d", "-x", "130", "-y", "12", &top]);
    wait_for("mutex \"table\", held by");
    tmux(&["send-keys", "ss"]);
    assert!(wait_for("by urgency").lines().nth(4).unwrap().starts_with("worker"));
    sim.run_until(at(100))?;
    wait_for("2 missed");
    drop(monitor);
    wait_for("no program listens there");
    tmux(&["send-keys", "q"]);
    wait_for("exit 0");
    tmux(&["kill-server"]);
    Ok(())
}
