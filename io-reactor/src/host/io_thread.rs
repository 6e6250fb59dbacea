use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use super::deadline_timer::DeadlineTimer;
use super::epoll_switch::EpollSwitch;
use super::reactor::NoWaiter;
use super::{Events, Reactor};
use crate::platform;
use crate::platform::clock::now;

/// How often the I/O thread polls while the kernel refuses to let it wait.
const FALLBACK_PERIOD: Duration = Duration::from_millis(1);

/// Where a kernel thread waits on behalf of pollers that are busy.
///
/// Descriptors of urgent waiters go into a reactor of their own, which is nested in the main one.
/// So the I/O thread can wait for those alone, while polling the main one still finds everything.
pub struct IoThreadPoller {
    main: Reactor,
    switch: EpollSwitch,
    urgent: Reactor,
    timer: DeadlineTimer,
}

/// Which descriptors a [`IoThreadPoller`] waits for. Each includes the one before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum PollScope {
    /// None.
    #[default]
    Nothing,
    /// Those of [`IoThreadPoller::urgent`].
    Urgent,
    /// All.
    All,
}

impl IoThreadPoller {
    /// # Errors
    /// If the process cannot open five more descriptors.
    pub fn new(main: &Reactor) -> io::Result<IoThreadPoller> {
        let urgent = Reactor::new()?;
        let (switch, timer) = (EpollSwitch::around(urgent.epoll_fd())?, DeadlineTimer::new()?);
        main.nest(&urgent)?;
        Ok(IoThreadPoller { main: main.clone(), switch, urgent, timer })
    }

    /// The reactor for urgent waiters.
    pub fn urgent(&self) -> &Reactor {
        &self.urgent
    }

    /// Ends the present wait, or else the next, at `at` on the monotonic clock or sooner.
    pub fn wake_by(&self, at: Duration) {
        self.timer.wake_by(at);
    }

    /// Decides whether urgent descriptors end a wait, even one that has begun. It takes effect by
    /// [`IoThreadPoller::apply`], which makes a system call.
    pub fn set_polls_urgent(&self, is_enabled: bool) {
        self.switch.set(is_enabled);
    }

    /// Completes [`IoThreadPoller::set_polls_urgent`].
    pub fn apply(&self) {
        self.switch.apply();
    }

    /// Sleeps until `until`, the timer, or an event that it waits for, and tells which descriptors
    /// it has polled. It may return early.
    pub fn wait(&self, polls_all: bool, until: Option<Duration>, events: &mut Events) -> PollScope {
        let (urgent, main) =
            (Some(self.switch.as_raw_fd()), polls_all.then(|| self.main.epoll_fd()));
        let timeout = until.map(|until| until.saturating_sub(now()));
        let readable =
            platform::await_readable([Some(self.timer.as_raw_fd()), urgent, main], timeout);
        let [has_fired, is_urgent, is_any] = match readable {
            Ok(readable) => readable,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return PollScope::Nothing,
            // It may last, as when the limit on descriptors has been set below three.
            Err(_) => {
                std::thread::sleep(FALLBACK_PERIOD);
                [false, !polls_all, polls_all]
            }
        };
        if has_fired {
            self.timer.disarm();
        }
        let (reactor, polled) = match (is_urgent, is_any) {
            (true, _) => (&self.urgent, PollScope::Urgent),
            (false, true) => (&self.main, PollScope::All),
            (false, false) => return PollScope::Nothing,
        };
        reactor.collect(events, false, NoWaiter::Deregister);
        polled
    }
}
