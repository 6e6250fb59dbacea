use std::sync::Arc;

use super::real;
use crate::domain::{Shared, World};
use crate::error::StartError;
use crate::scheduler::Host;

/// Keeps a home's kernel thread alive. Each thread that lives there holds it, as does a pool.
pub(crate) struct Lease {
    pub(crate) shared: Arc<Shared>,
    pub(crate) host: Host,
}

impl Lease {
    /// Starts a home.
    pub(crate) fn open(shared: &Arc<Shared>) -> Result<Arc<Lease>, StartError> {
        let host = match &shared.world {
            World::Real(crew) => real::staff::start_home(shared, crew)?,
            World::Simulated(stage) => stage.start_home(shared)?,
        };
        Ok(Arc::new(Lease { shared: shared.clone(), host }))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        match &self.shared.world {
            World::Real(crew) => crew.activation(self.host).dismiss(),
            World::Simulated(stage) => stage.dismiss_home(self.host),
        }
    }
}

pub(super) fn no_more_homes(most: usize) -> StartError {
    StartError::invalid(format!(
        "all {most} homes are in use: put sections on a `Home::pool`, or raise `Builder::max_homes`"
    ))
}
