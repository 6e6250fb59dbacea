//! Starting and ending a runtime's kernel threads. Nothing here is on the dispatch path.

use std::collections::BTreeSet;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;

use cool_jazz_io_reactor::host::Lookout;
use sched_policies::Time;

use super::activation::Activation;
use super::{Crew, Me, lookout, processor, upcall, watchdog};
use crate::driver::home::no_more_homes;
use crate::driver::{critical, residents};
use crate::error::{StartError, contain};
use crate::scheduler::Host;
use crate::shared::{Shared, State, current};
use crate::stack::SignalStack;
use crate::sys::kernel_thread::{self, Cpus};
use crate::sys::{self, signal};

/// As much as a main thread has, because a handler's code may have been written for one.
const STACK_SIZE: usize = 8 << 20;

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
            self.changed.wait_timeout_while(self.book(), until - sys::now(), |book| !is_done(book));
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

    fn spawn(&mut self, name: String, body: impl FnOnce() + Send + 'static) -> io::Result<()> {
        self.kernel_threads.retain(|kernel_thread| !kernel_thread.is_finished());
        let builder = std::thread::Builder::new().name(name).stack_size(STACK_SIZE);
        self.kernel_threads.push(builder.spawn(body)?);
        Ok(())
    }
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
    let (mut book, for_watchdog) = (crew.staff.book(), shared.clone());
    let started = book.spawn("jazz-watchdog".into(), move || be_aide(&for_watchdog, watchdog::run));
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
    let (mut book, here) = (crew.staff.book(), std::thread::current().id());
    let own = book.kernel_threads.extract_if(.., |it| it.thread().id() == here).count();
    drop(book);
    let is_empty = |book: &Book| book.in_use.len() + book.aides <= own;
    let is_done = crew.staff.wait(until, is_empty);
    let kernel_threads = std::mem::take(&mut crew.staff.book().kernel_threads);
    for kernel_thread in kernel_threads.into_iter().filter(|_| is_done) {
        // One panics only on a broken internal rule, which the panic hook has reported.
        drop(kernel_thread.join());
    }
    lookout::evict(crew);
    is_done
}

/// Starts the lookout, unless that has been done or the runtime has shut down.
pub(super) fn start_lookout(shared: &Arc<Shared>, crew: &Crew) -> io::Result<()> {
    critical::run(|| {
        let mut book = crew.staff.book();
        if crew.lookout.get().is_none() && !crew.is_stopping() {
            let (post, shared) = (Lookout::new(&crew.reactor)?, shared.clone());
            book.spawn("jazz-lookout".into(), move || be_aide(&shared, lookout::run))?;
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
        let (shared, activation) = (shared.clone(), crew.activation_for(Host::new(index)));
        let name = if is_home {
            format!("jazz-home-{}", index - workers)
        } else {
            format!("jazz-{index}")
        };
        let started = book.spawn(name, move || be_activation(shared, activation));
        crew.counts.failed_starts.fetch_add(started.is_err().into(), Relaxed);
        started?;
        book.in_use.insert(index);
        book.starting.insert(index);
        crew.workers.fetch_add(usize::from(!is_home), Relaxed);
        Ok(Some(Host::new(index)))
    })
}

fn be_activation(shared: Arc<Shared>, activation: Arc<Activation>) {
    critical::enter();
    let signal_stack = SignalStack::install();
    let mut me = Me { shared, activation, cpus: None };
    let refusals = set_up(&mut me, signal_stack.as_ref().err());
    let (crew, host) = (me.crew(), me.activation.host);
    // A home is given a processor only when one of its threads is chosen.
    if !me.activation.is_home {
        let mut locked = me.shared.lock();
        let State { scheduler, roster, .. } = locked.state();
        roster.stand_by(scheduler, crew, &me.activation);
    }
    crew.staff.amend(|book| {
        book.starting.remove(&host.index());
        let all = &mut book.refusals;
        all.preemption = all.preemption.take().or(refusals.preemption);
        all.pinning = all.pinning.take().or(refusals.pinning);
        all.kernel_priority = all.kernel_priority.take().or(refusals.kernel_priority);
    });
    let _leaving = Leaving(crew, Some(&me.activation));
    me.shared.tracer.in_scope(|| {
        current::serve(&me, || {
            // Unwinding would lose a processor, and free what a suspended section still borrows.
            if catch_unwind(AssertUnwindSafe(|| processor::run(&me))).is_err() {
                std::process::abort();
            }
            me.activation.delete_timers();
            residents::evict_all();
            let mut locked = me.shared.lock();
            if locked.is_shut_down() {
                locked.cancel_all(|home| home == host);
            }
        });
    });
}

fn set_up(me: &mut Me, no_signal_stack: Option<&io::Error>) -> Refusals {
    let settings = &me.shared.crew().expect("only a real runtime has activations").settings;
    let text = |result: io::Result<()>| result.err().map(|error| error.to_string());
    let mut refusals = Refusals::default();
    // A home may have been started by a handler on a pinned processor, and has its CPUs.
    if let Some(cpus) = &settings.allowed_cpus {
        let _ = cpus.confine(kernel_thread::CALLER);
    }
    kernel_thread::remove_timer_slack();
    refusals.kernel_priority =
        settings.kernel_priority.and_then(|it| text(kernel_thread::set_real_time_priority(it)));
    if let Some(hook) = &settings.on_start {
        contain(hook);
    }
    me.cpus = Cpus::allowed();
    me.activation.adopt_caller(me.cpus.as_ref());
    refusals.pinning = settings.cpus.iter().find_map(|&cpu| {
        let refusal = text(Cpus::only(cpu).confine(kernel_thread::CALLER))?;
        Some(format!("CPU {cpu}: {refusal}"))
    });
    if let (Some(cpus), false) = (me.cpus, settings.cpus.is_empty()) {
        let _ = cpus.confine(kernel_thread::CALLER);
    }
    if let Some(signal) = settings.signal {
        signal::unblock(signal);
        refusals.preemption = match no_signal_stack {
            Some(error) => Some(format!("no signal stack: {error}")),
            None => {
                text(me.activation.create_timers(signal)).map(|error| format!("no timer: {error}"))
            }
        };
    }
    refusals
}

fn be_aide(shared: &Arc<Shared>, run: fn(&Arc<Shared>, &Crew)) {
    let Some(crew) = shared.crew() else { return };
    let _leaving = Leaving(crew, None);
    // It may have been started by a handler on a pinned processor.
    if let Some(cpus) = &crew.settings.allowed_cpus {
        let _ = cpus.confine(kernel_thread::CALLER);
    }
    // It must be able to run while the processors compute.
    let above =
        crew.settings.kernel_priority.map(|priority| [priority.saturating_add(1), priority]);
    let mut priorities = above.into_iter().flatten();
    if !priorities.any(|priority| kernel_thread::set_real_time_priority(priority).is_ok()) {
        kernel_thread::ask_for_short_slices();
    }
    shared.tracer.in_scope(|| current::enter(shared, || run(shared, crew)));
}

/// Strikes an activation or an aide from the book, however its kernel thread ends.
struct Leaving<'a>(&'a Crew, Option<&'a Activation>);

impl Drop for Leaving<'_> {
    fn drop(&mut self) {
        self.0.staff.amend(|book| match self.1 {
            None => book.aides -= 1,
            Some(activation) => {
                book.in_use.remove(&activation.host.index());
                self.0.workers.fetch_sub(usize::from(!activation.is_home), Relaxed);
            }
        });
    }
}
