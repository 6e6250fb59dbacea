//! Runs a script's steps, as the threads of a simulation.

use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::task::Poll;
use std::time::Duration;

use cool_jazz::sync::{self, MutexGuard, Semaphore};
use cool_jazz::time::{self, Time};
use cool_jazz::{
    Constraint, Context, Flow, Handle, Handler, JoinHandle, Port, Reply, Result, StartError, scope,
    yield_now,
};

use super::script::{Job, Script, Step};
use super::settings::Settings;
use crate::trace::Nanos;

pub(super) type Ports = HashMap<(Option<usize>, usize), Port<Message>>;

/// A wait for another thread is given up after this, and ten times what it took. In another order than the
/// recorded one, two threads could wait for each other.
const PATIENCE: Duration = Duration::from_secs(1);
/// A background load that has run out of recorded work goes on in steps of this.
const BUSY_STEP: Duration = Duration::from_millis(10);

/// A job, and the way to answer it if it is a call.
pub(super) type Message = (usize, Option<Reply<()>>);

/// What the threads of one run share.
pub(super) struct Run {
    pub(super) script: Arc<Script>,
    pub(super) settings: Vec<Settings>,
    /// By sender and receiver. No sender stands for the outside.
    pub(super) ports: OnceLock<Ports>,
    /// The first refusal of a task.
    pub(super) refusal: OnceLock<StartError>,
    signals: Vec<Semaphore>,
    locks: Vec<sync::Mutex<()>>,
    replies: Mutex<HashMap<usize, Reply<()>>>,
    tasks: Mutex<HashMap<usize, JoinHandle<()>>>,
}

/// A scope that has been entered, and the flag that lets it finish.
type OpenScope = (Pin<Box<dyn Future<Output = ()> + Send>>, Arc<AtomicBool>);

/// One thread of the run.
pub(super) struct Performer {
    pub(super) run: Arc<Run>,
    id: usize,
    scopes: HashMap<usize, OpenScope>,
}

impl Run {
    pub(super) fn new(script: Arc<Script>, settings: Vec<Settings>) -> Run {
        let signals = (0..script.signals).map(|_| Semaphore::new(0)).collect();
        let locks = (0..script.locks).map(|_| sync::Mutex::new(())).collect();
        let (ports, refusal, replies, tasks) = Default::default();
        Run { script, settings, ports, refusal, signals, locks, replies, tasks }
    }

    pub(super) fn spawn(self: &Arc<Self>, runtime: &Handle, id: usize) {
        let (thread, mut performer) = (&self.script.threads[id], Performer::new(self, id));
        if !thread.is_task {
            return;
        }
        let (job, mut task) =
            (&self.script.jobs[thread.first], self.settings[id].task(runtime.task(&thread.name)));
        let constraint = self.constraint(job);
        let deadline = thread.due_after.map(|it| runtime.now() + Duration::from_nanos(it));
        task = deadline.or(constraint.deadline()).into_iter().fold(task, |it, at| it.deadline(at));
        task = constraint.priority().into_iter().fold(task, |it, priority| it.priority(priority));
        task = constraint.label().into_iter().fold(task, |it, label| it.label(label));
        match task.spawn(async move { performer.live().await }) {
            Ok(task) if thread.is_joined => _ = self.tasks.lock().unwrap().insert(id, task),
            Ok(_) => {}
            Err(refusal) => _ = self.refusal.set(refusal),
        }
    }

    pub(super) fn constraint(&self, job: &Job) -> Constraint {
        let priority = self.settings[job.thread].forced_priority.or(job.priority);
        let mut constraint =
            job.deadline.into_iter().fold(Constraint::NONE, |it, due| it.with_deadline(at(due)));
        constraint = priority.into_iter().fold(constraint, Constraint::with_priority);
        job.label.iter().fold(constraint, Constraint::with_label)
    }

    pub(super) fn port(&self, sender: Option<usize>, job: usize) -> Option<&Port<Message>> {
        self.ports.get()?.get(&(sender, self.script.jobs[job].thread))
    }
}

/// Gives a send or a call the recorded constraint of `$job`.
macro_rules! constrain {
    ($run:expr, $job:expr, $request:expr) => {{
        let (job, mut request) = (&$run.script.jobs[$job], $request.inherit_nothing());
        let constraint = $run.constraint(job);
        request = constraint.deadline().into_iter().fold(request, |it, due| it.deadline(due));
        request =
            constraint.priority().into_iter().fold(request, |it, priority| it.priority(priority));
        request = constraint.label().into_iter().fold(request, |it, label| it.label(label));
        job.release
            .into_iter()
            .fold(request, |it, release| it.release($crate::what_if::perform::at(release)))
    }};
}

pub(super) use constrain;

impl Performer {
    pub(super) fn new(run: &Arc<Run>, id: usize) -> Performer {
        Performer { run: run.clone(), id, scopes: HashMap::new() }
    }

    /// All of a task, or what another thread does before its first message.
    async fn live(&mut self) {
        let script = self.run.script.clone();
        let thread = &script.threads[self.id];
        self.perform(&script.jobs[thread.first].steps).await;
        if thread.is_task {
            self.keep_busy().await;
        }
    }

