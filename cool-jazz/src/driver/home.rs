use std::sync::Arc;

use super::real;
use crate::domain::{Driver, Shared};
use crate::error::StartError;
use crate::scheduler::ActivationId;

/// Keeps a home's kernel thread alive. Each thread that lives there holds it, as does a pool.
pub(crate) struct HomeHandle {
    pub(crate) shared: Arc<Shared>,
    pub(crate) activation_id: ActivationId,
}

impl HomeHandle {
    /// Starts a home.
    pub(crate) fn open(shared: &Arc<Shared>) -> Result<Arc<HomeHandle>, StartError> {
        let activation_id = match &shared.driver {
            Driver::Real(driver) => real::spawner::start_home(shared, driver)?,
            Driver::Simulated(simulated) => simulated.start_home(shared)?,
        };
        Ok(Arc::new(HomeHandle { shared: shared.clone(), activation_id }))
    }
}

impl Drop for HomeHandle {
    fn drop(&mut self) {
        match &self.shared.driver {
            Driver::Real(driver) => driver.activation(self.activation_id).stop_home(),
            Driver::Simulated(simulated) => simulated.stop_home(self.activation_id),
        }
    }
}

pub(super) fn no_more_homes(max: usize) -> StartError {
    StartError::invalid(format!(
        "all {max} homes are in use: put sections on a `Home::pool`, or raise `Builder::max_homes`"
    ))
}
