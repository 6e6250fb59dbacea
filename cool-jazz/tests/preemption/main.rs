//! Preemption, blocking and processors on real kernel threads, through the public API.
//!
//! Tests use handshakes under a watchdog, and bound no time from above: typically a handler spins
//! until a flag that only a more urgent one sets. Those that change the process run in a child.

mod child;
mod gate;
mod hog;
mod mocks;
#[path = "../runtime/support.rs"]
#[allow(dead_code, reason = "the other test binary uses the rest")]
mod support;
mod system;
mod trace;

mod calls;
mod causes;
mod crowds;
mod debugger;
mod declared;
mod grants;
mod hops;
mod limits;
mod locks;
mod noticing;
mod off;
mod processors;
mod registers;
mod shutdown;
mod signals;
mod spares;
mod storm;
mod surroundings;
mod undeclared;
mod victims;
