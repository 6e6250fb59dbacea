//! The driver for virtual time.

mod rng;
mod shared;
mod simulator;
mod work_queues;

pub(crate) use self::rng::Rng;
pub(crate) use self::shared::SimulatedDriver;
pub(crate) use self::simulator::Simulator;
pub(crate) use self::work_queues::{WorkId, WorkQueues};