    async fn keep_busy(&mut self) {
        while self.is_busy() {
            time::work(BUSY_STEP).await;
            yield_now().await;
        }
    }

    fn is_busy(&self) -> bool {
        self.run.script.threads[self.id].busy_until.is_some_and(|end| time::now() < at(end))
    }

    async fn perform(&mut self, steps: &[Step]) {
        let run = self.run.clone();
        let (mut held, mut steps) =
            (Vec::<(usize, MutexGuard<'_, ()>)>::new(), steps.iter().peekable());
        let is_load = run.script.threads[self.id].busy_until.is_some();
        while let Some(&step) = steps.next().filter(|_| !is_load || self.is_busy()) {
            match step {
                Step::Compute(mut nanos) => {
                    // The seams between them are the recorded policy's.
                    while let Some(Step::Compute(more)) =
                        steps.next_if(|it| matches!(it, Step::Compute(_)))
                    {
                        nanos = nanos.saturating_add(*more);
                    }
                    if nanos > 0 {
                        time::work(run.settings[self.id].scale(nanos)).await;
                    }
                }
                Step::Yield => yield_now().await,
                Step::Send(job) => {
                    if let Some(port) = run.port(Some(self.id), job) {
                        // A thread that the replay has ended takes no more.
                        let _ = constrain!(run, job, port.send((job, None))).await;
                    }
                }
                Step::Call(job) => {
                    if let Some(port) = run.port(Some(self.id), job) {
                        let _ = constrain!(run, job, port.call(|reply| (job, Some(reply)))).await;
                    }
                }
                Step::Reply(job) => self.reply(job),
                Step::Spawn(id) => Handle::current().into_iter().for_each(|it| run.spawn(&it, id)),
                Step::Join(id) => {
                    let task = run.tasks.lock().unwrap().remove(&id);
                    if let Some(task) = task {
                        let _ = task.await;
                    }
                }
                Step::Wait { to, .. } => time::sleep(at(to)).await,
                Step::Delay(nanos) => time::sleep(Duration::from_nanos(nanos)).await,
                Step::Signal(signal) => run.signals[signal].post(),
                Step::Await(signal, took) => {
                    _ = time::timeout(patience(took), run.signals[signal].wait()).await
                }
                Step::Lock(lock) => {
                    held.extend(run.locks[lock].try_lock().map(|guard| (lock, guard)))
                }
                Step::Unlock(lock) => held.retain(|it| it.0 != lock),
                Step::Pass(lock, took) => {
                    _ = time::timeout(patience(took), run.locks[lock].lock()).await
                }
                Step::Enter(job) => self.enter(job).await,
                Step::Leave(job) => {
                    if let Some((scope, is_over)) =
                        self.scopes.remove(&job).filter(|_| run.script.jobs[job].is_finished)
                    {
                        is_over.store(true, Relaxed);
                        scope.await;
                    }
                }
            }
        }
    }

    async fn enter(&mut self, job: usize) {
        let is_over = Arc::new(AtomicBool::new(false));
        let seen = is_over.clone();
        let inside =
            poll_fn(move |_| if seen.load(Relaxed) { Poll::Ready(()) } else { Poll::Pending });
        let mut open = Box::pin(scope(self.run.constraint(&self.run.script.jobs[job]), inside));
        let _ = poll_once(open.as_mut()).await;
        self.scopes.insert(job, (open, is_over));
    }

    fn reply(&self, job: usize) {
        let reply = self.run.replies.lock().unwrap().remove(&job);
        reply.into_iter().for_each(|reply| reply.send(()));
    }
}

impl Handler for Performer {
    type Message = Message;

    async fn start(&mut self, _: &mut Context<Message>) -> Result<()> {
        let thread = &self.run.script.threads[self.id];
        if !self.run.script.jobs[thread.first].steps.is_empty() {
            time::sleep(at(thread.start)).await;
            self.live().await;
        }
        Ok(())
    }

    async fn handle(&mut self, message: Message, cx: &mut Context<Message>) -> Result<Flow> {
        let (script, mut next) = (self.run.script.clone(), Some(message));
        while let Some((index, reply)) = next.take() {
            let job = &script.jobs[index];
            self.run.replies.lock().unwrap().extend(reply.map(|reply| (index, reply)));
            self.perform(&job.steps).await;
            if !job.is_answered {
                self.reply(index);
            }
            if !job.after.iter().all(|step| matches!(step, Step::Compute(..1000))) {
                // Asking for the next finishes this one.
                next = poll_once(std::pin::pin!(cx.receive())).await.flatten();
                self.perform(&job.after).await;
            }
            if !job.is_finished {
                self.keep_busy().await;
            }
        }
        Ok(Flow::Continue)
    }
}

async fn poll_once<F: Future + ?Sized>(mut future: Pin<&mut F>) -> Option<F::Output> {
    match poll_fn(|cx| Poll::Ready(future.as_mut().poll(cx))).await {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    }
}

fn patience(took: Nanos) -> Duration {
    PATIENCE + Duration::from_nanos(took) * 10
}

pub(super) fn at(nanos: Nanos) -> Time {
    Time::from_nanos(nanos)
}
