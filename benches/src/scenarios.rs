//! The scenarios. To add one, write its file and list it here.

mod call;
mod hop;
mod idle;
mod pipeline;
mod spawn;
mod timer;
mod tree;

use crate::scenario::Scenario;

pub(crate) static ALL: &[&Scenario] = &[
    &hop::HOP,
    &call::CALL,
    &pipeline::PIPELINE,
    &pipeline::PIPELINE_DEADLINES,
    &pipeline::WIDE,
    &spawn::SPAWN,
    &tree::TREE,
    &idle::IDLE,
    &idle::IDLE_MILLION,
    &timer::TIMER,
];
