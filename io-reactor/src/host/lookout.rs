use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use super::bell::Bell;
use super::gate::Gate;
use super::reactor::Unheard;
use super::{Harvest, Reactor};
use crate::platform;
use crate::platform::clock::now;

/// How often a lookout looks while the kernel refuses to let it wait.
const BLIND_PERIOD: Duration = Duration::from_millis(1);

/// Where a kernel thread waits on behalf of pollers that are busy.
///
/// Descriptors of urgent waiters go into a reactor of their own, which is nested in the main one.
/// So the lookout can wait for those alone, while polling the main one still finds everything.
pub struct Lookout {
    main: Reactor,
    gate: Gate,
    urgent: Reactor,
    bell: Bell,
}

/// Which descriptors a [`Lookout`] waits for. Each includes the one before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    /// None.
    #[default]
    Nothing,
    /// Those of [`Lookout::urgent`].
    Urgent,
    /// All.
    All,
}

impl Lookout {
    /// # Errors
    /// If the process cannot open five more descriptors.
    pub fn new(main: &Reactor) -> io::Result<Lookout> {
        let urgent = Reactor::new()?;
        let (gate, bell) = (Gate::before(urgent.epoll_fd())?, Bell::new()?);
        main.nest(&urgent)?;
        Ok(Lookout { main: main.clone(), gate, urgent, bell })
    }

    /// The reactor for urgent waiters.
    pub fn urgent(&self) -> &Reactor {
        &self.urgent
    }

    /// Ends the present wait, or else the next, at `at` on the monotonic clock or sooner.
    pub fn ring_by(&self, at: Duration) {
        self.bell.ring_by(at);
    }

    /// Decides whether urgent descriptors end a wait, even one that has begun. It takes effect by
    /// [`Lookout::settle`], which makes a system call.
    pub fn hear_urgent(&self, is_heard: bool) {
        self.gate.want(is_heard);
    }

    /// Completes [`Lookout::hear_urgent`].
    pub fn settle(&self) {
        self.gate.settle();
    }

    /// Sleeps until `until`, the bell, or an event that it hears, and tells what it has gathered
    /// from. It may return early.
    pub fn wait(&self, hears_all: bool, until: Option<Duration>, harvest: &mut Harvest) -> Scope {
        let (urgent, main) = (Some(self.gate.as_raw_fd()), hears_all.then(|| self.main.epoll_fd()));
        let timeout = until.map(|until| until.saturating_sub(now()));
        let readable =
            platform::await_readable([Some(self.bell.as_raw_fd()), urgent, main], timeout);
        let [has_rung, is_urgent, is_any] = match readable {
            Ok(readable) => readable,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Scope::Nothing,
            // It may last, as when the limit on descriptors has been set below three.
            Err(_) => {
                std::thread::sleep(BLIND_PERIOD);
                [false, !hears_all, hears_all]
            }
        };
        if has_rung {
            self.bell.silence();
        }
        let (reactor, gathered) = match (is_urgent, is_any) {
            (true, _) => (&self.urgent, Scope::Urgent),
            (false, true) => (&self.main, Scope::All),
            (false, false) => return Scope::Nothing,
        };
        reactor.gather(harvest, false, Unheard::Mute);
        gathered
    }
}
