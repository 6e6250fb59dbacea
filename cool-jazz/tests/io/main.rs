//! Sockets, sources and the `futures` traits on a real runtime, over loopback.
//!
//! Tests use handshakes under a watchdog, and bound no time from above.

#[path = "../preemption/child.rs"]
mod child;
#[path = "../preemption/hog.rs"]
#[allow(dead_code, reason = "another test binary uses the rest")]
mod hog;
mod mocks;
mod options;
mod sockets;
#[path = "../runtime/support.rs"]
#[allow(dead_code, reason = "another test binary uses the rest")]
mod support;
#[path = "../preemption/system.rs"]
#[allow(dead_code, reason = "another test binary uses the rest")]
mod system;

mod accepting;
mod connecting;
mod crowds;
mod ecosystem;
mod limits;
mod places;
mod sources;
mod streams;
mod timeouts;
mod upcall;
