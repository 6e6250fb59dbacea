//! The workloads. Each has a few things happen, so that a failure says what brought it on.

use std::sync::Arc;
use std::time::Duration;

use super::Configure;
use crate::sync::Mutex;
use crate::time::{self, Time};
use crate::{Context, Flow, Handler, JoinHandle, Port, Reply, Result, Simulation, yield_now};

/// Later waves reuse the indexes of threads that have ended.
const WAVES: usize = 2;
const TASKS: usize = 6;
const ROUNDS: usize = 4;
const INTERVENTIONS: usize = 12;

pub(super) struct Scene {
    pub(super) name: &'static str,
    /// What a task may do after each stretch of computing.
    deeds: &'static [Deed],
    /// What may be done to it.
    blows: &'static [Blow],
}

#[derive(Clone, Copy)]
enum Deed {
    Compute,
    Sleep,
    Yield,
    Send,
    Call,
    Lock,
    Spawn,
}

#[derive(Clone, Copy)]
enum Blow {
    Confine,
    Suspend,
    Reprioritise,
    Terminate,
    Resize,
    Tell,
}

pub(super) const SCENES: &[Scene] = {
    use self::{Blow::*, Deed::*};
    &[
        Scene { name: "threads compute", deeds: &[Compute], blows: &[] },
        Scene { name: "threads sleep and yield", deeds: &[Sleep, Yield], blows: &[] },
        Scene { name: "threads send messages", deeds: &[Send, Send, Sleep], blows: &[] },
        Scene { name: "threads wait for others", deeds: &[Call, Lock, Spawn, Sleep], blows: &[] },
        Scene { name: "threads are confined to processors", deeds: &[Sleep], blows: &[Confine] },
        Scene { name: "threads are suspended", deeds: &[Sleep, Compute], blows: &[Suspend] },
        Scene { name: "priorities and weights change", deeds: &[Sleep], blows: &[Reprioritise] },
        Scene { name: "threads are terminated", deeds: &[Sleep, Lock], blows: &[Terminate] },
        Scene { name: "processors come and go", deeds: &[Sleep, Compute], blows: &[Resize] },
        Scene {
            name: "everything happens at once",
            deeds: &[Compute, Sleep, Yield, Send, Call, Lock, Spawn],
            blows: &[Confine, Suspend, Reprioritise, Terminate, Resize, Tell],
        },
    ]
};

impl Scene {
    pub(super) fn play(&self, sim: &Simulation, seed: u64, configure: Configure<'_>) -> Result<()> {
        let mut rng = WorkloadRng(seed);
        let server = sim.thread("server").capacity(2).spawn(Server).ok().map(|it| it.port());
        let props = Props { server, lock: Arc::default() };
        for _ in 0..WAVES {
            let spawn = |_| self.spawn(sim, &mut rng, &props, configure);
            let tasks: Vec<_> = (0..TASKS).filter_map(spawn).collect();
            if tasks.is_empty() {
                return Err("the policy refused every task".into());
            }
            for _ in 0..if self.blows.is_empty() { 0 } else { INTERVENTIONS } {
                sim.run_until(rng.span())?;
                let task = &tasks[rng.below(tasks.len() as u64) as usize];
                rng.among(self.blows).deal(sim, task, &mut rng)?;
            }
            tasks.iter().for_each(|task| task.control().resume());
            // A task fails only by being terminated.
            tasks.into_iter().try_for_each(|task| sim.block_on(task).map(drop))?;
        }
        drop(props);
        Ok(sim.run_until(Time::NEVER)?)
    }

    fn spawn(
        &self,
        sim: &Simulation,
        rng: &mut WorkloadRng,
        props: &Props,
        configure: Configure<'_>,
    ) -> Option<JoinHandle<()>> {
        let deadline = if rng.below(2) == 0 { sim.now() + 10 * rng.span() } else { Time::NEVER };
        let task = sim.task("task").deadline(deadline).cost(rng.span());
        let task = task.priority(rng.priority()).weight(rng.weight());
        let (deeds, props, mut own) = (self.deeds, props.clone(), WorkloadRng(rng.below(u64::MAX)));
        let life = async move {
            for _ in 0..ROUNDS {
                time::work(own.span()).await;
                own.among(deeds).perform(&props, &mut own).await;
            }
        };
        configure(task, rng.below(u64::MAX)).spawn(life).ok()
    }
}

#[derive(Clone)]
struct Props {
    /// `None` if the policy has refused it.
    server: Option<Port<Request>>,
    lock: Arc<Mutex<()>>,
}

impl Deed {
    async fn perform(self, props: &Props, rng: &mut WorkloadRng) {
        let (span, priority) = (rng.span(), rng.priority());
        match (self, &props.server) {
            (Deed::Sleep, _) => time::sleep(span).await,
            (Deed::Yield, _) => yield_now().await,
            (Deed::Send, Some(server)) => {
                drop(server.send((span, None)).priority(priority).deadline(3 * span).await);
            }
            (Deed::Call, Some(server)) => drop(server.call(|reply| (span, Some(reply))).await),
            (Deed::Lock, _) => {
                let _held = props.lock.lock().await;
                time::work(span).await;
            }
            (Deed::Spawn, _) => {
                if let Ok(child) = crate::spawn(time::work(span)) {
                    drop(child.await);
                }
            }
            _ => time::work(4 * span).await,
        }
    }
}

impl Blow {
    fn deal(self, sim: &Simulation, task: &JoinHandle<()>, rng: &mut WorkloadRng) -> Result<()> {
        let control = task.control();
        match self {
            Blow::Confine => control.set_affinity([rng.below(3) as usize]),
            Blow::Suspend if rng.below(3) == 0 => control.resume(),
            Blow::Suspend => control.suspend(),
            Blow::Reprioritise if rng.below(2) == 0 => control.set_weight(rng.weight()),
            Blow::Reprioritise => control.set_priority(rng.priority()),
            Blow::Terminate => control.terminate(),
            Blow::Resize => sim.set_processors(1 + rng.below(4) as usize)?,
            Blow::Tell => sim.tell_policy(&Server),
        }
        Ok(())
    }
}

type Request = (Duration, Option<Reply<()>>);

struct Server;

impl Handler for Server {
    type Message = Request;

    async fn handle(&mut self, (cost, reply): Request, _: &mut Context<Request>) -> Result<Flow> {
        time::work(cost).await;
        reply.into_iter().for_each(|reply| reply.send(()));
        Ok(Flow::Continue)
    }
}

struct WorkloadRng(u64);

impl WorkloadRng {
    fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(0x9e37_79b9_7f4a_7c15);
        (self.0 >> 24) % bound
    }

    fn among<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    /// Coarse, so that things often happen at the same instant.
    fn span(&mut self) -> Duration {
        Duration::from_micros(250 * (1 + self.below(12)))
    }

    fn priority(&mut self) -> i32 {
        self.among(&[0, 0, 0, 1, 1, 2, -1, i32::MIN, i32::MAX])
    }

    fn weight(&mut self) -> u32 {
        self.among(&[1, 1, 1, 2, 3, 10, 1000, u32::MAX])
    }
}
