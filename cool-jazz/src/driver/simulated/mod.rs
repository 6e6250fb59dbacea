//! The driver for virtual time.

mod dice;
mod simulator;
mod stage;
mod works;

pub(crate) use self::dice::Dice;
pub(crate) use self::simulator::Simulator;
pub(crate) use self::stage::Stage;
pub(crate) use self::works::{WorkId, Works};
