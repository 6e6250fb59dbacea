//! The scenarios. To add one, write its file and list it here.

mod audio_graph;
mod backlog;
mod call;
mod crowd;
mod echo;
mod foreign_lock;
mod growth;
mod hop;
mod http;
mod idle;
mod inversion;
mod io_latency;
mod latency;
mod misses;
mod mutex;
mod offload;
mod parallel;
mod pipeline;
mod player;
mod preempt_cost;
mod remote_call;
mod scale;
mod section_hop;
mod shares;
mod slice_cost;
mod spawn;
mod speedup;
mod switch;
mod tail;
mod timer;
mod trace_cost;
mod tree;

use crate::scenario::Scenario;

pub(crate) static ALL: &[&Scenario] = &[
    &hop::HOP,
    &call::CALL,
    &pipeline::PIPELINE,
    &pipeline::PIPELINE_DEADLINES,
    &pipeline::WIDE,
    &pipeline::STAGE_LAYER,
    &audio_graph::AUDIO_GRAPH,
    &spawn::SPAWN,
    &tree::TREE,
    &idle::IDLE,
    &idle::IDLE_MILLION,
    &timer::TIMER,
    &latency::LATENCY,
    &latency::BLOCKING,
    &crowd::CROWD,
    &tail::TAIL,
    &tail::TAIL_CROWD,
    &http::HTTP_TAIL,
    &http::HTTP,
    &misses::MISSES,
    &preempt_cost::PREEMPT_COST,
    &inversion::INVERSION,
    &foreign_lock::FOREIGN_LOCK,
    &mutex::MUTEX,
    &mutex::MUTEX_CONTENDED,
    &offload::OFFLOAD,
    &switch::SWITCH,
    &section_hop::SECTION_HOP,
    &section_hop::SECTION_HOP_OWN,
    &speedup::SPEEDUP,
    &parallel::PARALLEL,
    &trace_cost::TRACE_COST,
    &player::PLAYER,
    &player::PLAYER_OVERLOAD,
    &io_latency::IO_LATENCY,
    &echo::ECHO1,
    &echo::ECHO64,
    &shares::SHARES,
    &slice_cost::SLICE_COST,
    &scale::SCALE,
    &backlog::SCALE_MAILBOX,
    &growth::GROWTH,
    &growth::bulk::BULK,
    &remote_call::REMOTE_CALL,
];
