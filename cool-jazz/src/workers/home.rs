use std::sync::{Arc, mpsc};

use super::step::step_in_span;
use super::{local_futures, spawner};
use crate::domain::{Driver, Shared, StepRequest, current};
use crate::error::{StartError, contain};
use crate::platform::stack::SignalStack;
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
            Driver::Real(driver) => spawner::start_home(shared, driver)?,
            Driver::Simulated(simulated) => {
                let shared = shared.clone();
                simulated.start_home(move |requests| serve_simulated(&shared, &requests))?
            }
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

/// The kernel thread of a home in a simulation.
fn serve_simulated(shared: &Arc<Shared>, requests: &mpsc::Receiver<StepRequest>) {
    // Without it, the standard library's smaller one serves to report an overflow.
    let _signal_stack = SignalStack::install();
    shared.tracer.in_scope(|| {
        current::enter(shared, || {
            // Suspended sections may borrow from this scope, so they must end inside it.
            contain(|| {
                for (thread, mut body, reply) in requests {
                    let step = step_in_span(shared, thread, &mut body);
                    drop(reply.send((body, step)));
                }
            });
            local_futures::drop_all();
        });
    });
}
