//! Locks, signals and inheritance, through the public API.

mod cycles;
mod inversion;
mod kernel_threads;
mod locks;
mod scopes;
mod signals;
#[allow(dead_code, reason = "it is shared with other test programs")]
#[path = "../runtime/support.rs"]
mod support;
mod tasks;
