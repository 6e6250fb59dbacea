//! Starting and ending a runtime's kernel threads. Nothing here is on the dispatch path.

mod career;

use std::collections::BTreeSet;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use cool_jazz_io_reactor::host::Lookout;
use sched_policies::Time;

use self::career::{be_activation, be_aide};
use super::activation::Activation;
use super::{Crew, lookout, upcall, watchdog};
use crate::critical;
use crate::domain::{Shared, current};
use crate::driver::home::no_more_homes;
use crate::error::{StartError, list_threads};
use crate::platform::{self, kernel_thread, signal};
use crate::scheduler::Host;
use crate::stack::STACK_SIZE;
use crate::trace;

/// How often a shutdown that has to wait stands in for the aides.
const STAND_IN: Duration = Duration::from_millis(10);

/// How long the end of a runtime waits for handlers before it names them.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Staff {
    book: Mutex<Book>,
    changed: Condvar,
}

#[derive(Default)]
pub(crate) struct Book {
    /// The hosts that have a kernel thread, and those of them that are not yet set up.
    in_use: BTreeSet<usize>,
    starting: BTreeSet<usize>,
    /// The watchdog and the lookout, as far as they are running.
    aides: usize,
    kernel_threads: Vec<JoinHandle<()>>,
    pub(crate) refusals: Refusals,
}

/// What the system has refused any activation, and why.
#[derive(Clone, Default)]
pub(crate) struct Refusals {
    pub(crate) preemption: Option<String>,
    pub(crate) pinning: Option<String>,
    pub(crate) kernel_priority: Option<String>,
}

impl Staff {
    pub(crate) fn book(&self) -> MutexGuard<'_, Book> {
        self.book.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// False if `until` came first.
    fn wait(&self, until: Time, mut is_done: impl FnMut(&Book) -> bool) -> bool {
        let waited =
            self.changed
                .wait_timeout_while(self.book(), until - platform::now(), |book| !is_done(book));
        !waited.unwrap_or_else(PoisonError::into_inner).1.timed_out()
    }

    fn amend(&self, change: impl FnOnce(&mut Book)) {
        change(&mut self.book());
        self.changed.notify_all();
    }
}

impl Book {
    pub(crate) fn homes(&self, crew: &Crew) -> usize {
        self.in_use.range(crew.settings.most_workers..).count()
    }

    /// `body` runs once the book is unlocked, so whatever priority it takes is not overwritten.
    fn spawn(
        &mut self,
        shared: &Arc<Shared>,
        name: String,
        body: impl FnOnce(Arc<Shared>) + Send + 'static,
    ) -> io::Result<()> {
        self.kernel_threads.retain(|kernel_thread| !kernel_thread.is_finished());
        let priority = shared.crew().and_then(|crew| crew.settings.kernel_priority);
        let builder = std::thread::Builder::new().name(name).stack_size(STACK_SIZE);
        let shared = shared.clone();
        let kernel_thread = builder.spawn(move || {
            drop(shared.crew().map(|crew| crew.staff.book()));
            body(shared);
        })?;
        priority.inspect(|&priority| raise_above_processors(&kernel_thread, priority));
        self.kernel_threads.push(kernel_thread);
        Ok(())
    }
}

/// A new kernel thread inherits no priority, and would get no CPU to raise itself while the
/// processors compute. An aide stays above them, and an activation comes down as it sets up.
fn raise_above_processors(kernel_thread: &JoinHandle<()>, priority: u8) {
    let Some(tid) = kernel_thread::tid_of(kernel_thread) else { return };
    // An activation meets a refusal again, and reports it.
    let _ = kernel_thread::set_real_time_priority(tid, priority.saturating_add(1))
        .or_else(|_| kernel_thread::set_real_time_priority(tid, priority));
}

/// Starts a new runtime's kernel threads, and waits until they are set up.
pub(crate) fn start(
    shared: &Arc<Shared>,
    crew: &Crew,
    processors: usize,
) -> Result<(), StartError> {
    if let Some(signal) = crew.settings.signal {
        let installed = signal::install(signal, upcall::on_signal);
        installed.map_err(|error| StartError::system("handle the preemption signal", error))?;
    }
    for _ in 0..processors {
        start_activation(shared, crew, false)
            .map_err(|e| StartError::system("start a processor", e))?;
    }
    crew.staff.wait(Time::NEVER, |book| book.starting.is_empty());
    let mut book = crew.staff.book();
    let started = book.spawn(shared, "jazz-watchdog".into(), |it| be_aide(&it, watchdog::run));
    started.map_err(|error| StartError::system("start the watchdog", error))?;
    book.aides += 1;
    drop(book);
    // The watchdog tries again for any that cannot be made now.
    let _ = make_spares(shared, crew, processors);
    crew.staff.wait(Time::NEVER, |book| book.starting.is_empty());
    Ok(())
}

