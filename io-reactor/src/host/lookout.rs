use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use super::bell::Bell;
use super::reactor::Unheard;
use super::{Harvest, Reactor};
use crate::clock::now;
use crate::sys;

/// Where a kernel thread waits on behalf of pollers that are busy.
///
/// Descriptors of urgent waiters go into a reactor of their own, which is nested in the main one.
/// So the lookout can wait for those alone, while polling the main one still finds everything.
pub struct Lookout {
    main: Reactor,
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
    /// If the process cannot open four more descriptors.
    pub fn new(main: &Reactor) -> io::Result<Lookout> {
        let lookout = Lookout { main: main.clone(), urgent: Reactor::new()?, bell: Bell::new()? };
        main.nest(&lookout.urgent)?;
        Ok(lookout)
    }

    /// The reactor for urgent waiters.
    pub fn urgent(&self) -> &Reactor {
        &self.urgent
    }

    /// Ends the present wait, or else the next, at `at` on the monotonic clock or sooner.
    pub fn ring_by(&self, at: Duration) {
        self.bell.ring_by(at);
    }

    /// Sleeps until `until`, the bell, or an event in `scope`, and tells what it has gathered from.
    /// It may return early.
    pub fn wait(&self, scope: Scope, until: Option<Duration>, harvest: &mut Harvest) -> Scope {
        let heard = |least, reactor: &Reactor| (scope >= least).then(|| reactor.epoll_fd());
        let (urgent, main) = (heard(Scope::Urgent, &self.urgent), heard(Scope::All, &self.main));
        let timeout = until.map(|until| until.saturating_sub(now()));
        let [has_rung, is_urgent, is_any] =
            sys::await_readable([Some(self.bell.as_raw_fd()), urgent, main], timeout);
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
