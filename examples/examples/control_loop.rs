//! A 1 kHz control loop on one processor, beside vision frames that compute for 20 ms and a serial
//! library that blocks: `cargo run --release --example control_loop`.

use std::time::Duration;

use cool_jazz::mailbox::Overflow;
use cool_jazz::sync::watch;
use cool_jazz::time::{self, Tick, Time};
use cool_jazz::{Context, Flow, Handle, Handler, Port, Result, Runtime, blocking};

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Stands for a vendor's library, whose calls sleep until the device has answered.
fn write_to_serial(_position: f64) -> std::io::Result<()> {
    std::thread::sleep(ms(3));
    Ok(())
}

struct Controller {
    target: watch::Receiver<f64>,
    motor: Port<f64>,
    position: f64,
    steps: u64,
    skipped: u64,
}

impl Handler for Controller {
    type Message = Tick;

    async fn handle(&mut self, tick: Tick, _: &mut Context<Tick>) -> Result<Flow> {
        self.position += 0.1 * (self.target.get() - self.position);
        self.motor.send(self.position).try_now()?;
        self.steps += 1;
        self.skipped += tick.skipped();
        Ok(Flow::Continue)
    }
}

async fn run(runtime: &Handle, end: Time) -> Result<Controller> {
    // The line is slower than the loop, so only the latest command is kept.
    let serial = runtime.thread("serial").priority(1).capacity(1).overflow(Overflow::DropOldest);
    let serial = serial.spawn_fn((), async |(), position, _| {
        blocking(|| write_to_serial(position))?;
        Ok(Flow::Continue)
    })?;

    let (detection, target) = watch::channel(0.0);
    let vision = runtime.thread("vision").spawn_fn(detection, async |detection, (), _| {
        // Real code needs no await here in order to be preempted.
        time::work(ms(20)).await;
        detection.send(1.0);
        Ok(Flow::Continue)
    })?;

    let controller =
        Controller { target, motor: serial.port(), position: 0.0, steps: 0, skipped: 0 };
    let control = runtime.thread("control").priority(2).spawn(controller)?;
    vision.port().every(ms(33), |_| ()).start()?;
    control.port().every(ms(1), |tick| tick).start()?;

    time::sleep(end).await;
    let controller = control.join().await?;
    vision.join().await?;
    Ok(controller)
}

fn main() -> Result<()> {
    let runtime = Runtime::builder().processors(1).build()?;
    let Controller { steps, skipped, position, .. } =
        runtime.block_on(run(&runtime, runtime.now() + ms(2000)))?;
    println!("{steps} steps, {skipped} skipped; the arm is at {position:.3} of its way");
    Ok(())
}

#[test]
fn the_loop_keeps_every_step_only_with_preemption() -> Result<()> {
    let simulate = |has_preemption| {
        let sim = Runtime::builder().processors(1).preemption(has_preemption).simulate(0)?;
        sim.block_on(run(&sim, Time::ZERO + Duration::from_micros(95_500)))?
    };
    let (with, without) = (simulate(true)?, simulate(false)?);
    assert_eq!((with.steps, with.skipped), (95, 0));
    assert!(with.position > 0.98);
    // Each of two frames takes 20 ticks, of which the last is still handled.
    assert_eq!((without.steps, without.skipped), (57, 38));
    Ok(())
}
