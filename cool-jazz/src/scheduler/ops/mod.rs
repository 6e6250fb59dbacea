//! The scheduler's operations, by subject. Each acts on several tables, and on what those return.

mod arrival;
#[cfg(test)]
pub(super) mod audit;
mod control;
mod cycles;
mod deferred;
mod dispatch;
mod donation;
mod envelope;
mod events;
mod failures;
pub(super) mod fast_path;
pub(super) mod flush;
mod full;
mod home;
pub(super) mod inputs;
pub(super) mod joining;
mod life;
pub(super) mod locks;
mod observe;
mod permits;
mod policy;
mod preemption;
mod processors;
mod propagate;
mod ready;
pub(super) mod receive;
pub(super) mod scope;
pub(super) mod send;
mod shutdown;
pub(super) mod spawn;
mod stopped;
mod suspension;
mod sweep;
mod ticker;
mod timers;
mod waits;
