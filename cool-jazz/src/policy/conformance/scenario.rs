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

pub(super) struct Scenario {
    pub(super) name: &'static str,
    /// What a task may do after each stretch of computing.
    actions: &'static [Action],
    /// What may be done to it.
    interventions: &'static [Intervention],
}

#[derive(Clone, Copy)]
enum Action {
    Compute,
    Sleep,
    Yield,
    Send,
    Call,
    Lock,
    Spawn,
}

#[derive(Clone, Copy)]
enum Intervention {
    Confine,
    Suspend,
    Reprioritise,
    Terminate,
    Resize,
    Tell,
}

pub(super) const SCENARIOS: &[Scenario] = {
    use self::{Action::*, Intervention::*};
    &[
        Scenario { name: "threads compute", actions: &[Compute], interventions: &[] },
        Scenario { name: "threads sleep and yield", actions: &[Sleep, Yield], interventions: &[] },
        Scenario {
            name: "threads send messages",
            actions: &[Send, Send, Sleep],
            interventions: &[],
        },
        Scenario {
            name: "threads wait for others",
            actions: &[Call, Lock, Spawn, Sleep],
            interventions: &[],
        },
        Scenario {
            name: "threads are confined to processors",
            actions: &[Sleep],
            interventions: &[Confine],
        },
        Scenario {
            name: "threads are suspended",
            actions: &[Sleep, Compute],
            interventions: &[Suspend],
        },
        Scenario {
            name: "priorities and weights change",
            actions: &[Sleep],
            interventions: &[Reprioritise],
        },
        Scenario {
            name: "threads are terminated",
            actions: &[Sleep, Lock],
            interventions: &[Terminate],
        },
        Scenario {
            name: "processors come and go",
            actions: &[Sleep, Compute],
            interventions: &[Resize],
        },
        Scenario {
            name: "everything happens at once",
            actions: &[Compute, Sleep, Yield, Send, Call, Lock, Spawn],
            interventions: &[Confine, Suspend, Reprioritise, Terminate, Resize, Tell],
        },
    ]
};

impl Scenario {
    pub(super) fn run(&self, sim: &Simulation, seed: u64, configure: Configure<'_>) -> Result<()> {
        let mut rng = WorkloadRng(seed);
        let server = sim.thread("server").capacity(2).spawn(TestServer).ok().map(|it| it.port());
        let fixtures = Fixtures { server, lock: Arc::default() };
        for _ in 0..WAVES {
            let spawn = |_| self.spawn(sim, &mut rng, &fixtures, configure);
            let tasks: Vec<_> = (0..TASKS).filter_map(spawn).collect();
            if tasks.is_empty() {
                return Err("the policy refused every task".into());
            }
            for _ in 0..if self.interventions.is_empty() { 0 } else { INTERVENTIONS } {
                sim.run_until(rng.span())?;
                let task = &tasks[rng.below(tasks.len() as u64) as usize];
                rng.among(self.interventions).apply(sim, task, &mut rng)?;
            }
            tasks.iter().for_each(|task| task.control().resume());
            // A task fails only by being terminated.
            tasks.into_iter().try_for_each(|task| sim.block_on(task).map(drop))?;
        }
        drop(fixtures);
        Ok(sim.run_until(Time::NEVER)?)
    }

    fn spawn(
        &self,
        sim: &Simulation,
        rng: &mut WorkloadRng,
        fixtures: &Fixtures,
        configure: Configure<'_>,
    ) -> Option<JoinHandle<()>> {
        let deadline = if rng.below(2) == 0 { sim.now() + 10 * rng.span() } else { Time::NEVER };
        let task = sim.task("task").deadline(deadline).cost(rng.span());
        let task = task.priority(rng.priority()).weight(rng.weight());
        let (actions, fixtures, mut own) =
            (self.actions, fixtures.clone(), WorkloadRng(rng.below(u64::MAX)));
        let life = async move {
            for _ in 0..ROUNDS {
                time::work(own.span()).await;
                own.among(actions).perform(&fixtures, &mut own).await;
            }
        };
        configure(task, rng.below(u64::MAX)).spawn(life).ok()
    }
}

#[derive(Clone)]
struct Fixtures {
    /// `None` if the policy has refused it.
    server: Option<Port<TestRequest>>,
    lock: Arc<Mutex<()>>,
}

impl Action {
    async fn perform(self, fixtures: &Fixtures, rng: &mut WorkloadRng) {
        let (span, priority) = (rng.span(), rng.priority());
        match (self, &fixtures.server) {
            (Action::Sleep, _) => time::sleep(span).await,
            (Action::Yield, _) => yield_now().await,
            (Action::Send, Some(server)) => {
                drop(server.send((span, None)).priority(priority).deadline(3 * span).await);
            }
            (Action::Call, Some(server)) => drop(server.call(|reply| (span, Some(reply))).await),
            (Action::Lock, _) => {
                let _held = fixtures.lock.lock().await;
                time::work(span).await;
            }
            (Action::Spawn, _) => {
                if let Ok(child) = crate::spawn(time::work(span)) {
                    drop(child.await);
                }
            }
            _ => time::work(4 * span).await,
        }
    }
}

impl Intervention {
    fn apply(self, sim: &Simulation, task: &JoinHandle<()>, rng: &mut WorkloadRng) -> Result<()> {
        let control = task.control();
        match self {
            Intervention::Confine => control.set_affinity([rng.below(3) as usize]),
            Intervention::Suspend if rng.below(3) == 0 => control.resume(),
            Intervention::Suspend => control.suspend(),
            Intervention::Reprioritise if rng.below(2) == 0 => control.set_weight(rng.weight()),
            Intervention::Reprioritise => control.set_priority(rng.priority()),
            Intervention::Terminate => control.terminate(),
            Intervention::Resize => sim.set_processors(1 + rng.below(4) as usize)?,
            Intervention::Tell => sim.tell_policy(&TestServer),
        }
        Ok(())
    }
}

type TestRequest = (Duration, Option<Reply<()>>);

struct TestServer;

impl Handler for TestServer {
    type Message = TestRequest;

    async fn handle(
        &mut self,
        (cost, reply): TestRequest,
        _: &mut Context<TestRequest>,
    ) -> Result<Flow> {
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
