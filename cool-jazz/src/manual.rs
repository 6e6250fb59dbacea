//! Compiles and runs the snippets of the manual.

#[doc = include_str!("../../README.md")]
struct Readme;
#[doc = include_str!("../../docs/guide.md")]
struct Guide;
#[doc = include_str!("../../docs/life-cycle.md")]
struct LifeCycle;
#[doc = include_str!("../../docs/sync.md")]
struct Locks;
#[doc = include_str!("../../docs/preemption.md")]
struct Preemption;
#[doc = include_str!("../../docs/sections.md")]
struct Sections;
#[doc = include_str!("../../docs/io.md")]
struct Io;
#[doc = include_str!("../../docs/policies.md")]
struct Policies;
#[doc = include_str!("../../docs/writing-a-policy.md")]
struct WritingAPolicy;
#[doc = include_str!("../../docs/tracing.md")]
struct Tracing;
#[doc = include_str!("../../docs/from-tokio.md")]
struct FromTokio;
#[doc = include_str!("../../docs/recording.md")]
struct RecordingPage;
#[doc = include_str!("../../docs/monitoring.md")]
struct Monitoring;
#[doc = include_str!("../tests/compile_fail.md")]
struct CompileFail;