/// Tells every kernel thread to end after its present step, and waits for that until `until`.
/// The caller itself, if it is one of them, is not waited for. False if time ran out.
pub(crate) fn stop(shared: &Arc<Shared>, crew: &Crew, until: Time) -> bool {
    shared.lock().begin_shutdown();
    crew.stop();
    shared.lock().wake_all_sleeps();
    let (mut book, here) = (crew.staff.book(), std::thread::current().id());
    let own = book.kernel_threads.extract_if(.., |it| it.thread().id() == here).count();
    drop(book);
    let is_empty = |book: &Book| book.in_use.len() + book.aides <= own;
    let mut report_at = platform::now() + PATIENCE;
    let is_done = loop {
        let is_done = crew.staff.wait(until.min(platform::now() + STAND_IN), is_empty);
        // The aides have stopped, and a step may be blocking on a descriptor or a notifier.
        lookout::evict(crew);
        crew.relay.run();
        if is_done || platform::now() >= until {
            break is_done;
        }
        if platform::now() >= report_at {
            report_at = Time::NEVER;
            report_wait(shared);
        }
    };
    let kernel_threads = std::mem::take(&mut crew.staff.book().kernel_threads);
    for kernel_thread in kernel_threads.into_iter().filter(|_| is_done) {
        // One panics only on a broken internal rule, which the panic hook has reported.
        drop(kernel_thread.join());
    }
    is_done
}

fn report_wait(shared: &Shared) {
    let threads = shared.lock().hosted_threads(shared.current_thread());
    let fault = match threads.is_empty() {
        true => "a destructor or a hook returns".to_owned(),
        false => format!("these get to an await or return: {}", list_threads(&threads)),
    };
    shared.tracer.in_scope(|| trace::report(format!("the runtime cannot end until {fault}")));
}

/// Starts the lookout, unless that has been done or the runtime has shut down.
pub(super) fn start_lookout(shared: &Arc<Shared>, crew: &Crew) -> io::Result<()> {
    critical::run(|| {
        let mut book = crew.staff.book();
        if crew.lookout.get().is_none() && !crew.is_stopping() {
            let post = Lookout::new(&crew.reactor)?;
            book.spawn(shared, "jazz-lookout".into(), |it| be_aide(&it, lookout::run))?;
            book.aides += 1;
            crew.lookout.get_or_init(|| post);
        }
        Ok(())
    })
}

pub(in crate::driver) fn start_home(shared: &Arc<Shared>, crew: &Crew) -> Result<Host, StartError> {
    // A home whose last thread has ended still counts until its kernel thread has.
    let own = current::with_activation(|me| me.map(|me| me.activation.host.index()));
    let is_leaving =
        |&index: &usize| Some(index) != own && crew.activation(Host::new(index)).is_dismissed();
    crew.staff.wait(Time::NEVER, |book| {
        let mut homes = book.in_use.range(crew.settings.most_workers..);
        book.homes(crew) < crew.settings.most_homes || !homes.any(is_leaving)
    });
    match start_activation(shared, crew, true) {
        Ok(Some(host)) => {
            crew.staff.wait(Time::NEVER, |book| !book.starting.contains(&host.index()));
            Ok(host)
        }
        Ok(None) if crew.is_stopping() => Err(StartError::shut_down()),
        Ok(None) => Err(no_more_homes(crew.settings.most_homes)),
        Err(error) => Err(StartError::system("start a home", error)),
    }
}

/// Starts workers until enough are spare or on their way, or the cap is reached.
pub(super) fn make_spares(shared: &Arc<Shared>, crew: &Crew, processors: usize) -> io::Result<()> {
    let is_short = || {
        let starting = crew.staff.book().starting.range(..crew.settings.most_workers).count();
        let enough = wanted_spares(processors);
        crew.spare_count() + starting < enough || crew.workers.load(Relaxed) < processors + enough
    };
    while is_short() && start_activation(shared, crew, false)?.is_some() {}
    Ok(())
}

/// Whether `spare`, which has long been unused, is not needed and has left the spares.
pub(super) fn retire(shared: &Shared, crew: &Crew, spare: &Activation) -> bool {
    // The lock keeps spares that time out together from all going.
    let locked = shared.lock();
    crew.spare_count() > wanted_spares(locked.processors()) && crew.remove_spare(spare)
}

/// Each processor can be preempted at once, and a second time while more are being made.
fn wanted_spares(processors: usize) -> usize {
    processors + 2
}

/// `None` at the cap, or after the shutdown.
fn start_activation(shared: &Arc<Shared>, crew: &Crew, is_home: bool) -> io::Result<Option<Host>> {
    let (workers, homes) = (crew.settings.most_workers, crew.settings.most_homes);
    let mut hosts = if is_home { workers..workers + homes } else { 0..workers };
    critical::run(|| {
        let mut book = crew.staff.book();
        let index =
            hosts.find(|index| !book.in_use.contains(index)).filter(|_| !crew.is_stopping());
        let Some(index) = index else { return Ok(None) };
        let activation = crew.activation_for(Host::new(index));
        let name = if is_home {
            format!("jazz-home-{}", index - workers)
        } else {
            format!("jazz-{index}")
        };
        let started = book.spawn(shared, name, |it| be_activation(it, activation));
        crew.counts.failed_starts.fetch_add(started.is_err().into(), Relaxed);
        started?;
        book.in_use.insert(index);
        book.starting.insert(index);
        crew.workers.fetch_add(usize::from(!is_home), Relaxed);
        Ok(Some(Host::new(index)))
    })
}
