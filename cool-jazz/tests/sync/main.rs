//! Locks, signals and inheritance, through the public API.

mod broadcast;
mod bulk;
mod cycles;
mod given_up;
mod inversion;
mod kernel_threads;
mod locks;
mod scopes;
mod signals;
#[allow(dead_code, reason = "it is shared with other test programs")]
#[path = "../runtime/support.rs"]
mod support;
mod suspended;
mod tasks;
#[allow(dead_code, reason = "it is shared with other test programs")]
#[path = "../runtime/worlds.rs"]
mod worlds;
