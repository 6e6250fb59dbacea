//! Pipelines through the public API: on the virtual clock, and then on real kernel threads.

mod support;

mod attaching;
mod buffering;
mod controls;
mod failing;
mod joining;
mod loss;
mod memory;
mod parallel;
mod real_time;
mod stages;
mod timing;
