//! Bound threads, whose state is built, used and dropped on one kernel thread.

use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::ThreadId;

use cool_jazz::{
    Context, Flow, Handle, LocalHandler, Reply, Result, Runtime, Stop, ThreadHandle, blocking, time,
};

use crate::support::{Log, Outcome, at, ms, real, sim};
use crate::worlds::{eventually, everywhere, everywhere_with, kernel_thread};

enum Command {
    Sleep,
    Work(u64),
    Run(Box<dyn FnOnce() -> Result<Flow> + Send>),
    Hang(Reply<()>),
}

fn run(code: impl FnOnce() -> Result<Flow> + Send + 'static) -> Command {
    Command::Run(Box::new(code))
}

/// Notes each step of its life, with a mark if that is away from where it was built.
struct Device {
    home: Rc<ThreadId>,
    log: Log,
}

impl Device {
    fn spawn(runtime: &Handle, log: &Log) -> Result<ThreadHandle<Command, ()>> {
        let (log, spawner) = (log.clone(), kernel_thread());
        Ok(runtime.thread("device").spawn_bound(move || {
            assert_ne!(kernel_thread(), spawner);
            Ok(Device { home: Rc::new(kernel_thread()), log })
        })?)
    }

    fn note(&self, step: &str) {
        self.log
            .note(format!("{step}{}", if kernel_thread() == *self.home { "" } else { ":away" }));
    }
}

impl LocalHandler for Device {
    type Message = Command;

    async fn start(&mut self, _: &mut Context<Command>) -> Result<()> {
        self.note("start");
        Ok(())
    }

    async fn handle(&mut self, command: Command, _: &mut Context<Command>) -> Result<Flow> {
        // The future is not `Send` either.
        let _across_awaits = self.home.clone();
        match command {
            Command::Sleep => time::sleep(ms(1)).await,
            Command::Work(millis) => time::work(ms(millis)).await,
            Command::Run(code) => return code().inspect(|_| self.note("ran")),
            Command::Hang(reply) => {
                reply.send(());
                std::future::pending().await
            }
        }
        self.note("handled");
        Ok(Flow::Continue)
    }

    async fn stop(&mut self, reason: Stop, _: &mut Context<Command>) -> Result<()> {
        time::sleep(ms(1)).await;
        self.note(&format!("{reason:?}"));
        Ok(())
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.note("dropped");
    }
}

#[test]
fn its_whole_life_is_on_one_kernel_thread_however_it_ends() -> Outcome {
    everywhere(async |runtime| {
        for (last, life, failure) in [
            (Command::Sleep, "handled Drained", None),
            (run(|| Ok(Flow::Stop)), "ran Stopped", None),
            (run(|| Err("unplugged".into())), "Failed", Some("failed: unplugged")),
            (run(|| panic!("on fire")), "", Some("panicked: on fire")),
        ] {
            let log = Log::default();
            let device = Device::spawn(runtime, &log)?;
            device.port().send(Command::Sleep).await?;
            device.port().send(last).await?;
            let outcome = device.join().await.err().map(|error| error.to_string());
            assert_eq!(outcome, failure.map(|how| format!("thread \"device\" {how}")));
            assert_eq!(log.take(), format!("start handled {life} dropped").replace("  ", " "));
        }
        Ok(())
    })
}

#[test]
fn a_shutdown_drops_its_state_at_home() -> Outcome {
    let (log, kept) = (Log::default(), Mutex::new(Vec::new()));
    everywhere(async |runtime| {
        let device = Device::spawn(runtime, &log)?;
        device.port().call(Command::Hang).await?;
        kept.lock().unwrap().push(device);
        Ok(())
    })?;
    assert_eq!(log.take(), ["start dropped"; 4].join(" "));
    for device in kept.into_inner().unwrap() {
        assert!(device.join().blocking().unwrap_err().is_cancelled());
    }
    Ok(())
}

#[test]
fn a_failure_to_build_reaches_the_joiner_and_closes_the_mailbox() -> Outcome {
    everywhere(async |runtime| {
        let failed = runtime.thread("device").spawn_bound::<Device, _>(|| Err("no card".into()))?;
        assert!(failed.port().call(Command::Hang).await.is_err());
        assert_eq!(failed.join().await.unwrap_err().into_error().to_string(), "no card");

        let panicked = runtime.thread("device").spawn_bound::<Device, _>(|| panic!("on fire"))?;
        assert!(panicked.join().await.unwrap_err().is_panic());
        Ok(())
    })
}

#[test]
fn it_takes_a_home_while_it_lives() -> Outcome {
    let builder = || Runtime::builder().max_homes(1);
    everywhere_with(builder, async |runtime| {
        let log = Log::default();
        for _ in 0..20 {
            let device = Device::spawn(runtime, &log)?;
            assert!(Device::spawn(runtime, &log).unwrap_err().to_string().contains("max_homes"));
            device.join().await?;
        }
        Ok(())
    })
}

#[test]
fn a_detached_one_ends_with_its_last_port_and_so_does_its_kernel_thread() -> Outcome {
    let runtime = real(1);
    let (report, reports) = mpsc::channel();
    let port = Device::spawn(&runtime, &runtime.log)?.port();
    let locate = run(move || {
        report.send(std::fs::canonicalize("/proc/thread-self")?)?;
        Ok(Flow::Continue)
    });
    port.send(locate).blocking()?;
    let task = reports.recv()?;
    assert!(task.exists());
    drop(port);
    eventually(|| !task.exists());
    assert_eq!(runtime.log.take(), "start ran Drained dropped");
    Ok(())
}

#[test]
fn it_is_scheduled_by_the_policy_like_any_thread() -> Outcome {
    let sim = sim();
    let device = Device::spawn(&sim, &sim.log)?;
    let other = sim.worker(sim.thread("other"), 2);
    sim.spawn(sim.job("idle", 1))?;
    device.port().send(Command::Work(5)).deadline(at(20)).try_now()?;
    other.send("urgent").release(at(1)).deadline(at(4)).try_now()?;
    assert_eq!(sim.run(), "start urgent@3 handled idle@8");
    Ok(())
}

#[test]
fn it_stays_at_home_when_it_is_preempted_or_blocks() -> Outcome {
    let runtime = real(1);
    let device = Device::spawn(&runtime, &runtime.log)?;
    let ((start, started), (answer, answers)) = (mpsc::channel(), mpsc::channel());
    let done = Arc::new(AtomicBool::new(false));
    let is_done = done.clone();
    let hog = run(move || {
        start.send(())?;
        while !is_done.load(SeqCst) {
            std::hint::spin_loop();
        }
        start.send(())?;
        blocking(|| answers.recv())?;
        start.send(())?;
        Ok(answers.recv().map(|()| Flow::Continue)?)
    });
    device.port().send(hog).blocking()?;
    started.recv()?;
    runtime.task("urgent").priority(1).spawn(async move { done.store(true, SeqCst) })?;
    for answer in [answer.clone(), answer] {
        started.recv()?;
        runtime.task("lax").priority(-1).spawn(async move { answer.send(()) })?;
    }
    device.join().blocking()?;
    assert_eq!(runtime.log.take(), "start ran Drained dropped");
    Ok(())
}
