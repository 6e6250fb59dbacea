//! The runtime's behaviour, through its public API.
//!
//! Order and exact times are asserted in simulation. Tests on real kernel threads use handshakes,
//! and bound no time from above.

mod admission;
mod calls;
mod inheritance;
mod inputs;
mod lateness;
mod life;
mod orders;
mod overflow;
mod receiving;
mod scheduling;
mod sending;
mod support;
mod timers;
