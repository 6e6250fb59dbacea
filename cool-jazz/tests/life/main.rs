//! Ending, changing, restarting and pooling threads, through the public API.

mod always_ready;
mod control;
mod cut_streams;
mod destructors;
mod draining;
#[path = "../runtime/events.rs"]
mod events;
mod failures;
mod flush;
mod pools;
mod reports;
mod stage;
mod supervision;
#[allow(dead_code, reason = "it is shared with other test programs")]
#[path = "../runtime/support.rs"]
mod support;
mod termination;
#[allow(dead_code, reason = "it is shared with other test programs")]
#[path = "../runtime/worlds.rs"]
mod worlds;
