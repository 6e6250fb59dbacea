//! Sections and bound threads, through the public API.
//!
//! Order and exact times are asserted in simulation. Tests on real kernel threads use handshakes,
//! and bound no time from above.

mod bound;
mod child;
mod homes;
mod io;
mod joining;
mod panics;
mod scheduling;
mod shutdown;
mod stacks;
#[allow(dead_code, reason = "the runtime's tests use the rest")]
#[path = "../runtime/support.rs"]
mod support;
mod waiting;
#[allow(dead_code, reason = "it is shared with other test programs")]
#[path = "../runtime/worlds.rs"]
mod worlds;
