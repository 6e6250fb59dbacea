//! The runtime's behaviour, through its public API.
//!
//! Order and exact times are asserted in simulation. Tests on real kernel threads use handshakes,
//! and bound no time from above.

mod admission;
mod auto_traits;
mod backlogs;
mod bulk;
mod calls;
mod configuring;
mod decisions;
mod events;
mod inheritance;
mod inputs;
mod lateness;
mod life;
mod orders;
mod overflow;
mod policies;
mod random;
mod real_time;
mod receiving;
mod scheduling;
mod sending;
mod shutdown;
mod simulation;
mod support;
mod tasks;
mod timers;
